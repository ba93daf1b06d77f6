"""The short-window stage: a `FullBandNetwork` on waveforms of any rate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_posm.bss import STFT
from lightning_posm.bss.stft import at_rate
from lightning_posm.bss.tensors import power
from lightning_posm.names import REST, instrument
from lightning_posm.networks import full_band_features
from lightning_posm.networks.full_band import SAMPLE_RATE, TRANSFORM, FullBandNetwork
from lightning_posm.waveforms import fade_in
from lightning_posm.weights import Tuning

PART_SAMPLES = 4_500_000  # over all stems
TRACK_SCALE = 0.25  # Times a frame's length in samples, this brings a track at unit level to about 1 in `COMMON_BINS`.


def in_parts(function: Callable[..., Tensor], *waveforms: Tensor) -> Tensor:
    """`function` of a stretch of all `waveforms` at a time, which bounds the memory. A guide may have seams."""
    n_parts = -(-max(each.numel() for each in waveforms) // PART_SAMPLES)
    parts = zip(*(each.tensor_split(n_parts, -1) for each in waveforms), strict=True)
    return torch.cat([function(*part) for part in parts], -1)


@dataclass(frozen=True)
class FullBandStage:
    """The network, for one recording and its sources. A name that it lacks counts as its stand-in, or as `rest`."""

    network: FullBandNetwork
    sources: Sequence[str | None]
    sample_rate: int
    tuning: Tuning

    @property
    def stft(self) -> STFT:
        return at_rate(TRANSFORM, self.sample_rate / SAMPLE_RATE)

    def of_array(self, pair: Tensor, stems: Tensor, linear: Tensor, reference: int = 0) -> Tensor:
        """Better `stems` (mics wanted, sources, samples), with the same sums.

        Args:
            pair: The reference microphone and one other.
            linear: The stems of fixed filters, which may be `stems` again.
            reference: Where the reference microphone is among those wanted.
        """
        spectra, refined = self._masked(pair, stems, linear, reference)
        return self._with_sums_of(stems, blend_masks(spectra, refined, self._names(), self.tuning, reference))

    def as_guide(self, pair: Tensor, stems: Tensor) -> Tensor:
        """Correct fixed filters' stems (sources, samples) at the reference microphone, with all of the change."""
        batch = stems[None]
        return self._with_sums_of(batch, self._masked(pair, batch, batch, 0)[1])[0]

    def of_close_tracks(
        self, tracks: Tensor, cleaned: Tensor, players: Sequence[int], separated_below: float | None = None
    ) -> Tensor:
        """Better `cleaned` tracks, from `tracks` at unit level. They may be cleaned only below so many Hz."""
        unit = TRACK_SCALE * self.stft.n_fft / full_band_features.COMMON_BINS**0.5
        recorded, stems = self.stft(tracks / unit).mT, self.stft(cleaned / unit).mT
        given = full_band_features.of_close_tracks(recorded, stems, self._names(), players, self._bins(separated_below))
        return unit * self.stft.inverse(self.network(given).apply(stems, recorded, None).mT, tracks.shape[-1])

    def _masked(self, pair: Tensor, stems: Tensor, linear: Tensor, reference: int) -> tuple[Tensor, Tensor]:
        """The spectra of `stems`, before and after the network's masks."""
        blocked = self.stft(self._blocked(pair, stems[reference])).mT
        spectra = self.stft(stems).mT
        alternatives = spectra if linear is stems else self.stft(linear).mT
        own = spectra[reference]
        other = own if linear is stems else alternatives[reference]
        given = full_band_features.of_array(self.stft(pair).mT, own, other, blocked, self._names())
        del blocked  # before the network, which is where the memory peaks
        return spectra, self.network(given).apply(spectra, alternatives, spectra.sum(1, keepdim=True))

    def _blocked(self, pair: Tensor, stems: Tensor) -> Tensor:
        """What the `pair` hears without each source, as waveforms."""
        stft = at_rate(full_band_features.LONG_TRANSFORM, self.sample_rate / SAMPLE_RATE)
        return stft.inverse(full_band_features.blocked(stft(pair).mT, stft(stems).mT).mT, pair.shape[-1])

    def _with_sums_of(self, stems: Tensor, spectra: Tensor) -> Tensor:
        """The waveforms of `spectra`. The last is what the others leave of the sum of `stems`."""
        others = self.stft.inverse(spectra[:, :-1].mT, stems.shape[-1])
        return torch.cat([others, (stems.sum(1) - others.sum(1))[:, None]], 1)

    def _names(self) -> list[str]:
        return [(name and instrument(name, self.network.instruments)) or REST for name in self.sources]

    def _bins(self, hertz: float | None) -> int | None:
        return None if hertz is None else round(hertz * TRANSFORM.n_fft / SAMPLE_RATE)


def blend_masks(stems: Tensor, masked: Tensor, sources: Sequence[str], tuning: Tuning, reference: int = 0) -> Tensor:
    """Spectra (mics, sources, frames, bins) between the `stems` and their `masked` form, with the same sum.

    The spatial model is nearly right for a few players who are points. The network then changes little, and on songs
    that it hasn't heard, that change is mostly error. A large change shows that the spatial model falls short, as with
    a drum kit, and more of it is taken.
    """
    least, most = tuning.least_mask_share, 1.0 if stems.shape[1] == 2 else tuning.crowded_mask_share
    if least == most == 1:
        return masked
    change = masked - stems
    size = power(change[reference]).sum() / (power(stems[reference]).sum() + 1e-30)
    strength = size.square() / (size.square() + tuning.large_correction**2 + 1e-30)
    if set(sources) & set(tuning.low_sources):
        hertz = torch.arange(stems.shape[-1], device=stems.device, dtype=size.dtype) * (SAMPLE_RATE / TRANSFORM.n_fft)
        lowest, highest = tuning.low_hertz
        strength = strength * fade_in(hertz, lowest, highest - lowest)
    return torch.addcmul(stems, change, least + (most - least) * strength)
