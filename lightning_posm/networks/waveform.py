"""A separator of waveforms, such as Demucs, as DNN_n."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from lightning_posm.bss import STFT
from lightning_posm.bss.sources.dnn import PhaseNetwork
from lightning_posm.errors import require
from lightning_posm.waveforms import fade_in, resample

LEVEL = 0.1  # the RMS at which the separator hears each stem


class WaveformSeparator(nn.Module):
    """Runs a `module` from (batch, channels, samples) to (batch, sources, channels, samples) on any mono audio.

    Args:
        sources: The module's own names for its outputs, in order.
        sample_rate: Its own rate.
        channels: How many it takes. Each gets the same signal.
        segment_seconds: It hears this much at a time, with a quarter of that overlapping.
    """

    def __init__(
        self,
        module: nn.Module,
        sources: Sequence[str],
        sample_rate: int,
        channels: int = 1,
        segment_seconds: float = 10.0,
    ) -> None:
        super().__init__()
        require(len(set(sources)) == len(sources) > 0, f"Give each of the module's outputs a name, not {sources}.")
        require(
            min(sample_rate, channels, segment_seconds) > 0,
            "sample_rate, channels and segment_seconds must be above 0.",
        )
        self.module, self.sources, self.sample_rate = module, [name.lower() for name in sources], sample_rate
        self.channels, self.segment = channels, round(segment_seconds * sample_rate)

    def forward(self, waveform: Tensor, sample_rate: int) -> Tensor:
        """(batch, samples) at any rate -> (batch, sources, samples)."""
        gain = LEVEL / (waveform.detach().std(-1, keepdim=True) + 1e-30)
        signal = resample(waveform * gain, sample_rate, self.sample_rate)
        length, overlap = signal.shape[-1], self.segment // 4
        stems = signal.new_zeros(len(signal), len(self.sources), length)
        total = signal.new_zeros(length)
        for start in range(0, max(1, length - overlap), self.segment - overlap):
            part = signal[:, start : start + self.segment]
            position = torch.arange(part.shape[-1], device=part.device)
            fade = fade_in(torch.minimum(position, position.flip(0)), -1, overlap).to(part.dtype)
            stems[..., start : start + self.segment] += self._separate(part) * fade
            total[start : start + self.segment] += fade
        stems = resample(stems / total, self.sample_rate, sample_rate)
        return pad(stems, (0, waveform.shape[-1] - stems.shape[-1])) / gain[:, None]

    def _separate(self, part: Tensor) -> Tensor:
        dtype = next((each.dtype for each in self.module.parameters()), part.dtype)
        stems = self.module(part[:, None].expand(-1, self.channels, -1).to(dtype))
        expected = (len(part), len(self.sources), self.channels, part.shape[-1])
        stems = stems.unsqueeze(2) if stems.ndim == 3 else stems  # a mono module may leave that axis out
        require(stems.shape == expected, f"The separator returned the shape {tuple(stems.shape)}, not {expected}.")
        return stems.mean(2).to(part.dtype)


class WaveformSource(PhaseNetwork):
    """DNN_n as the magnitude of the `outputs` that a `WaveformSeparator` finds in the present stem."""

    def __init__(self, separator: WaveformSeparator, outputs: Sequence[str], stft: STFT, sample_rate: int) -> None:
        super().__init__()
        self.separator, self.stft, self.sample_rate = separator, stft, sample_rate
        self.outputs = [separator.sources.index(name) for name in outputs]

    def forward(self, stem: Tensor) -> Tensor:
        stems = self.separator(self.stft.inverse(stem), self.sample_rate)
        return self.stft(stems[:, self.outputs].sum(1)).abs()
