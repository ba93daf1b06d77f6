"""Recognising a corpus or a folder of solo recordings, and listing its tracks and splits."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from importlib.metadata import distribution
from pathlib import Path

import yaml
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_posm import audio, names
from lightning_posm.data.fixed_corpora import NOISE, Row, list_rows
from lightning_posm.data.origins import read_origins
from lightning_posm.errors import require

log = logging.getLogger(__name__)

SPLITS = ("train", "valid", "test")
STEM_MP4 = ".stem.mp4"
STEM_STREAMS = ("mixture", "drums", "bass", "other", "vocals")  # in the order of a .stem.mp4 file
# Stems that are sums of instruments, each with those that it leaves out.
SUMS = dict.fromkeys(("mixture", "mix", "linear_mixture"), ()) | dict.fromkeys(
    ("accompaniment", "instrumental", "no_vocals"), ("vocals",)
)
SPLIT_FOLDERS = {"train": ("train", "training"), "valid": ("valid", "validation", "val"), "test": ("test", "testing")}


@dataclass(frozen=True)
class Track:
    name: str
    split: str
    origin: str  # tracks of one origin sound alike, and share their weight in training
    stems: dict[str, Path]  # a file, or a folder of files that sound together
    mixture: Path | None = None  # a file that is named as the sum of all stems
    row: Row | None = None  # of a fixed mixture, whose files stand there and not in `stems`

    @property
    def sources(self) -> Collection[str]:
        return self.row.sources if self.row else self.stems


def list_tracks(
    root: Path, named: Collection[str] = (), hold_out: bool = True, unsplit: str | None = None
) -> list[Track]:
    """The tracks of MUSDB18, MUSDB18-HQ, DSD100, folders of stems, or a corpus of fixed mixtures.

    Args:
        named: Sources that the user asked for. They count as instruments, even if they are in `SUMS`.
        hold_out: Make a validation split where there is none.
        unsplit: The split of tracks that lie straight in `root`. By default, such a corpus is refused.
    """
    require(root.exists(), f"{root}: no such corpus folder or manifest. Check the path.")
    if rows := list_rows(root, named):
        tracks = [Track(row.name, row.split, "", {}, row=row) for row in rows]
        return _with_validation(tracks) if hold_out else tracks
    sources = _subfolder(root, ["sources"])
    if sources and (_subfolder(sources, ["dev"]) or _subfolder(sources, ["test"])):
        tracks = _dsd100(sources, named)
    elif _holds_instruments(root, named):
        tracks = _tracks_in(root, "train", named)
    else:
        tracks = [t for split in SPLITS for t in _tracks_in(_subfolder(root, SPLIT_FOLDERS[split]), split, named)]
        tracks = tracks or (_tracks_in(root, unsplit, named) if unsplit else [])
    require(
        tracks,
        f"{root} holds no tracks. Expected a known corpus, a manifest, or folders like train/<track>/vocals.wav.",
    )
    origins = read_origins(root / "tracks.csv", [track.name for track in tracks])
    tracks = [replace(track, origin=origins.get(track.name) or track.origin) for track in tracks]
    return _with_validation(tracks) if hold_out else tracks


def check_scorable(tracks: Iterable[Track], named: Collection[str]) -> None:
    """Refuse a noise file among stems that are put in rooms. It would be left out, or scored as if it were a player."""
    for track in tracks:
        for source, path in track.stems.items():
            require(
                source in named or not NOISE.fullmatch(source),
                f"{path}: only recordings that are used as images can have noise. Name it as a source, or remove it.",
            )


def overlap(first: str, second: str) -> bool:
    """Whether two sources hold the same instrument: they are one, or one is a sum that includes the other."""
    return first == second or any(
        one in SUMS and other not in SUMS[one] for one, other in ((first, second), (second, first))
    )


def files_of(stem: Path) -> list[Path]:
    return audio.list_audio(stem) if stem.is_dir() else [stem]


def decode(track: Track, source: str, sample_rate: int, mono: bool = True) -> Tensor:
    """One stem at `sample_rate`: (samples), or unless it is to be `mono`, (channels, samples)."""
    parts: list[Tensor] = []
    for path in files_of(track.stems[source]):
        is_stem_mp4 = path.name.endswith(STEM_MP4)
        file = audio.AudioFile(path, STEM_STREAMS.index(source) if is_stem_mp4 else 0)
        samples = file.read()
        require(
            not is_stem_mp4 or samples.shape[-1] > file.n_samples - file.sample_rate // 4,
            f"{path} is cut short: {source} ends at {samples.shape[-1] / file.sample_rate:.1f} s. Copy it again.",
        )
        parts.append(audio.resample(samples.mean(0) if mono else samples, file.sample_rate, sample_rate).t())
    lengths = [len(part) for part in parts]
    require(
        max(lengths) - min(lengths) <= sample_rate // 10,
        f"The files in {track.stems[source]} differ in length, so they aren't parts of one stem that sound together. "
        "Give each track a folder with a file for each source.",
    )
    return pad_sequence(parts).sum(1).t()


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*") if path.is_dir())


def _subfolder(folder: Path, words: Collection[str]) -> Path | None:
    """The one that has the earliest of these names, in any letter case."""
    return next((path for word in words for path in _subfolders(folder)[::-1] if path.name.lower() == word), None)


def _is_instrument(name: str, named: Collection[str]) -> bool:
    return name.lower() in (*named, *names.ALIASES.values(), names.OTHER)


def _holds_instruments(folder: Path, named: Collection[str]) -> bool:
    """Whether there is a folder of songs for each instrument here, rather than one of instruments for each song."""
    found = [audio.list_audio(path) for path in _subfolders(folder) if _is_instrument(path.name, named)]
    return any(found) and not any(_is_instrument(file.stem, named) for files in found for file in files)


def _tracks_in(folder: Path | None, split: str, named: Collection[str]) -> list[Track]:
    if folder is None:
        return []
    found: dict[str, dict[str, Path]] = defaultdict(dict)
    mixtures: dict[str, Path] = {}

    def add(track: str, source: str, path: Path) -> None:
        require(source.lower() not in found[track], f"{path.parent} has two files for {path.stem}. Keep one.")
        if source.lower() in named or source.lower() not in SUMS:
            found[track][source.lower()] = path
        elif source.lower() in ("mixture", "mix") and path.stem.lower() == source.lower():
            mixtures[track] = path

    by_instrument = _holds_instruments(folder, named)
    for path in sorted(folder.glob("[!.]*")):
        if path.name.endswith(STEM_MP4):
            for source in STEM_STREAMS:
                add(path.name.removesuffix(STEM_MP4), source, path)
        elif path.is_dir() and by_instrument:
            for file in audio.list_audio(path):
                add(file.stem, path.name, file)
        elif path.is_dir():
            for file in audio.list_audio(path):
                add(path.name, file.stem, file)
            if not found[path.name]:
                for part in filter(audio.list_audio, _subfolders(path)):
                    add(path.name, part.name, part)
    return [
        Track(name, split, _title(name).partition(" - ")[0], stems, mixtures.get(name))
        for name, stems in found.items()
        if stems
    ]


def _title(name: str) -> str:
    """`Artist - Title`, without the number that DSD100 puts first."""
    number, _, rest = name.partition(" - ")
    return rest if number.isdigit() and " - " in rest else name


def _dsd100(sources: Path, named: Collection[str]) -> list[Track]:
    """The paper's split: train on Dev, test on the first half of Test in alphabetical order, validate on the rest."""
    held_out = _tracks_in(_subfolder(sources, ["test"]), "test", named)
    held_out.sort(key=lambda track: _title(track.name).casefold())
    half = (len(held_out) + 1) // 2
    valid = [replace(track, split="valid") for track in held_out[half:]]
    return _tracks_in(_subfolder(sources, ["dev"]), "train", named) + valid + held_out[:half]


