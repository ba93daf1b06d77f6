"""The render stage: a fit applied to the whole recording, block by block."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from lightning_posm.bss import refit
from lightning_posm.bss.evidence import power
from lightning_posm.recording import Survey, sounding
from lightning_posm.separator import joining
from lightning_posm.separator.fitting import Filters, Fit, Places, Plan
from lightning_posm.separator.sections import Section
from lightning_posm.separator.transforms import Transforms

BLOCK_FRAMES, MARGIN_FRAMES = 160, 12  # a block, and the context on either side of it
RENDERING_UPDATES = 4  # of the networks, for each block of the full-rank model
GAP_FADE = 0.25  # seconds


def render(survey: Survey, plan: Plan, fits: Iterable[Section[Fit]], device: torch.device | None) -> Iterator[Tensor]:
    """Blocks of (mics wanted, sources, samples) at the recording's level, which sum to those microphones."""
    done = 0
    for block, stems in joining.by_sections(survey, fits, _stems, block_sizes(survey, plan), device):
        if survey.gaps or survey.ceilings is not None:
            stems = stems * _outside(survey.gaps, done, stems, GAP_FADE * survey.recording.sample_rate)
            stems = stems + (block[plan.mics, None] - stems.sum(1, keepdim=True)) / stems.shape[1]
        done += stems.shape[-1]
        yield stems * survey.level


def block_sizes(survey: Survey, transforms: Transforms) -> tuple[int, int]:
    """In samples: of blocks that are about equally long, and of their margins."""
    n_frames = math.ceil(survey.n_samples / transforms.hop)
    return transforms.hop * math.ceil(n_frames / math.ceil(n_frames / BLOCK_FRAMES)), transforms.hop * MARGIN_FRAMES


def _stems(waveform: Tensor, fit: Fit) -> Tensor:
    stems = _by_filters(waveform, fit) if isinstance(fit, Filters) else _by_places(waveform, fit)
    if not (owners := fit.plan.owners):
        return stems
    return torch.stack([stems[:, [owner == n for owner in owners]].sum(1) for n in range(max(owners) + 1)], 1)


def _by_filters(waveform: Tensor, fit: Filters) -> Tensor:
    """Demix, then post-filter the networks' band. The last stem is what the others leave."""
    plan, shape = fit.plan, (len(fit.plan.mics), -1)
    stems, own_band = plan.filtered(waveform, fit.demixing[:, :-1].flatten(0, 1))
    if plan.core.settings.post_filter:
        x, heard = plan.stft(plan.filter_stft.inverse(own_band)).tensor_split([len(waveform)])
        change = _post_filters_change(x, _with_the_last(heard.unflatten(0, shape), x[plan.mics]), plan)[:, :-1]
        stft = plan.at_rate(plan.stft)
        runs = change.flatten(0, 1)[:, : stft.n_bins].split(16, -1)
        stems = stems + stft.from_runs(runs, change.shape[-1], stems.shape[-1])
    return _with_the_last(stems.unflatten(0, shape), waveform[plan.mics])


def _with_the_last(stems: Tensor, total: Tensor) -> Tensor:
    return torch.cat([stems, (total - stems.sum(1))[:, None]], 1)


def _post_filters_change(x: Tensor, stems: Tensor, plan: Plan) -> Tensor:
    """To (mics wanted, sources, bins, frames), by what the reference microphone heard."""
    change, reference = torch.zeros_like(stems), plan.mics.index(plan.ref_mic)
    if len(frames := _sounding_frames(stems[reference])) > 1:
        stems = stems[..., frames]
        change[..., frames] = plan.core.post_filter(stems[reference], stems, x[plan.main][..., frames]) - stems
    return change


def _by_places(waveform: Tensor, fit: Places) -> Tensor:
    """The full-rank filter changes with every frame, so the source models are run on each block."""
    plan = fit.plan
    stft, mics = plan.at_rate(plan.stft), [plan.main.index(mic) for mic in plan.mics]
    spectrogram, n_sources = stft(waveform[plan.main]), len(plan.core.networks)
    separated = (spectrogram[mics, None] / n_sources).repeat(1, n_sources, 1, 1)
    if len(frames := _sounding_frames(spectrogram)) > 1:
        separated[..., frames] = _full_rank_stems(spectrogram[..., frames], fit, plan, mics)[..., : stft.n_bins, :]
    return stft.inverse(separated, waveform.shape[-1])


def _full_rank_stems(spectrogram: Tensor, fit: Places, plan: Plan, mics: list[int]) -> Tensor:
    (own_band, *upper_bands), (own_place, *upper_places) = plan.bands(spectrogram, plan.stft), fit.covariances
    core = plan.core_with(n_outer=min(plan.core.settings.n_outer, RENDERING_UPDATES))
    last = core.fit(own_band, covariances=own_place)
    stems = last.stems()
    bands = [core.post_filter(stems, torch.stack([last.stems(mic) for mic in mics]), own_band)]
    for band, place in zip(upper_bands, upper_places, strict=True):
        last = refit.full_rank_above(band, stems, core.settings.ref_mic, place)
        bands.append(torch.stack([last.stems(mic) for mic in mics]))
    return torch.cat(bands, -2)


def _sounding_frames(spectrogram: Tensor) -> Tensor:
    """Digital silence would skew the networks' idea of the level."""
    return sounding(power(spectrogram.detach()).sum((0, 1)))


def _outside(gaps: tuple[range, ...], start: int, like: Tensor, fade: float) -> Tensor:
    """Gains for the samples from `start` on: 0 within a gap, and rising to 1 away from it."""
    position = torch.arange(start, start + like.shape[-1], device=like.device)
    gains = like.new_ones(like.shape[-1])
    for gap in gaps:
        gains = gains * (torch.maximum(gap.start - position, position - gap.stop) / fade).clamp(0, 1)
    return gains
