"""Working at a lower rate, where many signals at a high one would take too much memory. Only ultrasound is left out."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lightning_posm.audio.blocks import BLOCK, resampled
from lightning_posm.recording.surveying import Survey
from lightning_posm.recording.timeline import Recording

MOST_SAMPLES_A_SECOND = 1_600_000  # over all signals
LOWEST_RATE = 32_000  # With this bound, multiples of 44.1 and 48 kHz end at those rates.


def factor_for(n_signals: float, sample_rate: int) -> int:
    """The power of 2 that the rate is to be divided by."""
    factor = 1
    while n_signals * sample_rate / factor > MOST_SAMPLES_A_SECOND and sample_rate / (2 * factor) >= LOWEST_RATE:
        factor *= 2
    return factor


def decimated(survey: Survey, factor: int) -> Survey:
    """The survey of its usable channels at a lower rate. They are at unit level already, and have no spikes."""
    if factor == 1:
        return survey
    recording = _Decimated(survey, factor)
    return replace(
        survey,
        recording=Recording.of(recording),
        channels=list(range(recording.n_channels)),
        n_samples=recording.n_samples,
        offset=survey.offset.new_zeros(recording.n_channels, 1),
        late=(),
        level=1.0,
        gaps=(),
        gains=None,
        ceilings=None,
    )


def interpolated(blocks: Iterable[Tensor], shape: tuple[int, ...], factor: int, n_samples: int) -> Iterator[Tensor]:
    """Blocks (*shape, samples) at `factor` times their rate, `n_samples` in all."""
    n_signals = torch.Size(shape).numel()
    pieces = (piece for block in blocks for piece in block.reshape(n_signals, -1).split(BLOCK // factor, -1))
    return (block.reshape(*shape, -1) for block in _resampled(pieces, n_signals, factor, n_samples))


class _Decimated:
    """A `Signal`."""

    def __init__(self, survey: Survey, factor: int) -> None:
        self.survey = survey
        self.factor = factor
        self.sample_rate = survey.recording.sample_rate // factor
        self.n_channels = len(survey.rows)
        self.n_samples = -(-survey.n_samples // factor)

    def blocks(self) -> Iterator[Tensor]:
        sound = map(self.survey.without_spikes, self.survey.blocks(BLOCK))
        return _resampled(sound, self.n_channels, 1 / self.factor, self.n_samples)


def _resampled(blocks: Iterable[Tensor], n_signals: int, ratio: float, n_samples: int) -> Iterator[Tensor]:
    """The resampler rounds the length, which is cut or filled up to `n_samples` here."""
    for block in resampled((each.detach().cpu() for each in blocks), n_signals, 1, ratio):
        if kept := min(n_samples, block.shape[-1]):
            yield block[:, :kept]
        n_samples -= kept
    if n_samples:
        yield torch.zeros(n_signals, n_samples, device="cpu")
