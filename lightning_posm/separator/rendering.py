"""The render stage: a fit applied to the whole recording in blocks, with a crossfade wherever two meet."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from itertools import chain, pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.audio.blocks import BLOCK, Queue
from lightning_posm.errors import notice_log
from lightning_posm.recording import Survey, decimation
from lightning_posm.separator.filters.plan import Plan
from lightning_posm.separator.fitting import Fit, Section, block_sizes
from lightning_posm.waveforms import fade_in

SEAMS_IN_A_MARGIN = 6  # A crossfade between blocks so lasts a network's frame at most.


def render(fit: Fit, plan: Plan, device: torch.device | None) -> Iterator[Tensor]:
    """Blocks of (mics wanted, stems, samples) at the recording's level. `plan` is the one that the fit began with."""
    plan, survey, done = plan.decimated(fit.decimation), fit.survey, 0
    if fit.took_fallback and plan.fallback:
        plan = plan.fallback

    def apply(waveform: Tensor, section: Section) -> Tensor:
        sources = replace(plan, core=plan.core.replace(**asdict(section.settings))).apply(section.filters, waveform)
        return plan.as_stems(sources if section.order == sorted(section.order) else sources[:, section.order])

    working = decimation.decimated(survey, fit.decimation)
    blocks = by_sections(working, fit.sections, apply, block_sizes(working, plan), device)
    if fit.decimation > 1:
        blocks = _at_the_recordings_rate(survey, (result for _, result in blocks), plan, device)
    for block, result in blocks:
        yield plan.restore(survey, block, result, done)
        done += result.shape[-1]


def by_sections(
    survey: Survey,
    sections: Sequence[Section],
    apply: Callable[[Tensor, Section], Tensor],
    sizes: tuple[int, int],
    device: torch.device | None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each block (channels, samples), and what `apply` makes of it with its section's filters, (..., samples).

    Args:
        sizes: A block's greatest length in samples, and that of the context on either side of it.
    """
    fade, seam = survey.segment, sizes[1] // SEAMS_IN_A_MARGIN
    done, overhang = 0, None
    for block, kept in _with_margins(survey, *sizes):
        block, made = block.to(device), slice(kept.start, min(kept.stop + seam, block.shape[-1]))
        first, stop, sound = done - made.start, done + made.stop - made.start, survey.without_spikes(block)
        current = [section for section in sections if section.stop + fade > done and section.start < stop + fade]
        if len(current) == 1:
            result = apply(sound, current[0])[..., made]
        else:
            position, parts = torch.arange(done, stop, device=block.device), []
            for section in current:
                start = max(section.start - first - 4 * fade, 0)
                end = min(section.stop - first + 4 * fade, block.shape[-1])
                part = pad(apply(sound[:, start:end], section), (start, block.shape[-1] - end))[..., made]
                parts.append(part * _gain(section, position, fade, survey.n_samples))
            result = sum(parts[1:], parts[0])
        length = kept.stop - kept.start
        result, overhang = _faded_in(result[..., :length], overhang), result[..., length:].clone()
        yield block[:, kept], result
        done += length


def _faded_in(result: Tensor, before: Tensor | None) -> Tensor:
    """Masks depend on all of their block, so two blocks differ a little where they meet, and a cut would click."""
    if before is None:
        return result
    length = before.shape[-1]
    rising = fade_in(torch.arange(length, dtype=result.dtype, device=result.device), 0, max(1, length - 1))
    return torch.cat([torch.lerp(before, result[..., :length], rising), result[..., length:]], -1)


def _gain(section: Section, position: Tensor, fade: int, n_samples: int) -> Tensor:
    """A section's gain at each position. Those of neighbours sum to 1."""
    begun = fade_in(position, section.start - fade, 2 * fade) if section.start else torch.ones_like(position)
    return begun - fade_in(position, section.stop - fade, 2 * fade) if section.stop < n_samples else begun


def _with_margins(survey: Survey, size: int, margin: int) -> Iterator[tuple[Tensor, slice]]:
    """Blocks with some of their neighbours, and where in each the block itself lies."""
    before = None
    for block, following in pairwise(chain(survey.blocks(size), [None])):
        assert block is not None
        parts = before, block, None if following is None else following[:, :margin]
        start = 0 if before is None else before.shape[-1]
        yield (torch.cat([part for part in parts if part is not None], -1), slice(start, start + block.shape[-1]))
        before = block[:, -margin:]


def _at_the_recordings_rate(
    survey: Survey, results: Iterable[Tensor], plan: Plan, device: torch.device | None
) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of the recording, each with its part of the decimated `results`."""
    recorded = Queue(survey.blocks(BLOCK), len(survey.rows))
    shape = len(plan.mics), max(plan.owners) + 1 if plan.owners else len(plan.kinds)
    for result in decimation.interpolated(results, shape, plan.decimation, survey.n_samples):
        yield recorded.take(result.shape[-1]).to(device), result.to(device)


def source_and_remainder(surveyed: Survey, images: Iterable[Tensor]) -> Iterator[Tensor]:
    """Blocks (2, all channels, samples) of one source's image, and of the recording without it."""
    recording = surveyed.recording
    original = Queue(recording.blocks(), recording.n_channels)
    if unused := sorted(set(range(recording.n_channels)) - set(surveyed.channels)):
        notice_log.warning("Channel(s) %s weren't separated, and keep all that they held.", ", ".join(map(str, unused)))
    for image in images:
        whole = original.take(image.shape[-1]).to(image)
        image = image if surveyed.gains is None else image / surveyed.gains.to(image)
        source = torch.zeros_like(whole).index_copy(0, torch.tensor(surveyed.channels, device=whole.device), image)
        yield torch.stack([source, whole - source])
