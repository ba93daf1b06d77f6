"""Trains the network that estimates a stem's quality, on separations of training scenes by MODEL.

    python scripts/train_judge.py MODEL STEMS ROOM ROOMS EXTRA_STEMS...

The separations are kept in --work, so an interrupted run goes on with the next.
"""

import argparse
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from safetensors.torch import save
from torch import Tensor
from torch.nn.functional import interpolate, smooth_l1_loss

from lightning_posm import BleedRemover, InputError, Separator, files
from lightning_posm.bss import STFT
from lightning_posm.data.datamodule import StemDataModule
from lightning_posm.data.rooms import convolve
from lightning_posm.data.sampling import Augmentation
from lightning_posm.data.scenes import SceneBatches, Scenes
from lightning_posm.evaluation import metrics
from lightning_posm.names import OTHER, PART_OF_OTHER, REST
from lightning_posm.networks import judge
from lightning_posm.training import Muon

LAYOUTS = ((2, 2), (3, 2), (2, 2), (3, 3), (2, 2), (4, 2), (2, 2), (2, 2), (3, 2), (2, 2))
SEPARATED_EVERY = 4  # scenes. The others' stems are only spoiled, which takes a tenth of the time
BATCH, CROP = 32, 96  # stems, and frames


def scenes(stems: Path, room: Path, rooms: Path, extra: list[Path]) -> SceneBatches:
    recipe = yaml.safe_load((Path(__file__).parent.parent / "configs/band_1.yaml").read_text())["data"]
    data = StemDataModule(
        stems,
        room,
        [*judge.INSTRUMENTS, REST],
        multichannel=True,
        groups=recipe["groups"],
        batch_size=1,
        segment_seconds=judge.SECONDS,
        augmentation=Augmentation(**recipe["augmentation"]),
        simulated_rooms=recipe["simulated_rooms"],
        measured_share=recipe["measured_share"],
        mics=2,
        scenes=Scenes(LAYOUTS, close=(4,)),
        extra_roots=extra,
        training_rirs=rooms,
    )
    data.setup("fit")
    assert isinstance(data.batches, SceneBatches)
    return replace(data.batches, seed=1000)


def from_one_direction(mixture: Tensor, rng: np.random.Generator) -> Tensor:
    """The other microphones hear little more than the first one's signal through a short room."""
    taps = rng.standard_normal((1, len(mixture) - 1, 400)) * np.exp(-np.arange(400) / 80) * rng.uniform(0.01, 0.1)
    taps[..., rng.integers(3)] += 1
    echoes = convolve(mixture[:1], torch.from_numpy(taps).float())[0]
    return torch.cat([mixture[:1], echoes + 10 ** rng.uniform(-3, -1) * mixture[1:]])


def separated(scene: dict[str, Any], model: Path, rng: np.random.Generator) -> tuple[Tensor, list[str]]:
    """Stems and their names, of which one is now and then wrong or left out."""
    names, mixture = list(scene["sources"]), (scene["images"].sum(1) + scene["noise"])[0]
    if rng.random() < 0.2:
        names[rng.integers(len(names))] = str(rng.choice(judge.INSTRUMENTS))
    if not scene["close"] and len(names) > 2 and rng.random() < 0.3:
        names = names[:2]
    if not scene["close"] and rng.random() < 0.12:
        mixture = from_one_direction(mixture, rng)
    if scene["close"]:
        return BleedRemover.pretrained(names, model)(mixture, judge.SAMPLE_RATE), names
    separator = Separator.pretrained(names, model=model, post_filter=float(rng.choice([0, 0.3, 0.6, 0.6])))
    return separator(mixture, judge.SAMPLE_RATE), names


def spoiled(truth: Tensor, rng: np.random.Generator) -> Tensor:
    """Each stem leaks into the others, by an amount that changes with frequency, and in some also with time."""
    n_stems, spectra = len(truth), STFT()(truth)
    shape = (n_stems, n_stems, int(rng.choice([1, 8, 64, 512])), int(rng.choice([1, 1, 1, 20])))
    decibels = rng.uniform(-42, 0) + rng.uniform(0, 10) * rng.standard_normal(shape)
    leaks = interpolate(torch.from_numpy(10 ** (decibels.clip(max=6) / 20)).float(), spectra.shape[1:], mode="bilinear")
    leaks = leaks * (1 - torch.eye(n_stems))[..., None, None]
    leaks = leaks / (1 + leaks.sum(0)) * np.exp(2j * np.pi * rng.random() * (rng.random() < 0.7))
    return STFT().inverse(spectra + (leaks * spectra).sum(1) - leaks.sum(0) * spectra, truth.shape[-1])


