"""One pass over a recording, which keeps all that the survey judges it by."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.audio import reblock
from lightning_posm.errors import require
from lightning_posm.recording.limits import TICKS_PER_SECOND, check_duration
from lightning_posm.recording.protocol import Recording

MOST_SAMPLED = 256  # ticks, spread evenly, of which a spectrum and some samples are kept
SAMPLED_BINS, SAMPLED_SAMPLES = 1000, 1024  # the bins end at 4 kHz
AT_THE_PEAK, NEAR_THE_PEAK = 2e-4, 2e-3  # shares of it
FAINTEST = 1e-62  # of a recording's power: below this, single precision has no digits left to separate
SILENT = 1e-7  # of the loudest moment's power


@dataclass(frozen=True)
class Statistics:
    """Tensors are on the host, and their first axis is the chosen channels."""

    n_samples: int
    mean: Tensor  # (channels, ticks)
    power: Tensor  # (channels, ticks), without the tick's mean
    peak: Tensor  # (channels, 2, ticks): how far the samples go up and down
    at_peak: Tensor  # (channels, 2, ticks): the number of samples there
    near_peak: Tensor  # and the number just short of it
    sampled: Tensor  # indices of the ticks of the next two
    spectra: Tensor  # (channels, bins, sampled ticks), complex
    samples: Tensor  # (channels, sampled ticks, samples)


def sounding(power: Tensor) -> Tensor:
    """Indices of the moments that aren't digital silence."""
    return (power > SILENT * power.max()).nonzero()[:, 0]


def measure(recording: Recording, channels: list[int]) -> Statistics:
    tick, n_samples, stride = recording.sample_rate // TICKS_PER_SECOND, 0, 1
    rows: list[tuple[Tensor, ...]] = []
    kept: list[tuple[int, tuple[Tensor, Tensor]]] = []
    for block in reblock(recording.blocks(), 16 * tick):
        samples = block.detach()[channels].cpu()
        whole = samples.shape[-1] // tick * tick
        for ticks in (samples[:, :whole].reshape(len(channels), -1, tick), samples[:, None, whole:]):
            if ticks.numel():
                rows.append(_measure_ticks(ticks))
                first = n_samples // tick
                due = [n for n in range(ticks.shape[1]) if (first + n) % stride == 0 and rows[-1][1][:, n].any()]
                if due:
                    samples_of_each = _sample(pad(ticks[:, due], (0, tick - ticks.shape[-1])))
                    kept += zip((first + n for n in due), samples_of_each, strict=True)
                n_samples += ticks[0].numel()
        if len(kept) > MOST_SAMPLED:
            kept, stride = kept[::2], 2 * stride
        check_duration(n_samples, recording.sample_rate)
    require(n_samples, "The recording is empty: it has no samples. Copy it from the recorder again.")
    mean, power, peak, at_peak, near_peak = (torch.cat(each, -1) for each in zip(*rows, strict=True))
    require(
        power.mean(1).max() > max(1e-13 * float(mean.mean(1).square().max()), FAINTEST),
        "The recording is silent. Check the file and the recorder.",
    )
    spectra, snippets = zip(*(each for _, each in kept), strict=True)
    sampled = torch.tensor([index for index, _ in kept], device="cpu")
    unit = float(power.max().sqrt())
    spectra_, snippets_ = torch.stack(spectra, -1) / (unit * tick), torch.stack(snippets, 1)
    return Statistics(
        n_samples, mean, power, peak, at_peak, near_peak, sampled, spectra_.to(torch.complex64), snippets_
    )


def _measure_ticks(ticks: Tensor) -> tuple[Tensor, ...]:
    """Of (channels, ticks, samples)."""
    peak = torch.stack([ticks.amax(-1), -ticks.amin(-1)], 1)
    require(peak.isfinite().all(), "Some samples are NaN or infinite. Export the recording again.")
    exact = ticks.to(torch.float64, copy=True)
    mean = exact.mean(-1)
    power = torch.linalg.vector_norm(exact.sub_(mean[..., None]), dim=-1).square() / ticks.shape[-1]
    marks = torch.empty_like(ticks)  # comparing into floats is several times quicker than into booleans

    def count(compare: Callable[..., Tensor], limit: Tensor) -> Tensor:
        return compare(ticks, limit[..., None], out=marks).sum(-1)

    at_peak, or_near = (
        torch.stack([count(torch.ge, top[:, 0]), count(torch.le, -top[:, 1])], 1).int()
        for top in ((1 - AT_THE_PEAK) * peak, (1 - NEAR_THE_PEAK) * peak)
    )
    return mean, power, peak.double(), at_peak, or_near - at_peak


def _sample(ticks: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Of (channels, ticks, samples): a spectrum and some samples of each tick."""
    window = torch.hann_window(ticks.shape[-1], dtype=ticks.dtype, device="cpu")
    spectra = torch.fft.rfft((ticks - ticks.mean(-1, keepdim=True)) * window)[..., 4:SAMPLED_BINS]
    snippets = ticks[..., :: max(1, ticks.shape[-1] // SAMPLED_SAMPLES)][..., :SAMPLED_SAMPLES]
    return [(spectra[:, n].clone(), snippets[:, n].clone()) for n in range(ticks.shape[1])]
