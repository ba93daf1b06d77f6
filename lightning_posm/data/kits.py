"""Drum kits as recorded hits, and beats that are played on them with other tunings and other microphones."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from lightning_posm import audio
from lightning_posm.data.effects import equalise, gain_between
from lightning_posm.errors import require
from lightning_posm.names import DRUMS

DRUM_OF_PIECE = {"kick": 0, "snare": 1, "hihat": 2, "open": 2, "tom": 3, "crash": 4, "ride": 4}
N_CHANNELS, OVERHEADS, FAR = 8, [4, 5], [6, 7]  # the first four are on the first four of `DRUMS`
# The ranges of each piece's level in dB, as the overheads hear its first 100 ms.
LEVELS = {
    "kick": (-9, 3),
    "snare": (-4, 3),
    "hihat": (-19, -5),
    "open": (-16, -3),
    "tom": (-8, 2),
    "crash": (-12, -1),
    "ride": (-20, -6),
}
LONGEST_HIT = 3.0  # seconds
TUNING, EQUALISATION = 4.0, 6.0  # the largest changes to a piece, in semitones and in dB
CORNERS = np.geomspace(50, 20000, 18)  # Hz. A microphone's equalisation, its colour, is linear between these
TREBLE_DB = (-10, 8)  # the range of a treble shelf that all microphones of a set-up share
RINGING_SHARE = 0.4  # of the microphones, which stand near a drum that rings in sympathy
MODES = np.array([1.0, 1.59, 2.14, 2.3])  # of a circular membrane, as multiples of the lowest
LONGEST_DELAY = 0.0015  # seconds, or half a metre


@dataclass(frozen=True)
class SetUp:
    """The frequency responses of the microphones around a kit. Each array has a row for every microphone."""

    colours: np.ndarray  # dB at the `CORNERS`
    pitches: np.ndarray  # Hz, of each mode that it hears ringing
    widths: np.ndarray  # Hz, half of each mode's bandwidth
    peaks: np.ndarray  # gains, which are 0 for a microphone that hears no ringing

    @classmethod
    def draw(cls, n_mics: int, rng: np.random.Generator) -> "SetUp":
        shelf = np.interp(CORNERS, [rng.uniform(1000, 4000), 9000], [0, rng.uniform(*TREBLE_DB)])
        colours = shelf + rng.normal(0, 2.5, len(CORNERS)) + rng.normal(0, 2, (n_mics, len(CORNERS)))
        shape = (n_mics, len(MODES))
        pitches = 60 * 4 ** rng.random((n_mics, 1)) * MODES * rng.uniform(0.95, 1.05, shape)
        peaks = 10 ** (rng.uniform(-6, 20, shape) / 20) * (rng.random((n_mics, 1)) < RINGING_SHARE)
        return cls(colours, pitches, rng.uniform(1, 6, shape), peaks)

    def response(self, hertz: Tensor, rng: np.random.Generator) -> Tensor:
        """The transfer functions (mics, frequencies) from one drum or cymbal, at a random distance from each."""
        decibels = np.stack([np.interp(hertz.numpy(), CORNERS, colour) + rng.normal(0, 1.5) for colour in self.colours])
        delays = torch.from_numpy(rng.uniform(0, LONGEST_DELAY, (len(decibels), 1))).float()
        direct = torch.polar(10 ** (torch.from_numpy(decibels).float() / 20), -2 * torch.pi * hertz * delays)
        pitch, width, peak = (
            torch.from_numpy(each).float()[..., None] for each in (self.pitches, self.widths, self.peaks)
        )
        ringing = peak * 2j * width * hertz / (pitch.square() - hertz.square() + 2j * width * hertz)
        return direct * (1 + ringing.sum(1))


@dataclass(frozen=True)
class Kit:
    hits: dict[str, list[Tensor]]  # for each piece, (channels, samples)
    sample_rate: int

    @property
    def is_multichannel(self) -> bool:
        return len(self.hits["kick"][0]) == N_CHANNELS

    def play(self, n_samples: int, rng: np.random.Generator) -> Tensor:
        """A random beat on a copy of the kit with another tuning and set-up: (`DRUMS`, channels, samples)."""
        n_channels = len(self.hits["kick"][0])
        set_up = SetUp.draw(n_channels, rng)
        hits = {piece: self._varied(piece, set_up, rng) for piece in self.hits}
        played = torch.zeros(len(DRUMS), n_channels, n_samples)
        for seconds, piece, decibels in _beat(n_samples / self.sample_rate, rng):
            if piece in hits and (start := int(seconds * self.sample_rate)) < n_samples:
                hit = hits[piece][rng.integers(len(hits[piece]))][:, : n_samples - start]
                played[DRUM_OF_PIECE[piece], :, start : start + hit.shape[1]].add_(hit, alpha=10 ** (decibels / 20))
        return played

    def _varied(self, piece: str, set_up: SetUp, rng: np.random.Generator) -> list[Tensor]:
        """One or two of a piece's hits, with another tuning, decay, equalisation and level."""
        chosen = [self.hits[piece][n] for n in rng.permutation(len(self.hits[piece]))[:2]]
        hits = torch.nn.utils.rnn.pad_sequence([hit.T for hit in chosen]).permute(1, 2, 0)
        stored = next_fast_len(hits.shape[-1], real=True)
        length = next_fast_len(round(stored * 2 ** (rng.uniform(-TUNING, TUNING) / 12)), real=True)
        spectra = equalise(torch.fft.rfft(hits, stored), EQUALISATION, rng)
        hertz = torch.arange(spectra.shape[-1]) * (self.sample_rate / length)
        hits = torch.fft.irfft(spectra * set_up.response(hertz, rng), length)
        seconds = torch.arange(length) / self.sample_rate
        hits = hits * torch.exp(-seconds * max(0.0, rng.uniform(-5, 5))) * (20 * seconds.flip(0)).clamp(max=1)
        attack = hits[:, OVERHEADS if self.is_multichannel else [0], : self.sample_rate // 10]
        return list(hits * gain_between(LEVELS[piece], rng) / (attack.std((1, 2), keepdim=True) + 1e-9))


def load_kits(folders: Sequence[Path], sample_rate: int) -> list[Kit]:
    """The kit in each of `folders`, or those in its subfolders. A kit is files named `<piece>-<n>`."""
    kits = []
    for folder in folders:
        require(folder.is_dir(), f"{folder}: no such folder of drum hits. Check the path.")
        candidates = [folder, *sorted(path for path in folder.glob("[!.]*") if path.is_dir())]
        found = [kit for path in candidates if (kit := _load_kit(path, sample_rate))]
        require(found, f"{folder} holds no drum kit. Expected files such as kick-1.wav, snare-1.wav and hihat-1.wav.")
        kits += found
    return kits


def _load_kit(folder: Path, sample_rate: int) -> Kit | None:
    hits = defaultdict(list)
    for path in audio.list_audio(folder):
        if (piece := re.sub(r"[ _-]*\d*$", "", path.stem.lower())) in DRUM_OF_PIECE:
            file = audio.AudioFile(path)
            samples = file.read()[:, : int(LONGEST_HIT * file.sample_rate)]
            samples = samples if file.n_channels == N_CHANNELS else samples.mean(0, keepdim=True)
            hits[piece].append(audio.resample(samples, file.sample_rate, sample_rate))
    if not hits:
        return None
    for piece in ("kick", "snare", "hihat", "tom"):
        require(piece in hits, f"The kit {folder} has no {piece}. Add {piece}-1.wav.")
    n_channels = {len(hit) for each in hits.values() for hit in each}
    require(len(n_channels) == 1, f"Only some hits in {folder} have {N_CHANNELS} channels. Give all of them as many.")
    return Kit(dict(hits), sample_rate)


def _beat(seconds: float, rng: np.random.Generator) -> Iterator[tuple[float, str, float]]:
    """Hits as (time, piece, level in dB), in bars of 16 steps, with ghost notes and fills."""
    step_seconds = 15 / rng.uniform(65, 175)
    strong = np.tile([1.0, 0.25, 0.7, 0.3], 4)
    kicks = (rng.random(16) < strong * rng.uniform(0.15, 0.6)) | (np.arange(16) == 0)
    snares = np.isin(np.arange(16), [(4, 12), (4, 12), (8,), (4, 10, 12), (2, 6, 10, 14)][rng.integers(5)])
    ghosts, fills, looseness = rng.uniform(-0.2, 0.25), rng.uniform(0.1, 0.7), rng.uniform(0.002, 0.02)
    every = rng.choice([1, 2, 2, 2, 4])
    first, timekeeper, fill_from = int(rng.integers(16)), "hihat", 16
    for count in range(first, first + int(seconds / step_seconds) + 1):
        step, pieces = count % 16, []
        if step == 0 or count == first:
            if step == 0 and (fill_from < 16 or rng.random() < 0.15):
                pieces.append(("crash", 0.0))
            if count == first or rng.random() < 0.3:
                timekeeper = rng.choice(["hihat", "open", "ride", "tom"], p=[0.62, 0.1, 0.22, 0.06])
            fill_from = int(rng.choice([4, 8, 10, 12, 14])) if rng.random() < fills else 16
        if step >= fill_from:
            pieces += [("tom" if rng.random() < 0.65 else "snare", -1.0)] * (rng.random() < 0.85)
        else:
            pieces += [("kick", 0.0)] * int(kicks[step])
            pieces += [("snare", 0.0)] if snares[step] else [("snare", -16.0)] * (rng.random() < ghosts)
            opened = timekeeper == "hihat" and rng.random() < 0.08
            pieces += [("open" if opened else timekeeper, -2.0 * (step % 4 > 0))] * int(step % every == 0)
        for piece, decibels in pieces:
            yield (count - first) * step_seconds + rng.uniform(0, looseness), piece, decibels + rng.normal(0, 2)
