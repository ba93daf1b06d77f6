"""Who is sounding: a source model with one value for each source and frame."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from lightning_posm.bss import places
from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.sources.base import Refresh, SourceModel
from lightning_posm.bss.stft import STFT
from lightning_posm.bss.tensors import TINY, power
from lightning_posm.errors import require

LEAST_SHARE = 1e-3  # A source that rests keeps this share, from which it can come back.
FLOOR = 1e-6  # of each bin's mean power, added to S


class ActivityState(NamedTuple):
    heard: Tensor  # S: (batch, 1, bins, frames)
    precision: Tensor  # gamma / (a S)


class Activity(SourceModel):
    """r_ijn = a_jn S_ij, where S is the mixture's power and a_jn is source n's share of frame j.

    In a `Product`, a source that rests is then silent in every bin, whatever the other factors say. The shares are
    renewed in each outer iteration. They start from the rough stems, if those are given. Otherwise sources that have no
    networks start from the places that the sound comes from, and any others start alike.

    Args:
        weight: gamma, its weight in a `Product`.
    """

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__()
        require(0 < weight < math.inf, f"weight must be above 0, not {weight}.")
        self.weight = weight

    def start(self, mixture: Mixture, networks: Sequence[nn.Module | None]) -> ActivityState:
        x = mixture.spectrogram
        scale = mixture.power.rsqrt().to(x.real.dtype)
        heard = power(x * scale).mean(1, keepdim=True) + FLOOR
        if mixture.first_stems is not None:
            return self._with_shares_of(power(mixture.first_stems * scale), heard)
        if any(network is not None for network in networks):
            return self._with_shares_of(heard.expand(-1, len(networks), -1, -1), heard)
        stft = mixture.stft or STFT(2 * (x.shape[-2] - 1), x.shape[-2] - 1)
        shares = torch.stack([_shares_by_place(item, stft, len(networks)) for item in x.detach()])
        return self._with_shares_of(shares.unsqueeze(2), heard)

    def refresh(self, state: ActivityState, refresh: Refresh) -> ActivityState:
        if refresh.number == 0:
            return state
        others = 0 if refresh.earlier_precision is None else refresh.earlier_precision
        return self._with_shares_of(refresh.statistics(state.precision + others).power, state.heard)

    def precision(self, state: ActivityState) -> Tensor:
        return state.precision

    def terms(self, state: ActivityState) -> dict[str, Tensor]:
        return {"activity": state.precision}

    def _with_shares_of(self, powers: Tensor, heard: Tensor) -> ActivityState:
        totals = powers.sum(2, keepdim=True) + TINY
        shares = totals / totals.sum(1, keepdim=True) + LEAST_SHARE
        return ActivityState(heard, self.weight / (shares * heard))


def _shares_by_place(x: Tensor, stft: STFT, n_sources: int) -> Tensor:
    """(sources, frames) for the spectrogram x, whose rate is taken to be the paper's or near it."""
    waveform = stft.inverse(torch.stack([x[0], x[-1]]))
    short = places.spectrogram(waveform / (waveform.std() + TINY), places.RATE)
    shares = places.find_places(short, n_sources).shares(short)
    return interpolate(shares[None], x.shape[-1], mode="area")[0] + LEAST_SHARE
