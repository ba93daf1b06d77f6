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
from torch.nn.functional import pad

from lightning_posm import audio
from lightning_posm.bss.tensors import upload
from lightning_posm.data import effects
from lightning_posm.data.effects import gain_between
from lightning_posm.data.rooms import some_of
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
VARIANTS = 2  # A beat uses so many hits of each piece.
SEMITONES, EQUALISATION = range(-4, 5), 6.0  # The changes of a piece's pitch, and the largest of its tone in dB.
CORNERS = tuple(np.geomspace(50, 20000, 18))  # Hz. A microphone's frequency response is linear between these.
TREBLE_DB = (-10, 8)  # the range of a treble shelf that all microphones of a set-up share
RINGING_SHARE = 0.4  # This share of the microphones stands near a drum that rings in sympathy.
MODES = np.array([1.0, 1.59, 2.14, 2.3])  # of a circular membrane, as multiples of the lowest
RINGING_DB, MODE_WIDTHS = (-6, 20), (1, 6)  # The ranges of a mode's peak, and of half its bandwidth in Hz.
LONGEST_DELAY = 0.0015  # seconds, or half a metre


@dataclass(frozen=True)
class Kit:
    hits: Tensor  # (hits, channels, samples), each followed by silence
    pieces: dict[str, list[int]]  # the indices of each piece's hits
    sample_rate: int

    @property
    def is_multichannel(self) -> bool:
        return self.hits.shape[1] == N_CHANNELS

    def play(self, count: int, n_samples: int, rng: np.random.Generator) -> Tensor:
        """Random beats, each with another tuning and other microphones: (count, `DRUMS`, channels, samples)."""
        hits, names = self._varied(count, rng), list(self.pieces)
        size = next_fast_len(max(n_samples, hits.shape[-1]), real=True)  # The last hits ring on into the start.
        strokes = np.array([
            (beat, names.index(piece), rng.random() * VARIANTS, seconds * self.sample_rate % size, decibels)
            for beat in range(count)
            for seconds, piece, decibels in _beat(n_samples / self.sample_rate, rng)
            if piece in self.pieces
        ]).reshape(-1, 5)  # fmt: skip
        impulses = hits.new_zeros(count, len(names), VARIANTS, size)
        impulses.index_put_(tuple(upload(strokes[:, :4].T.astype(int), hits)), upload(10 ** (strokes[:, 4] / 20), hits))
        by_piece = torch.fft.rfft(hits, size).mul_(torch.fft.rfft(impulses).unsqueeze(3)).sum(2)
        by_drum = by_piece.new_zeros(count, len(DRUMS), *by_piece.shape[2:])
        by_drum.index_add_(1, upload([DRUM_OF_PIECE[name] for name in names], hits), by_piece)
        return torch.fft.irfft(by_drum, size)[..., :n_samples]

    def _varied(self, count: int, rng: np.random.Generator) -> Tensor:
        """Hits (count, pieces, `VARIANTS`, channels, samples) with other tunings, decays, microphones and levels."""
        shape, n_samples = (count, len(self.pieces)), self.hits.shape[-1]
        chosen = [np.take(each, some_of(np.full(count, len(each)), VARIANTS, rng)) for each in self.pieces.values()]
        hits = self.hits[upload(np.stack(chosen, 1).reshape(-1, VARIANTS), self.hits)]
        lengths = [next_fast_len(round(n_samples * 2 ** (each / 12)), real=True) for each in SEMITONES]
        spectra = effects.retuned_spectra(hits, rng.choice(lengths, len(hits)), n_samples).unflatten(0, shape)
        hits = torch.fft.irfft(spectra * microphone_responses(spectra, self.sample_rate, rng), n_samples)

        seconds = torch.arange(n_samples, device=hits.device) / self.sample_rate
        decay = upload(rng.uniform(-5, 5, (*shape, 1, 1, 1)).clip(max=0), hits)
        hits = hits * (torch.exp(seconds * decay) * (20 * seconds.flip(0)).clamp(max=1))
        overheads = slice(OVERHEADS[0], OVERHEADS[1] + 1) if self.is_multichannel else slice(1)
        attacks = hits[..., overheads, : self.sample_rate // 10].std((-2, -1), keepdim=True)
        levels = np.stack([gain_between(LEVELS[piece], rng, count, 1, 1, 1) for piece in self.pieces], 1)
        return hits * (upload(levels, hits) / (attacks + 1e-9))


def microphone_responses(spectra: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """For `spectra` (kits, pieces, hits, mics, bins), the transfer functions from each piece to each microphone."""
    n_kits, n_pieces, _, n_mics, n_bins = spectra.shape
    decibels = effects.treble_shelves(CORNERS, TREBLE_DB, n_kits, rng) + rng.normal(0, 2.5, (n_kits, len(CORNERS)))
    decibels = decibels[:, None, None, None] + rng.normal(0, 2, (n_kits, 1, 1, n_mics, len(CORNERS)))
    decibels = decibels + rng.normal(0, 1.5, (n_kits, n_pieces, 1, n_mics, 1))
    gains = effects.curve(10 ** (decibels / 20), CORNERS, sample_rate / 2, spectra)
    gains = gains * effects.equaliser(EQUALISATION, (n_kits, n_pieces, 1, 1), spectra, rng)
    hertz = torch.linspace(0, sample_rate / 2, n_bins, device=spectra.device)
    turns = upload(rng.uniform(-2 * np.pi * LONGEST_DELAY, 0, (n_kits, n_pieces, 1, n_mics, 1)), spectra)
    return torch.polar(gains, hertz * turns) * ringing(rng.random((n_kits, 1, 1, n_mics)) < RINGING_SHARE, hertz, rng)


def ringing(rings: np.ndarray, hertz: Tensor, rng: np.random.Generator) -> Tensor:
    """Transfer functions (..., frequencies) of microphones, of which those that `rings` marks stand near a drum.

    A drum rings in sympathy when its neighbours are struck, at the modes of its head.
    """
    shape = (*rings.shape, len(MODES))
    pitches = 60 * 4 ** rng.random((*rings.shape, 1)) * MODES * rng.uniform(0.95, 1.05, shape)
    peaks = gain_between(RINGING_DB, rng, *shape) * rings[..., None]
    pitch, width, peak = upload(np.stack([pitches, rng.uniform(*MODE_WIDTHS, shape), peaks])[..., None], hertz)
    damping = 2j * width * hertz
    return 1 + (peak * damping / (pitch.square() - hertz.square() + damping)).sum(-2)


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
    listed = [(piece, hit) for piece, each in hits.items() for hit in each]
    n_samples = next_fast_len(max(hit.shape[1] for _, hit in listed), real=True)
    padded = torch.stack([pad(hit, (0, n_samples - hit.shape[1])) for _, hit in listed])
    return Kit(padded, {piece: [n for n, each in enumerate(listed) if each[0] == piece] for piece in hits}, sample_rate)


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
