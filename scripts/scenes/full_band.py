"""The full-band benchmark's takes: the whole audible band, real drum kits, real talkers and unheard timbres."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm import audio
from lightning_posm.data import rooms
from lightning_posm.data.kits import FAR, OVERHEADS
from scenes import BAND, SEATS, Take, garage, levelled, on_an_array

RATE, SECONDS = 44100, 20
KITS = {"valid": "muldjord", "test": "acres"}
PIECE_LEVELS = {"kick": -4, "snare": 0, "hihat": -12, "open": -9, "tom": -3, "crash": -5, "ride": -14}  # dB
CLOSE_MICS = ("kick", "snare", "hihat", "tom")  # a kit's first channels


@dataclass(frozen=True)
class Split:
    """One split of `data`, and the scenes that are made of it."""

    data: Path
    name: str

    def clips(self) -> list[Path]:
        """Those whose stems hold no bleed."""
        return [path for path in sorted((self.data / "stems" / self.name).iterdir()) if "Big Stone" not in path.name]

    def songs(self) -> Iterator[tuple[Path, dict[str, Tensor]]]:
        """Each of the `clips`, with a beat of its own on the split's kit."""
        return (
            (clip, play_a_beat(self.data / "kits" / KITS[self.name], seed)) for seed, clip in enumerate(self.clips())
        )

    def solos(self, instrument: str, count: int | None = None) -> list[Path]:
        """With `count`, they are repeated or cut to so many. SiSEC's talkers are left out, since they aren't dry."""
        found = self.data.glob(f"*/{self.name}/*/{instrument}.*")
        paths = sorted(path for path in found if path.parents[2].name != "sisec")
        return [paths[n % len(paths)] for n in range(count or len(paths))]

    def stereo(self) -> Iterator[Take]:
        for clip, _ in self.songs():
            yield on_an_array(BAND, in_the_garage([stem(clip, name) for name in BAND], "xy", SEATS), RATE)

    def with_a_kit(self, names: Sequence[str]) -> Iterator[Take]:
        """The kit is on its far microphones, or on its overheads if it lacks one of those."""
        for clip, beat in self.songs():
            players = in_the_garage([stem(clip, name) for name in names], "spaced", (60, 150, 30)[: len(names)])
            kit = _total(beat)
            pair = kit[FAR if kit[FAR].any(1).all() else OVERHEADS]
            images = [*(each / each.std() for each in players), pair / pair.std(1, keepdim=True)]
            yield on_an_array([*names, "drums"], torch.stack(images), RATE)

    def vocal_mic(self) -> Iterator[Take]:
        """The singer's microphone has the kit 6 dB down, and four of the kit's have the voice 18 dB down."""
        for clip, beat in self.songs():
            kit, voice = _total(beat), stem(clip, "vocals")
            drums, distant = (each / each.std(-1, keepdim=True) for each in (kit[[0, 1, *OVERHEADS]], kit[FAR[0]]))
            voice_at_the_kit = torch.cat(
                [each / each.std() for each in in_the_garage([voice] * 2, "spaced", (60, 150))]
            )
            truth = torch.cat([voice[None], drums])
            bleed = torch.cat([distant[None] / 2, voice_at_the_kit / 8])
            yield levelled(["vocals", *["drums"] * 4], truth + bleed, truth, RATE, close=True, scored=[0])

    def drum_mics(self) -> Iterator[Take]:
        """A kit's close microphones and its overheads. Bleed that is over 15 dB down is raised to that."""
        for _, beat in self.songs():
            kit, own = _total(beat), beat | {"hihat": beat["hihat"] + beat["open"]}
            mics = {name: mic for mic, name in enumerate(CLOSE_MICS) if kit[mic].any()}
            truth = torch.stack([own[name][mic] for name, mic in mics.items()])
            bleed = kit[list(mics.values())] - truth
            bleed = bleed * (10 ** (-15 / 20) * truth.std(1) / bleed.std(1)).clamp(min=1)[:, None]
            tracks, truth = (torch.cat([each, kit[OVERHEADS]]) for each in (truth + bleed, truth))
            scored = [n for n, name in enumerate(mics) if name != "hihat"]
            yield levelled([*mics, "overhead", "overhead"], tracks, truth, RATE, close=True, scored=scored)

    def chamber(self) -> Iterator[Take]:
        names = ("strings", "winds", "piano")
        for paths in zip(*(self.solos(name, 4) for name in names), strict=True):
            signals = [dry(path, 16000) for path in paths]
            yield on_an_array(names, in_the_garage(signals, "ortf", (50, 130, 90), 16000), 16000)

    def talkers(self, count: int) -> Iterator[Take]:
        """Real recordings in the test split. The other has none, and its talkers are put in the garage."""
        if self.name == "test":
            folders = sorted((self.data / "sisec/test").iterdir())
            groups = [[audio.AudioFile(path).read() for path in sorted(folder.iterdir())[:3]] for folder in folders]
        else:
            voices = [dry(path, 16000, 10) for path in self.solos("speech")]
            groups = [list(in_the_garage(voices[n : n + 3], "spaced", (50, 100, 140), 16000, 1.0)) for n in range(3)]
        for images in (each for group in groups for each in combinations(group, count)):
            yield on_an_array(["speech"] * count, torch.stack(images), 16000)

    def unheard(self) -> Iterator[Take]:
        """Two talkers named `vocals`, and strings against winds named `other`."""
        cases = [(pair, "vocals", 10) for pair in pairwise(self.solos("speech"))]
        cases += [(pair, "other", 20) for pair in zip(self.solos("strings", 4), self.solos("winds", 4), strict=True)]
        for paths, name, seconds in cases:
            signals = [dry(path, 16000, seconds) for path in paths]
            yield on_an_array([name] * 2, in_the_garage(signals, "ortf", (55, 120), 16000), 16000)


