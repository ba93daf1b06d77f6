"""A training example through the stages that a recording goes through, rightly or with the mistakes of real ones."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_posm.bss import STFT, Settings
from lightning_posm.bss.stft import at_rate
from lightning_posm.bss.tensors import upload
from lightning_posm.data.rooms import convolve
from lightning_posm.data.scene_audio import own_images
from lightning_posm.names import DRUMS, REST, instrument
from lightning_posm.networks import ConvNetwork
from lightning_posm.recording import Survey
from lightning_posm.separator import BleedRemover, Separator
from lightning_posm.separator.roles import Role
from lightning_posm.separator.separator import separator_around
from lightning_posm.weights import Model

LEVEL_ERROR_DB = 3.0  # A close track's level is measured over a whole take, and is this far off for an excerpt.
# The shares of the ways to separate, and of the ways to get the names wrong.
WAYS = {"default": 0.62, "linear": 0.08, "no full band": 0.1, "untrained": 0.13, "blind": 0.07}
NAMES = {"right": 0.5, "one wrong": 0.1, "too few": 0.08, "too many": 0.32}
MOST_NAMES = 5


def separated(separator: Separator, mixtures: Tensor, sample_rate: int) -> Iterator[Tensor]:
    """(batch, mics, samples) -> (sources, samples) for each item in turn."""
    n_main = min(len(separator.sources), mixtures.shape[1])
    surveys = (Survey.as_it_is(mixture, sample_rate, n_main) for mixture in mixtures)
    return _results(separator, [separator.with_talkers(survey) for survey in surveys])


def cleaned(
    model: Model,
    mixtures: Tensor,
    sample_rate: int,
    sources: Sequence[str],
    tracks: Sequence[int],
    rng: np.random.Generator,
) -> Iterator[Tensor]:
    """(batch, tracks, samples) -> each item in turn without its bleed. Each of `tracks` is on one of the `sources`."""
    names = [sources[n] for n in tracks]
    roles = [Role(None, n, name) if name in DRUMS else Role(name, n) for name, n in zip(names, tracks, strict=True)]
    networks = [model.networks.get(role.instrument or "") for role in roles]
    info = model.info
    tuning = info.tuning_for_close_tracks
    remover = BleedRemover(
        networks, tracks, names, info.sample_rate, info.stft, model.full_band, roles=roles, tuning=tuning
    )
    errors = upload(10 ** (rng.normal(0, LEVEL_ERROR_DB, (*mixtures.shape[:2], 1)) / 20), mixtures)
    gains = errors / (mixtures.std(2, keepdim=True) + 1e-4 * mixtures.std((1, 2), keepdim=True) + 1e-20)
    surveys = (Survey.as_it_is(mixture, sample_rate, len(mixture)) for mixture in mixtures)
    return _results(
        remover, [replace(survey, level=1.0, gains=own) for survey, own in zip(surveys, gains, strict=True)]
    )


def mixtures_and_references(example: dict[str, Any], ref_mic: int = 0) -> tuple[Tensor, Tensor]:
    """What the microphones heard, and each source at `ref_mic`, or each close track's own player."""
    images, tracks = example["images"], example.get("tracks")
    return images.sum(1) + example.get("noise", 0), own_images(images, tracks) if tracks else images[:, :, ref_mic]


def _results(module: Separator | BleedRemover, surveys: Sequence[Survey]) -> Iterator[Tensor]:
    """Algorithm 1 runs on the whole batch at once. The later stages run as each item is taken."""
    module.follows_moves = module.checks_quality = False
    return (torch.cat(list(module.stream(fit)), -1) for fit in module.fit_batch(surveys))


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
        return separator_around(Model(dict(networks), replace(model.info, separation=settings)), names)
    model = replace(model, full_band=None) if way == "no full band" else model
    return separator_around(model, names, **({"post_filter": 0} if way == "linear" else {}))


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
    """Change (mics, samples) so that the others hear little more than the first one's signal through a short room."""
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
