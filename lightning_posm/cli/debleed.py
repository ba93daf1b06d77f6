"""`lightning-posm debleed`."""

import logging
from argparse import Namespace
from pathlib import Path

import torch

from lightning_posm import audio, files
from lightning_posm.audio.writing import FORMATS
from lightning_posm.cli import takes
from lightning_posm.errors import require
from lightning_posm.networks import names, storage
from lightning_posm.progress import progress_bar
from lightning_posm.separator import BleedRemover

log = logging.getLogger(__name__)

SAY_WHAT_PLAYS = "Say what each microphone is on, such as --tracks vocals,drums,drums,rest."


@torch.inference_mode()
def main(options: Namespace) -> None:
    device, paths, kind = takes.device(options.device), takes.listed(options.files), FORMATS[options.format]
    recording = takes.read(paths)
    own_names = _own_names(recording)
    tracks = [name or None for name in options.tracks] if options.tracks else _recognised(own_names, options.model)
    require(
        len(tracks) == recording.n_channels,
        f"--tracks has {len(tracks)} names for {recording.n_channels} track(s). Give one for each, in order.",
    )
    remover = BleedRemover.pretrained(tracks, options.model).to(device)
    remover.tracks = takes.distinct([own or typed for own, typed in zip(own_names, remover.tracks, strict=True)])
    out = files.Destination(options.out, options.overwrite, paths)
    out.check(f"{name}{kind.suffix}" for name in remover.tracks)
    with progress_bar(options.out.name) as progress:
        takes.write(out, remover.tracks, remover.stream(recording, progress=progress), recording, kind)


def _own_names(recording: audio.MicrophoneFiles) -> list[str]:
    """A track's file's name, or the recorder's name for it. A single file's tracks may have none."""
    found = []
    for file in recording.devices:
        for number, track in enumerate(file.track_names, 1):
            numbered = f"{takes.name_of(file.path)}-{number}" if len(recording.devices) > 1 else ""
            found.append(takes.name_of(file.path) if file.n_channels == 1 else takes.as_file_name(track) or numbered)
    return found


def _recognised(own_names: list[str], model: Path | None) -> list[str | None]:
    """The names that speak of an instrument, and None for the others."""
    known = storage.sources_of(model or storage.BUNDLED)
    tracks = [name if names.instrument(name, known) else None for name in map(names.of_track, own_names)]
    require(any(tracks), f"The tracks have no names of instruments. {SAY_WHAT_PLAYS}")
    told = [f"{own} ({names.instrument(names.of_track(own), known) or 'no name'})" for own in own_names]
    log.warning("Took the players from the track names: %s.", ", ".join(told))
    return tracks
