"""Use a single-channel separator of waveforms as the source model.

    python examples/waveform_separator.py RECORDING OUT

The separator here only tells held notes from hits, so that the script needs no download. Put your own in its place.
"""

import sys
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from lightning_posm import Separator
from lightning_posm.audio import AudioFile, write_stems
from lightning_posm.bss import STFT
from lightning_posm.weights import waveform_model

stft = STFT(512, 128, "hann")


class NotesAndHits(nn.Module):
    def forward(self, waveform: Tensor) -> Tensor:
        """(batch, channels, samples) -> (batch, sources, channels, samples)."""
        x = stft(waveform)
        notes = pad(x.abs(), (8, 8)).unfold(-1, 17, 1).median(-1).values  # what lasts
        hits = pad(x.abs(), (0, 0, 8, 8)).unfold(-2, 17, 1).median(-1).values  # what is in all neighbouring bins
        masks = torch.stack([notes, hits], 1).square() + 1e-12
        return stft.inverse(x[:, None] * masks / masks.sum(1, keepdim=True), waveform.shape[-1])


model = waveform_model(NotesAndHits(), sources=["vocals", "drums"], sample_rate=8000)
separator = Separator.pretrained(["vocals", "drums"], model=model)
file = AudioFile(sys.argv[1])
write_stems(Path(sys.argv[2]), separator.sources, separator.stream(file), file.sample_rate)
