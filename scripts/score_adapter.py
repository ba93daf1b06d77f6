"""What the loop adds to a single-channel separator of waveforms, on the paper's benchmark.

    python scripts/score_adapter.py STEMS ROOM [--split valid] [--model FOLDER]

The separator is a model's networks on one channel, with a Wiener mask. It is scored alone on the first microphone, and
as the source model through `waveform_model`, which knows nothing of what is inside it.
"""

import argparse
import logging
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor, nn

from lightning_posm import Separator
from lightning_posm.data.mixtures import INSTRUMENTS
from lightning_posm.evaluation import metrics
from lightning_posm.evaluation.experiment import load_mixtures
from lightning_posm.weights import Model, storage, waveform_model


class SingleChannelSeparator(nn.Module):
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.networks = nn.ModuleList(model.networks[name] for name in INSTRUMENTS)
        self.stft = model.info.stft

    def forward(self, waveform: Tensor) -> Tensor:
        """(batch, 1, samples) -> (batch, sources, samples)."""
        x = self.stft(waveform)
        variances = torch.cat([network(x.abs()) for network in self.networks], 1).square() + 1e-20
        return self.stft.inverse(x * variances / variances.sum(1, keepdim=True), waveform.shape[-1])


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stems", type=Path)
    parser.add_argument("room", type=Path)
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    parser.add_argument("--model", type=Path, default=storage.BUNDLED)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    own = storage.load_model(options.model)
    module, rate = SingleChannelSeparator(own), own.info.sample_rate
    model = waveform_model(module, INSTRUMENTS, rate)
    alone, in_the_loop = [], []
    mixtures = load_mixtures(options.stems, options.room, options.split, INSTRUMENTS, sample_rate=rate)
    for mixture in (mixtures[index] for index in range(len(mixtures))):
        sources, x, references = mixture["sources"], mixture["images"].sum(0), mixture["images"][:, 0]
        stems = module(x[None, :1])[0, [INSTRUMENTS.index(name) for name in sources]]
        alone.append(float(metrics.score(stems, references).sdri.mean()))
        stems = Separator.pretrained(sources, model=model)(x, rate)
        in_the_loop.append(float(metrics.score(stems, references).sdri.mean()))
    print(
        f"SDR improvement over {len(alone)} mixtures: {fmean(alone):.2f} dB alone, {fmean(in_the_loop):.2f} in the loop"
    )


if __name__ == "__main__":
    main()
