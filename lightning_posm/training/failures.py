"""Separations that go wrong in the ways that real ones do, for the quality estimator to learn from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_posm.bss import STFT, Settings
from lightning_posm.bss.transforms import at_rate
from lightning_posm.data.rooms import convolve
from lightning_posm.names import REST, instrument
from lightning_posm.networks import ConvNetwork
from lightning_posm.separator import Separator
from lightning_posm.weights import Model

# The shares of the ways to separate, and of the ways to get the names wrong.
WAYS = {"default": 0.62, "linear": 0.08, "no full band": 0.1, "untrained": 0.13, "blind": 0.07}
NAMES = {"right": 0.5, "one wrong": 0.1, "too few": 0.08, "too many": 0.32}
MOST_NAMES = 5


def some_separator(model: Model, sources: Sequence[str], n_mics: int, rng: np.random.Generator) -> Separator:
    way, names = _draw(WAYS, rng), some_names(model, sources, rng)
    if way in ("blind", "untrained") or not model.info.full_rank:
        names = names[:n_mics]
    if way == "blind":
        return Separator.blind(len(names))
    if way == "untrained":
        like = next(next(iter(model.networks.values())).parameters())
        networks = {name: ConvNetwork(model.info.stft.n_bins).to(like).eval() for name in names}
        settings = Settings(alpha=float(rng.choice([0, 0.01, 0.5])), n_outer=3, n_inner=int(rng.choice([2, 10])))
        return Separator.around(Model(dict(networks), replace(model.info, separation=settings)), names)
    model = replace(model, full_band=None) if way == "no full band" else model
    return Separator.around(model, names, **({"post_filter": 0} if way == "linear" else {}))


def some_names(model: Model, sources: Sequence[str], rng: np.random.Generator) -> list[str]:
    """What a user might say plays, or what is tried when nobody says."""
    names = [instrument(name, model.networks) or REST for name in sources]
    absent = rng.permutation([name for name in model.networks if name not in (*names, REST)]).tolist()
    mistake = _draw(NAMES, rng)
    if mistake == "one wrong" and absent:
        names[rng.integers(len(names))] = absent[0]
    elif mistake == "too few":
        names = names[: max(2, len(names) - 1)]
    elif mistake == "too many":
        names += absent[: rng.integers(max(1, MOST_NAMES - len(names))) + 1]
    return names


def from_one_direction(images: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """Of (mics, samples). The other microphones hear little more than the first one's signal through a short room."""
    decay = np.exp(-100 * np.arange(sample_rate // 20) / sample_rate)
    taps = rng.standard_normal((1, len(images) - 1, len(decay))) * decay * rng.uniform(0.1, 0.7) / np.linalg.norm(decay)
    taps[..., rng.integers(3)] += 1
    echoes = convolve(images[:1], images.new_tensor(taps))[0]
    return torch.cat([images[:1], echoes + 10 ** rng.uniform(-3, -1) * images[1:]])


def with_leaks(truth: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """Each of (stems, samples) leaks into the others, by an amount that changes with frequency and maybe with time."""
    stft = at_rate(STFT(1024, 512), sample_rate / 8000)
    n_stems, spectra = len(truth), stft(truth)
    shape = (n_stems, n_stems, int(rng.choice([1, 8, 64, 512])), int(rng.choice([1, 1, 1, 20])))
    decibels = rng.uniform(-42, 0) + rng.uniform(0, 10) * rng.standard_normal(shape)
    size = (stft.n_bins, spectra.shape[-1] if shape[-1] > 1 else 1)
    leaks = interpolate(truth.new_tensor(10 ** (decibels.clip(max=10) / 20)), size, mode="bilinear")
    leaks = leaks * (1 - torch.eye(n_stems, device=truth.device))[..., None, None]
    leaks = leaks / (1 + leaks.sum(0)) * complex(np.exp(2j * np.pi * rng.random() * (rng.random() < 0.6)))
    received = torch.stack([(row * spectra).sum(0) for row in leaks])
    return stft.inverse(spectra + received - leaks.sum(0) * spectra, truth.shape[-1])


def _draw(shares: dict[str, float], rng: np.random.Generator) -> str:
    return str(rng.choice(list(shares), p=list(shares.values())))
