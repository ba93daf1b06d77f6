"""What the tracks of a take are called, and what those names or their sound say that they are on."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from lightning_posm import names
from lightning_posm.audio import naming
from lightning_posm.errors import InputError
from lightning_posm.networks.naming import SAMPLE_RATE as NAMING_RATE
from lightning_posm.recording import Recording, Waveform, decimation
from lightning_posm.separator import detection
from lightning_posm.separator.bleed_remover import BleedRemover, tracks_called
from lightning_posm.waveforms import resample
from lightning_posm.weights import storage


def sources_named_in(
    recording: Recording, channels: Sequence[int] | None, known: Collection[str]
) -> tuple[list[str], Recording]:
    """The sources that the recorder's track names stand for, if those are two or more, and the take with a notice."""
    tracks = [name for n, name in enumerate(recording.track_names) if name and n in (channels or [n])]
    sources = names.of_tracks(tracks, known)
    if len(sources) < 2:
        return [], recording
    return sources, _noted(recording, f"Took the sources from the track names {tracks!r:.200}: {', '.join(sources)}.")


def labels_of(session: Recording) -> list[str]:
    """For each channel: its file's name, or the recorder's name for it. A single file's tracks may have none."""
    labels = []
    for file in (device.file for device in session.placed if device.file):
        own = naming.name_of(file.path)
        for number, track in enumerate(file.track_names, 1):
            numbered = f"{own}-{number}" if len(session.placed) > 1 else ""
            labels.append(own if file.n_channels == 1 else naming.as_file_name(track) or numbered)
    return labels


def tracks_of(
    session: Recording,
    channels: Sequence[int],
    model: str | Path | storage.Model | None,
    trust_code: bool = False,
    known: Collection[str] = (),
) -> tuple[list[str | None], Recording]:
    """What each of `channels` is on, by its name or else by its sound, and the session with any notice about that.

    Args:
        known: The instruments that a name may mean. By default, the model's.
    """
    telling, labels = _telling_names(session, known or storage.known_names(model)), labels_of(session)
    tracks = {channel: telling[channel] for channel in channels}
    unnamed = [channel for channel in channels if not tracks[channel] or tracks[channel] in names.FIRST_NAMES]
    if not unnamed:
        return list(tracks.values()), session
    loaded = storage.choose_model(model, [], trust_code)

    def clean(first_guess: list[str | None]) -> tuple[Iterable[Tensor], int] | None:
        try:
            return _cleaned_excerpt(session, channels, BleedRemover.pretrained(first_guess, loaded)), NAMING_RATE
        except InputError:  # What can't be cleaned is judged as it is, and is refused later with the cause.
            return None

    heard = dict(zip(unnamed, detection.instruments_of_tracks(session, channels, unnamed, loaded, clean), strict=True))
    heard = {
        channel: each for channel, each in heard.items() if not tracks[channel] or each in (names.SPEECH, names.VOCALS)
    }
    if not heard:
        return list(tracks.values()), session
    for channel, instrument in heard.items():
        is_one_of_many = instrument not in ("drums", "bass", None)  # a band has one kit, on many microphones
        tracks[channel] = f"{instrument}-{channel + 1}" if is_one_of_many else instrument
    told = ", ".join(f"{labels[n] or f'channel {n}'} ({each or 'unclear'})" for n, each in heard.items())
    how = "Went by the sound" if storage.estimator_of(loaded) else "This model can't tell what plays"
    return list(tracks.values()), _noted(
        session, f"{how} where a name says nothing: {told}. If that is wrong, give --tracks."
    )


def called(name: str, labels: Sequence[str], tracks: Sequence[str | None]) -> list[int]:
    """The tracks that a name in --keep means: by their labels, by what they are on, or by a word of their labels."""
    spellings, words = (name.casefold(), Path(name).stem.casefold()), set(names.words_of(name))
    found = {n for n, label in enumerate(labels) if label.casefold() in spellings}
    found |= set(tracks_called(name, [track or "" for track in tracks]))
    found = found or {n for n, label in enumerate(labels) if words and words <= set(names.words_of(label))}
    if not found:
        raise InputError(f"--keep {name}: no such track. Choose from {', '.join(labels):.300}.")
    return sorted(found)


def _telling_names(session: Recording, known: Collection[str]) -> list[str | None]:
    """A mono file's own name comes before the recorder's. The name of a whole take's one file is on no track."""
    files = [device.file for device in session.placed if device.file]
    is_whole_take = len(files) == 1 and session.n_channels > 2
    of_files = [""] if is_whole_take else names.without_title([naming.name_of(file.path) for file in files])
    of_tracks, found = iter(names.without_title(session.track_names)), []
    for file, of_file in zip(files, of_files, strict=True):
        for _ in range(file.n_channels):
            offered = [of_file, next(of_tracks)] if file.n_channels == 1 else [next(of_tracks), of_file]
            read = zip(offered, names.read_tracks(offered, known), strict=True)
            found.append(next((name for name, each in read if each.instrument or not each.has_a_player), None))
    return found


def _cleaned_excerpt(session: Recording, channels: Sequence[int], remover: BleedRemover) -> Iterable[Tensor]:
    remover.checks_quality = remover.follows_moves = False
    whole = remover.survey(session, channels)
    whole = decimation.decimated(whole, decimation.factor_for(len(channels), session.sample_rate))
    excerpt = whole.excerpt(detection.LISTENING_SECONDS).nan_to_num(0, 0, 0)
    surveyed = remover.survey(Waveform(resample(excerpt, whole.recording.sample_rate, NAMING_RATE), NAMING_RATE))
    return remover.stream(replace(surveyed, notices=()))


def _noted(recording: Recording, notice: str) -> Recording:
    return replace(recording, notices=(*recording.notices, notice))
