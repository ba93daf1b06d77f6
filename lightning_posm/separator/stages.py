"""What `Separator` and `BleedRemover` share around their stages."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import torch
from torch import Tensor, nn

from lightning_posm.errors import require
from lightning_posm.recording import MAX_CHANNELS, Recording, Survey, Waveform
from lightning_posm.separator.quality import Hearing

log = logging.getLogger("lightning_posm.recording")  # of notices


class Stages(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self._place: Tensor
        self.register_buffer("_place", torch.empty(0), persistent=False)  # follows `to`, even with no networks

    @staticmethod
    def _items(waveform: Tensor, sample_rate: int) -> list[Waveform]:
        """Those of (..., mics, samples). Each has its own dead channels and silences."""
        check_tensor(waveform, sample_rate)
        waveform = waveform if waveform.dtype == torch.float64 else waveform.float()
        return [Waveform(item, int(sample_rate)) for item in waveform.reshape(-1, *waveform.shape[-2:])]

    @staticmethod
    def _stacked(results: list[Tensor], waveform: Tensor) -> Tensor:
        require(len({item.shape for item in results}) == 1, "The items differ in usable channels. Separate each alone.")
        return torch.stack(results).reshape(*waveform.shape[:-2], *results[0].shape)

    def _estimated_sdr(self, stems: Tensor, sample_rate: int, names: Sequence[str], close: bool = False) -> Tensor:
        figures = []
        for item in self._items(stems, sample_rate):
            require(item.n_channels == len(names), f"Expected (..., {len(names)}, samples), not {tuple(stems.shape)}.")
            require(item.samples.isfinite().all(), "Some samples are NaN or infinite, and have no quality.")
            hearing = Hearing(names, item.sample_rate, close)
            for block in item.blocks():
                hearing.add(block)
            figures.append(hearing.judgement().sdr.to(item.samples))
        return self._stacked(figures, stems)

    def _device(self, recording: Recording) -> torch.device:
        """The networks' device, or without any the one that this module or its input was moved to."""
        given = [recording.samples] if isinstance(recording, Waveform) and not recording.samples.is_cpu else []
        buffers = (buffer for buffer in self.buffers() if buffer is not self._place)
        return next(chain(self.parameters(), buffers, given, [self._place])).device

    @staticmethod
    def _tell(notices: Iterable[str]) -> None:
        for notice in notices:
            log.warning("%s", notice)

    @staticmethod
    def _counted(blocks: Iterable[Tensor], survey: Survey, progress: Callable[[float], None]) -> Iterator[Tensor]:
        done = 0
        for block in blocks:
            done += block.shape[-1]
            progress(0.3 + 0.7 * done / survey.n_samples)
            yield block


def check_tensor(waveform: Tensor, sample_rate: int) -> None:
    require(isinstance(waveform, Tensor), f"Expected a tensor, not {type(waveform).__name__}. Use torch.as_tensor.")
    shape = tuple(waveform.shape)
    require(waveform.is_floating_point(), f"Expected real floating-point samples, not {waveform.dtype}. Convert them.")
    require(waveform.ndim >= 2, f"Shape {shape} is mono. Give (..., mics, samples), with 2 or more microphones.")
    require(waveform.numel(), f"Shape {shape} is empty. Give (..., mics, samples).")
    require(
        not shape[-2] > MAX_CHANNELS >= shape[-1],
        f"Shape {shape} has its axes swapped. Transpose it to (..., mics, samples).",
    )
    require(float(sample_rate).is_integer(), f"The sample rate must be a whole number of Hz, not {sample_rate}.")
