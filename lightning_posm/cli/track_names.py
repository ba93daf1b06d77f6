"""What the tracks of a take are called, and what those names or their sound say that they are on."""

import logging
from collections.abc import Sequence
from pathlib import Path

from lightning_posm import audio, names
from lightning_posm.audio import naming
from lightning_posm.errors import InputError
from lightning_posm.recording import Recording
from lightning_posm.separator.track_detection import instruments_of
from lightning_posm.weights import storage

log = logging.getLogger(__name__)


def known_sources(model: Path | None) -> list[str]:
    """The names that `--model` has networks for. By default, those of both bundled models."""
    return storage.sources_of(storage.resolve(model, [])) + ([] if model else [names.SPEECH])


def own_names(recording: audio.MicrophoneFiles) -> list[str]:
    """For each channel: its file's name, or the recorder's name for it. A single file's tracks may have none."""
    found = []
    for file in recording.devices:
        for number, track in enumerate(file.track_names, 1):
            numbered = f"{naming.name_of(file.path)}-{number}" if len(recording.devices) > 1 else ""
            found.append(naming.name_of(file.path) if file.n_channels == 1 else naming.as_file_name(track) or numbered)
    return found


def recognised(
    recording: audio.MicrophoneFiles, session: Recording, channels: Sequence[int], known: Sequence[str]
) -> list[str | None]:
    """For each of `channels`: a name of its own that says what it is on, or else what it sounds like in `session`."""
    telling, labels = _telling_names(recording, known), own_names(recording)
    tracks = {channel: telling[channel] for channel in channels}
    unnamed = [channel for channel in channels if not tracks[channel]]
    if unnamed:
        heard = dict(zip(unnamed, instruments_of(session, unnamed, known, channels), strict=True))
        for channel, instrument in heard.items():
            is_one_of_many = instrument not in ("drums", "bass", None)  # a band has one kit, on many microphones
            tracks[channel] = f"{instrument}-{channel + 1}" if is_one_of_many else instrument
        told = ", ".join(f"{labels[n] or f'channel {n}'} ({each or 'unclear'})" for n, each in heard.items())
        log.warning("Went by the sound where a name says nothing: %s. If that is wrong, give --tracks.", told)
    return list(tracks.values())


def called(name: str, labels: Sequence[str], tracks: Sequence[str | None]) -> list[int]:
    """The tracks that a name in --keep means: by their own names, by words of those, or by what they are on."""
    words = set(names.words_of(name))
    instruments = [names.instrument(track or "", names.ALIASES.values()) for track in tracks]
    for found in (
        [n for n, label in enumerate(labels) if name.casefold() in (label.casefold(), tracks[n])],
        [n for n, label in enumerate(labels) if Path(name).stem.casefold() == label.casefold()],
        [n for n, label in enumerate(labels) if words and words <= set(names.words_of(label))],
        [n for n, instrument in enumerate(instruments) if instrument == name.lower()],
    ):
        if found:
            return found
    raise InputError(f"--keep {name}: no such track. Choose from {', '.join(labels):.300}.")


def _telling_names(recording: audio.MicrophoneFiles, known: Sequence[str]) -> list[str | None]:
    """A mono file's own name comes before the recorder's. The name of a whole take's one file is on no track."""
    is_whole_take = len(recording.devices) == 1 and recording.n_channels > 2
    found = []
    for file in recording.devices:
        for track in file.track_names:
            of_file = "" if is_whole_take else naming.name_of(file.path)
            offered = (of_file, track) if file.n_channels == 1 else (track, of_file)
            candidates = [" ".join(names.words_of(name))[: names.LONGEST].strip() for name in offered]
            read = zip(candidates, names.read_tracks(candidates, known), strict=True)
            found.append(next((name for name, each in read if each.instrument or each.is_room), None))
    return found