SCENES: dict[str, Callable[[Split], Iterator[Take]]] = {
    "stereo": Split.stereo,
    "kit-duo": lambda split: split.with_a_kit(["vocals"]),
    "kit-band": lambda split: split.with_a_kit(["vocals", "bass", "other"]),
    "vocal-mic": Split.vocal_mic,
    "drum-mics": Split.drum_mics,
    "chamber": Split.chamber,
    "talkers-2": lambda split: split.talkers(2),
    "talkers-3": lambda split: split.talkers(3),
    "unheard": Split.unheard,
}


def dry(path: Path, rate: int = RATE, seconds: int = SECONDS) -> Tensor:
    """At unit level, cut or filled up to `seconds`."""
    file = audio.AudioFile(path)
    signal = audio.resample(file.read()[0], file.sample_rate, rate)[: seconds * rate]
    return pad(signal / signal.std(), (0, seconds * rate - len(signal)))


def stem(clip: Path, name: str) -> Tensor:
    return dry(next(clip.glob(f"{name}.*")))


def in_the_garage(
    signals: Sequence[Tensor], array: str, angles: Sequence[int], rate: int = RATE, distance: float = 2.0
) -> Tensor:
    """Images (sources, mics, samples)."""
    responses = garage(array, tuple(angles), rate, distance, max_order=30, air_absorption=True)
    return rooms.convolve(torch.stack(list(signals)), responses)


def play_a_beat(kit: Path, seed: int) -> dict[str, Tensor]:
    """Each piece's part of a rock beat, as the kit's eight microphones heard its hits."""
    rng = np.random.default_rng(seed)
    found = {piece: sorted(kit.glob(f"{piece}-*")) for piece in PIECE_LEVELS}
    hits = {piece: [audio.AudioFile(path).read() for path in paths] for piece, paths in found.items() if paths}
    parts = {piece: torch.zeros(8, SECONDS * RATE) for piece in hits}
    step_seconds = 15 / rng.uniform(88, 132)
    kicks = [0, 8, *rng.choice([3, 6, 7, 10, 11, 14], 2)]
    for count in range(int(SECONDS / step_seconds)):
        due = _pieces_at(count, kicks, has_ride="ride" in hits)
        for piece in filter(due.__contains__, hits):
            hit = hits[piece][rng.integers(len(hits[piece]))]
            start = int(RATE * (count * step_seconds + rng.uniform(0, 0.012)))
            gain = 10 ** ((PIECE_LEVELS[piece] + rng.uniform(-3, 3)) / 20) / hit[OVERHEADS, : RATE // 10].std()
            stretch = parts[piece][:, start : start + hit.shape[1]]
            stretch += gain * hit[:, : stretch.shape[1]]
    return parts


def _pieces_at(count: int, kicks: Sequence[int], has_ride: bool) -> list[str]:
    """What is struck on a sixteenth note. Every fourth bar ends in a fill, and a crash follows it."""
    bar, step = divmod(count, 16)
    if bar % 4 == 3 and step >= 10:
        return ["snare"] if step < 12 else ["tom"]
    pieces = ["kick"] * (step in kicks) + ["snare"] * (step in (4, 12)) + ["crash"] * (count % 64 == 0)
    if step == 14 and bar % 2:
        return [*pieces, "open"]
    return pieces if step % 2 else [*pieces, "ride" if has_ride and bar % 8 >= 6 else "hihat"]


def _total(beat: dict[str, Tensor]) -> Tensor:
    return torch.stack(list(beat.values())).sum(0)
