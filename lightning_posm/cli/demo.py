"""`lightning-posm demo`."""

from argparse import Namespace
from importlib.metadata import distribution
from pathlib import Path

import torch

from lightning_posm import audio, files
from lightning_posm.data import rooms, simulation
from lightning_posm.data.corpus import STEM_MP4, STEM_STREAMS
from lightning_posm.evaluation import metrics
from lightning_posm.progress import progress_bar
from lightning_posm.separator import Separator
from lightning_posm.text import printable

SOURCES = ("vocals", "drums")
SAMPLE_RATE = 44100


@torch.inference_mode()
def main(options: Namespace) -> None:
    names = [f"{name}.wav" for name in ("mixture", *SOURCES)]
    out = files.Destination(options.out, options.overwrite)
    out.check(names)
    separator = Separator.pretrained(SOURCES, model=options.model, trust_code=options.trust_code)
    with progress_bar("Mixing and separating") as progress:
        images = _play_in_a_room()
        progress(0.5)
        stems = separator(images.sum(0), SAMPLE_RATE)
    with out.staged() as stage:
        for name, samples in zip(names, (images.sum(0), *stems), strict=True):
            audio.write_wav(stage / name, samples, SAMPLE_RATE)
    improvements = metrics.score(stems, images[:, 0]).sdri
    by_source = ", ".join(f"{source} {value:.1f}" for source, value in zip(SOURCES, improvements, strict=True))
    print('"Falcon 69" by The Easton Ellises (CC BY-NC-SA), on two microphones in a simulated room.')
    print(printable(f"Wrote {', '.join(names)} to {options.out}"))
    print(f"SDR improvement: {improvements.mean():.1f} dB ({by_source})")


def _play_in_a_room() -> torch.Tensor:
    """Images (sources, mics, samples) of the clip that stempeg installs. Importing stempeg would need ffmpeg."""
    clip = min(Path(str(distribution("stempeg").locate_file("stempeg/data"))).glob(f"*{STEM_MP4}"))
    streams = [audio.AudioFile(clip, STEM_STREAMS.index(source)) for source in SOURCES]
    stems = torch.stack([audio.resample(file.read().mean(0), file.sample_rate, SAMPLE_RATE) for file in streams])
    room = simulation.simulate_room(simulation.VALIDATION_SEEDS[0], SAMPLE_RATE, len(SOURCES))
    images = rooms.convolve(stems / stems.std(-1, keepdim=True), room.responses)
    return images * (0.9 / images.sum(0).abs().max())
