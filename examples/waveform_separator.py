"""Use a single-channel separator of waveforms as the source model.

    python examples/waveform_separator.py RECORDING OUT

The separator here is only a crossover at 200 Hz, so that the script needs no download. Put your own in its place.
"""

import sys
from pathlib import Path

import torch
from torch import Tensor, nn

from lightning_posm import Separator
from lightning_posm.audio import AudioFile, write_stems
from lightning_posm.weights import waveform_model

RATE = 4000


class Crossover(nn.Module):
    def forward(self, waveform: Tensor) -> Tensor:
        """(batch, channels, samples) -> (batch, sources, channels, samples)."""
        length = waveform.shape[-1]
        gains = 1 / (1 + (torch.fft.rfftfreq(length, 1 / RATE) / 200) ** 4)
        low = torch.fft.irfft(torch.fft.rfft(waveform) * gains, length)
        return torch.stack([low, waveform - low], 1)


model = waveform_model(Crossover(), sources=["bass", "vocals"], sample_rate=RATE)
separator = Separator.pretrained(["vocals", "bass"], model=model)
file = AudioFile(sys.argv[1])
write_stems(Path(sys.argv[2]), separator.sources, separator.stream(file), file.sample_rate)