def _with_validation(tracks: list[Track]) -> list[Track]:
    """Where there is no valid folder, take MUSDB18's official validation tracks, or else every tenth."""
    train = [track for track in tracks if track.split == "train"]
    if not train or any(track.split == "valid" for track in tracks):
        return tracks
    # Read, not imported: `import musdb` needs ffmpeg, which MUSDB18-HQ doesn't.
    setup = Path(str(distribution("musdb").locate_file("musdb/configs/mus.yaml")))
    official = yaml.safe_load(setup.read_text(encoding="utf-8"))["validation_tracks"]
    chosen = [track for track in train if track.name in official]
    require(
        len(train) > 1,
        f"{train[0].name} is the only training track, so none can be held out. Add a valid folder, or more tracks.",
    )
    if not 0 < len(chosen) < len(train):
        chosen = train[::-10]
        log.warning("The corpus has no valid folder: holding out %d training tracks instead.", len(chosen))
    held_out = set(map(id, chosen))
    return [replace(track, split="valid") if id(track) in held_out else track for track in tracks]


def list_solos(name: str, folder: Path) -> list[Track]:
    """Every audio file under `folder`, or only those that are called `name` if there are any.

    Files under a valid or a test folder keep that split. Without a valid folder, every tenth file validates.
    """
    require(folder.is_dir(), f"{folder}: no such folder of solo recordings. Check the path.")
    folders = [folder, *sorted(path for path in folder.rglob("[!.]*") if path.is_dir())]
    paths = [path for each in folders for path in audio.list_audio(each)]
    paths = [path for path in paths if path.stem.lower() == name] or paths
    require(paths, f"{folder} holds no audio files. Put recordings of {name} alone there.")
    tracks = []
    for path in paths:
        relative = path.relative_to(folder)
        split = next((key for key, words in SPLIT_FOLDERS.items() if relative.parts[0].lower() in words), "train")
        title = f"{name} - {' '.join(relative.with_suffix('').parts)}"
        tracks.append(Track(title, split, origin=f"{name} solos", stems={name: path}))
    if any(track.split == "valid" for track in tracks):
        return tracks
    train = [track for track in tracks if track.split == "train"]
    require(len(train) > 1, f"{folder} has too few files to hold one out for validation. Give two or more.")
    return [replace(track, split="valid") if track in train[::-10] else track for track in tracks]
