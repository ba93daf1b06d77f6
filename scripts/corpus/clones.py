"""Reading the recordings that a list names out of git clones and unpacked Debian packages, by performer."""

import csv
import hashlib
import io
import re
import subprocess
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

RATE = 44100
# In the paths of these repositories, the first group that matches is the performer, the instrument or the kit.
PERFORMERS = {
    "music-source-separation": r"Wavfile/([^_]+)_",
    "ravdess_song": r"(Actor_\d+)",
    "RAVDESS-emotions-speech-audio-only": r"(Actor_\d+)",
    "PESnQ_APSIPA2017": r"([^/]+)/[^/]+$",
    "turkish-makam-acapella-sections-dataset": r"^([^/]+)/",
    "VoicePerception": r"audio/([fm]\d)",
    "ENST-drums-dataset": r"/?(drummer_\d)",
    "philharmonia-samples": r"audio/([^/]+)/",
    "PYTHON-NN-with-Philharmonia-Orchestra-datasets": r"^([^/]+)/",
    "bach-violin-dataset": r"audio/([^/]+)/",
    "sampled": r"DRUMS/([a-z]+)",
    "hydrogen-drumkits": r"drumkits/([^/]+)/",
    "karoryfer.pastabass": r"samples/([^/]+)/",
    "GregSullivan.E-Pianos": r"^([^/]+)/",
    "MTG.SoloSax": r"Samples/([a-z]+)_",
    "fillets-ng-data-cs": r"-([mv])-[^/]*$",
    "fillets-ng-data-nl": r"-([mv])-[^/]*$",
}
RIGHT_CHANNEL_ONLY = "music-source-separation"  # The left channel of MIR-1K is a backing track.
# ENST's songs hold their accompaniment at a third of its level, or in these takes of drummer 1 at so many dB.
ACCOMPANIMENT_DB = {125: -12, 127: -12, 129: -6, 131: -9, 135: -9, 137: -9, 139: -9, 141: -3}


class Entry(NamedTuple):
    """A row of the list."""

    source: str  # owner/name of a repository, or deb:package
    commit: str
    pattern: str
    instrument: str
    rate: str

    @property
    def name(self) -> str:
        return re.split("[/:]", self.source)[-1]

    @property
    def top_hertz(self) -> int:
        return 1000 * int(re.findall(r"to (\d+) kHz", self.rate)[0])


def read_list(path: Path) -> list[Entry]:
    with path.open(encoding="utf-8", newline="") as file:
        return [Entry(*(row[name] for name in Entry._fields)) for row in csv.DictReader(file)]


def folder_of(entry: Entry, clones: Path) -> Path:
    return clones / entry.source.removeprefix("deb:").replace("/", "+")


def recordings(entry: Entry, clones: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Each file's path and its audio (samples, channels) at `RATE`, without missing, empty and repeated files."""
    paths, content = _files(entry, folder_of(entry, clones))
    seen = set()
    for path in sorted(filter(re.compile(entry.pattern).search, paths)):
        data = content(path)
        if (digest := hashlib.sha256(data).digest()) in seen or (samples := _decoded(data)) is None:
            continue
        seen.add(digest)
        if entry.name == RIGHT_CHANNEL_ONLY:
            samples = samples[:, 1:]
        if entry.instrument == "drums-mixed":
            samples = _without_accompaniment(path, samples, _decoded(content(path.replace(".wav", "_acc.wav"))))
        if samples is not None:
            yield path, samples


def by_performer(entry: Entry, clones: Path) -> dict[str, dict[str, np.ndarray]]:
    """Mono recordings by their paths, under names such as `ravdess_song - actor_01`."""
    found: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for path, samples in recordings(entry, clones):
        performer = re.findall(PERFORMERS[entry.name], path)[0].lower() if entry.name in PERFORMERS else "all"
        found[f"{entry.name} - {performer}"][path] = samples.mean(1) - samples.mean()
    return found


def _files(entry: Entry, folder: Path) -> tuple[list[str], Callable[[str], bytes]]:
    """The paths of a clone at the entry's commit or of a package, and a function that reads one."""
    if entry.source.startswith("deb:"):
        paths = [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]
        return paths, lambda path: (folder / path).read_bytes()

    def git(*arguments: str, check: bool = False) -> bytes:
        return subprocess.run(["git", "-C", folder, *arguments], capture_output=True, check=check).stdout

    paths = git("ls-tree", "-rz", "--name-only", entry.commit, check=True).decode().split("\0")
    return paths, lambda path: git("cat-file", "blob", f"{entry.commit}:{path}")


def _decoded(data: bytes) -> np.ndarray | None:
    try:
        samples, rate = soundfile.read(io.BytesIO(data), dtype="float32", always_2d=True)
    except soundfile.LibsndfileError:
        return None
    return soxr.resample(samples, rate, RATE) if samples.any() else None


def _without_accompaniment(path: str, mixed: np.ndarray, accompaniment: np.ndarray | None) -> np.ndarray | None:
    if accompaniment is None:
        return None
    drummer, take = map(int, re.findall(r"drummer_(\d)_(\d+)", path)[0])
    gain = 10 ** (ACCOMPANIMENT_DB[take] / 20) if drummer == 1 else 1 / 3
    length = min(len(mixed), len(accompaniment))
    drums = mixed[:length] - gain * accompaniment[:length]
    return drums if drums.std() > 0.03 * mixed.std() else None  # If the drummer rests, only rounding errors remain.
