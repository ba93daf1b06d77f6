"""One pass over a recording, which keeps all that the survey judges it by.

Everything is measured by the segment, which is a quarter of a second.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.audio import reblock
from lightning_posm.errors import UnusableSound, require
from lightning_posm.recording.timeline import Recording, check_duration

SEGMENTS_PER_SECOND = 4
MOST_SEGMENTS, MOST_SAMPLES = 16, 8_000_000  # So many are read at once. The samples are those of all channels.
MOST_SAMPLED = 256  # Of so many evenly spread segments, a spectrum and some samples are kept.
SAMPLED_BINS, SAMPLED_SAMPLES = 1000, 1024  # the bins end at 4 kHz
AT_THE_PEAK, NEAR_THE_PEAK = 2e-4, 2e-3  # These are distances from the peak, as shares of it.
FAINTEST = 1e-62  # Below this power, single precision has no digits left to separate.
SILENT = 1e-7  # of the loudest moment's power


@dataclass(frozen=True)
class Statistics:
    """Tensors are on the host, and their first axis is the chosen channels."""

    n_samples: int
    mean: Tensor  # (channels, segments)
    power: Tensor  # (channels, segments), without the segment's mean
    peak: Tensor  # (channels, 2, segments): how far the samples go up and down
    at_peak: Tensor  # (channels, 2, segments): the number of samples there
    near_peak: Tensor  # and the number just short of it
    sampled: Tensor  # indices of the segments of the next two
    spectra: Tensor  # (channels, bins, sampled segments), complex
    samples: Tensor  # (channels, sampled segments, samples)


def sounding(power: Tensor) -> Tensor:
    """Indices of the moments that aren't digital silence."""
    return (power > SILENT * power.max()).nonzero()[:, 0]


class _GrowingTensors:
    """Tensors that grow along their last axis, each in one buffer.

    A list of small tensors would fragment the heap: each would lie between freed blocks of audio and keep them from
    being reused, so that the process would grow with the length of the recording.
    """

    def __init__(self) -> None:
        self.length = 0
        self._buffers: list[Tensor] = []

    def append(self, *parts: Tensor) -> None:
        start, self.length = self.length, self.length + parts[0].shape[-1]
        self._buffers = self._buffers or [part[..., :0] for part in parts]
        if self.length > self._buffers[0].shape[-1]:
            self._buffers = [pad(buffer, (0, self.length)) for buffer in self._buffers]
        for buffer, part in zip(self._buffers, parts, strict=True):
            buffer[..., start : self.length] = part

    def drop_every_other(self) -> None:
        kept = [buffer[..., : self.length : 2].clone() for buffer in self._buffers]
        self.length = 0
        self.append(*kept)

    def tensors(self) -> list[Tensor]:
        return [buffer[..., : self.length].contiguous() for buffer in self._buffers]


def measure(recording: Recording, channels: list[int]) -> Statistics:
    segment, n_samples, stride = recording.sample_rate // SEGMENTS_PER_SECOND, 0, 1
    all_segments, sampled_segments = _GrowingTensors(), _GrowingTensors()
    n_segments = max(1, min(MOST_SEGMENTS, MOST_SAMPLES // (recording.n_channels * segment)))
    for block in reblock(recording.blocks(), n_segments * segment):
        samples = block.detach()[channels].cpu()
        whole = samples.shape[-1] // segment * segment
        for segments in (samples[:, :whole].reshape(len(channels), -1, segment), samples[:, None, whole:]):
            if segments.numel():
                indices = all_segments.length + torch.arange(segments.shape[1], device="cpu")
                mean, power, peak, at_peak, near_peak = _measure_segments(segments)
                all_segments.append(mean, power, peak, at_peak, near_peak)
                kept = (indices % stride == 0) & power.any(0)
                if kept.any():
                    sampled_segments.append(
                        indices[kept], *_sample(pad(segments[:, kept], (0, segment - segments.shape[-1])))
                    )
                n_samples += segments[0].numel()
        if sampled_segments.length > MOST_SAMPLED:
            sampled_segments.drop_every_other()
            stride *= 2
        check_duration(n_samples, recording.sample_rate)
    require(n_samples, "The recording is empty: it has no samples. Copy it from the recorder again.", UnusableSound)
    mean, power, peak, at_peak, near_peak = all_segments.tensors()
    require(
        power.mean(1).max() > max(1e-13 * float(mean.mean(1).square().max()), FAINTEST),
        "The recording is silent. Check the file and the recorder.",
        UnusableSound,
    )
    sampled, spectra, snippets = sampled_segments.tensors()
    spectra = (spectra / (float(power.max().sqrt()) * segment)).to(torch.complex64)
    return Statistics(n_samples, mean, power, peak, at_peak, near_peak, sampled, spectra, snippets.mT.contiguous())


def _measure_segments(segments: Tensor) -> tuple[Tensor, ...]:
    """The statistics of each segment of (channels, segments, samples)."""
    peak = torch.stack([segments.amax(-1), -segments.amin(-1)], 1)
    require(peak.isfinite().all(), "Some samples are NaN or infinite. Export the recording again.")
    exact = segments.to(torch.float64, copy=True)
    mean = exact.mean(-1)
    power = torch.linalg.vector_norm(exact.sub_(mean[..., None]), dim=-1).square() / segments.shape[-1]
    marks = torch.empty_like(segments)  # comparing into floats is several times quicker than into booleans

    def count(compare: Callable[..., Tensor], limit: Tensor) -> Tensor:
        return compare(segments, limit[..., None], out=marks).sum(-1)

    at_peak, or_near = (
        torch.stack([count(torch.ge, top[:, 0]), count(torch.le, -top[:, 1])], 1).int()
        for top in ((1 - AT_THE_PEAK) * peak, (1 - NEAR_THE_PEAK) * peak)
    )
    return mean, power, peak.double(), at_peak, or_near - at_peak


def _sample(segments: Tensor) -> tuple[Tensor, Tensor]:
    """A spectrum and some samples of each of (channels, segments, samples), with the segments last."""
    window = torch.hann_window(segments.shape[-1], dtype=segments.dtype, device="cpu")
    spectra = torch.fft.rfft((segments - segments.mean(-1, keepdim=True)) * window)[..., 4:SAMPLED_BINS]
    snippets = segments[..., :: max(1, segments.shape[-1] // SAMPLED_SAMPLES)][..., :SAMPLED_SAMPLES]
    return spectra.mT, snippets.mT
