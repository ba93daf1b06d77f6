"""Going through a recording in blocks, each by the fit of its section, with a crossfade where any two meet."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.recording import Survey
from lightning_posm.separator.sections import Section

F = TypeVar("F")

SEAMS_IN_A_MARGIN = 6  # so a crossfade between blocks lasts a network's frame at most


def by_sections(
    survey: Survey,
    sections: Iterable[Section[F]],
    apply: Callable[[Tensor, F], Tensor],
    sizes: tuple[int, int],
    device: torch.device | None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each block (channels, samples), and what `apply` makes of it with its section's fit, (..., samples).

    Args:
        sizes: A block's greatest length in samples, and that of the context on either side of it.
    """
    coming = iter(sections)
    fade, seam = survey.tick, sizes[1] // SEAMS_IN_A_MARGIN
    done, overhang = 0, None
    current = [next(coming)]
    for block, kept in _with_margins(survey, *sizes):
        made = slice(kept.start, min(kept.stop + seam, block.shape[-1]))
        first, stop = done - made.start, done + made.stop - made.start
        current = [section for section in current if section.stop + fade > done]
        while current[-1].stop < min(stop + fade, survey.n_samples):
            current.append(next(coming))
        block = block.to(device)
        sound, parts = survey.without_spikes(block), []
        for section in current if len(current) > 1 else ():
            start, end = max(section.start - first - 4 * fade, 0), min(section.stop - first + 4 * fade, block.shape[-1])
            part = pad(apply(sound[:, start:end], section.fit), (start, block.shape[-1] - end))[..., made]
            parts.append(part * _share(section, torch.arange(done, stop, device=part.device), fade, survey.n_samples))
        result = sum(parts[1:], parts[0]) if parts else apply(sound, current[0].fit)[..., made]
        length = kept.stop - kept.start
        result, overhang = _faded_in(result[..., :length], overhang), result[..., length:].clone()
        yield block[:, kept], result
        done += length


def _faded_in(result: Tensor, before: Tensor | None) -> Tensor:
    """Masks depend on all of their block, so two blocks differ a little where they meet, and a cut would click."""
    if before is None:
        return result
    length = before.shape[-1]
    rising = torch.linspace(0, 1, length, dtype=result.dtype, device=result.device)
    return torch.cat([torch.lerp(before, result[..., :length], rising), result[..., length:]], -1)


def _share(section: Section, position: Tensor, fade: int, n_samples: int) -> Tensor:
    """A section's gain at each position. Those of neighbours sum to 1."""

    def past(edge: int) -> Tensor:
        return (0.5 + (position - edge) / (2 * fade)).clamp(0, 1)

    begun = past(section.start) if section.start else torch.ones_like(position)
    return begun - past(section.stop) if section.stop < n_samples else begun


def _with_margins(survey: Survey, size: int, margin: int) -> Iterator[tuple[Tensor, slice]]:
    """Blocks with some of their neighbours, and where in each the block itself lies."""
    before = None
    for block, following in pairwise(chain(survey.blocks(size), [None])):
        assert block is not None
        parts = before, block, None if following is None else following[:, :margin]
        start = 0 if before is None else before.shape[-1]
        yield (torch.cat([part for part in parts if part is not None], -1), slice(start, start + block.shape[-1]))
        before = block[:, -margin:]
