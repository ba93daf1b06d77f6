"""A small corpus of synthesised instruments, so that training runs with no download."""

from pathlib import Path

import numpy as np
import torch

from lightning_posm import audio, files
from lightning_posm.data import cache

SAMPLE_RATE = 8000
SECONDS = 16
TRACKS = {"train": 24, "valid": 2, "test": 2}
SCALE = np.array([0, 2, 3, 5, 7, 8, 10, 12])


def synthetic_corpus(cache_folder: Path) -> Path:
    """The corpus's folder, written on first use."""
    root = cache_folder / f"synthetic-v{cache.FORMAT_VERSION}"
    with cache.lock(cache_folder):
        for number, (split, count) in enumerate(TRACKS.items()):
            for index in range(count):
                if not (folder := root / split / f"Synthetic - {split} {index + 1}").is_dir():
                    with files.staged(folder) as stage:
                        for source, samples in synthesise([number, index]).items():
                            audio.write_wav(stage / f"{source}.wav", samples, SAMPLE_RATE)
    return root


def synthesise(seed: int | list[int], seconds: float = SECONDS) -> dict[str, torch.Tensor]:
    """Vocals, bass and drums in one key and tempo, at equal levels."""
    rng = np.random.default_rng(seed)
    beat, root = int(SAMPLE_RATE * 60 / rng.uniform(80, 140)), rng.uniform(41, 62)
    length = int(seconds * SAMPLE_RATE)
    players = {
        "vocals": (2 * beat, lambda time: _sung_note(time, 4 * root, rng)),
        "bass": (beat, lambda time: _plucked_note(time, root, rng)),
        "drums": (beat // 2, lambda time: _drum_hit(time, rng)),
    }
    stems = {}
    for source, (step, play) in players.items():
        time = np.arange(step) / SAMPLE_RATE
        fade = np.minimum(1, 100 * time[::-1])
        notes = [
            play(time) * fade * rng.uniform(0.5, 1) * (rng.random() < 0.8 or not at) for at in range(0, length, step)
        ]
        samples = np.concatenate(notes)[:length]
        stems[source] = torch.from_numpy(0.05 * samples / samples.std()).float()
    return stems


def _pitch(root: float, rng: np.random.Generator) -> float:
    return float(root * 2 ** (rng.choice(SCALE) / 12))


def _sung_note(time: np.ndarray, root: float, rng: np.random.Generator) -> np.ndarray:
    pitch = _pitch(root, rng)
    phase = 2 * np.pi * np.cumsum(pitch * (1 + 0.02 * np.sin(2 * np.pi * rng.uniform(4, 7) * time))) / SAMPLE_RATE
    harmonics = np.arange(1, int(0.48 * SAMPLE_RATE / pitch) + 1)
    formants = rng.uniform((300, 1000, 2300), (800, 2000, 3000))
    weights = 0.1 / harmonics + np.exp(-(((pitch * harmonics[:, None] - formants) / 200) ** 2)) @ (1, 0.5, 0.2)
    return weights @ np.sin(harmonics[:, None] * phase) * np.sin(np.pi * np.arange(len(time)) / len(time))


def _plucked_note(time: np.ndarray, root: float, rng: np.random.Generator) -> np.ndarray:
    harmonics = np.arange(1, 13)[:, None]
    partials = np.sin(2 * np.pi * _pitch(root, rng) * harmonics * time) * np.exp(-time * (2 + harmonics))
    return (partials / harmonics ** rng.uniform(1, 2)).sum(0)


def _drum_hit(time: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noise = rng.standard_normal(len(time))
    kick = np.sin(2 * np.pi * (55 * time + 3 * (1 - np.exp(-30 * time)))) * np.exp(-18 * time)
    snare = (0.4 * noise + 0.5 * np.sin(2 * np.pi * 190 * time)) * np.exp(-25 * time)
    hat = 0.1 * np.diff(noise, prepend=0) * np.exp(-60 * time)
    return (kick, snare, hat)[rng.integers(3)]