def example(batches: SceneBatches, number: int, model: Path) -> list[dict[str, Tensor]]:
    """For each stem of a scene: what the judge hears, its SDR for the player it mainly holds, and their instrument."""
    scene, rng = batches[number]["examples"][0], np.random.default_rng(number)
    images, sources = scene["images"][0], scene["sources"]
    truth = images.diagonal().T if scene["close"] else images[:, 0]
    stems, names = (spoiled(truth, rng), sources) if number % SEPARATED_EVERY else separated(scene, model, rng)
    heard = judge.hear(judge.TRANSFORM(stems), torch.tensor([name == REST for name in names]), scene["close"])
    sdr, player = metrics.sdr(stems[:, None], truth).nan_to_num(-metrics.LIMIT).max(1)
    labels = [-1 if sources[n] == REST else judge.INSTRUMENTS.index(sources[n]) for n in player]
    energy = heard.energy / (heard.energy.mean((1, 2), keepdim=True) + 1e-30)
    parts = zip(heard.maps.half(), energy.bfloat16(), sdr.float().clamp(-10, 35), torch.tensor(labels), strict=True)
    return [dict(zip(("maps", "energy", "sdr", "label"), part, strict=True)) for part in parts]


def examples(batches: SceneBatches, count: int, model: Path, work: Path) -> list[dict[str, Tensor]]:
    work.mkdir(parents=True, exist_ok=True)
    for first in range(0, count, 100):
        if not (path := work / f"{first}.pt").exists():
            found = []
            for number in range(first, first + 100):
                try:
                    found += example(batches, number, model)
                except InputError as refusal:  # such as microphones that hear the same
                    print(f"Scene {number} is left out: {refusal}")
            torch.save(found, path.with_suffix(".part"))
            path.with_suffix(".part").rename(path)
    return [stem for first in range(0, count, 100) for stem in torch.load(work / f"{first}.pt")]


def disguise(maps: Tensor, rng: np.random.Generator) -> None:
    """Equalises each stem and hides a stretch of its bands, in place, so that no instrument is known by one cue."""
    n_stems, _, n_bands, _ = maps.shape
    curves = interpolate(torch.from_numpy(rng.normal(0, 0.25, (n_stems, 1, 6))).float(), n_bands, mode="linear")
    maps[:, 0] += curves.mT.half()
    centre, reach = (torch.from_numpy(rng.integers(most, size=(n_stems, 1))) for most in (n_bands, 14))
    maps *= ((torch.arange(n_bands) - centre).abs() >= reach)[:, None, :, None]


def loss(network: judge.Judge, batch: dict[str, Tensor], rng: np.random.Generator) -> Tensor:
    start = rng.integers(batch["energy"].shape[-1] - CROP)
    verdict = network(judge.Features(*(batch[key][..., start : start + CROP].float() for key in ("maps", "energy"))))
    sdr = 10 * ((verdict.wanted + 1e-6) / (verdict.unwanted + 1e-6)).log10()
    counts_as = torch.eye(len(judge.INSTRUMENTS))  # stems called `other` often are guitars or pianos
    counts_as[judge.INSTRUMENTS.index(OTHER), [judge.INSTRUMENTS.index(name) for name in PART_OF_OTHER]] = 0.3
    surprise = -((verdict.logits.softmax(1) * counts_as[batch["label"]]).sum(1) + 1e-6).log()
    surprise = surprise - 0.03 * verdict.logits.log_softmax(1).mean(1)  # keeps it from being too sure
    has_label = (batch["label"] >= 0) & (batch["sdr"] > -3)
    return smooth_l1_loss(sdr, batch["sdr"], beta=2) / 5 + (surprise * has_label).mean()


def train(stems: list[dict[str, Tensor]], n_steps: int) -> judge.Judge:
    torch.manual_seed(0)
    network, rng, losses = judge.Judge(), np.random.default_rng(0), []
    optimizer = Muon(network.parameters(), lr=4e-3, weight_decay=0.2)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 30, 1 - step / n_steps))
    for step in range(1, n_steps + 1):
        batch = torch.utils.data.default_collate([stems[n] for n in rng.integers(len(stems), size=BATCH)])
        disguise(batch["maps"], rng)
        optimizer.zero_grad()
        (value := loss(network, batch, rng)).backward()
        optimizer.step()
        schedule.step()
        losses.append(value.item())
        if step % 250 == 0:
            print(f"step {step}: loss {np.mean(losses[-250:]):.3f}", flush=True)
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", type=Path)
    parser.add_argument("stems", type=Path)
    parser.add_argument("room", type=Path)
    parser.add_argument("rooms", type=Path)
    parser.add_argument("extra", type=Path, nargs="+")
    parser.add_argument("--work", type=Path, default=Path("runs/judge"))
    parser.add_argument("--out", type=Path, default=judge.WEIGHTS)
    parser.add_argument("--scenes", type=int, default=5000)
    parser.add_argument("--steps", type=int, default=2000)
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # of notices about the scenes
    batches = scenes(options.stems, options.room, options.rooms, options.extra)
    with torch.no_grad():
        stems = examples(batches, options.scenes, options.model, options.work)
    weights = {name: value.half() for name, value in train(stems, options.steps).state_dict().items()}
    with files.staged_file(options.out) as partial:
        partial.write_bytes(save(weights))


if __name__ == "__main__":
    main()
