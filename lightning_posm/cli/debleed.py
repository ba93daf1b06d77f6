"""`lightning-posm debleed`."""

from argparse import Namespace

from lightning_posm import files, names
from lightning_posm.audio import naming
from lightning_posm.cli import takes
from lightning_posm.cli.memory import keep_freed_memory
from lightning_posm.errors import require
from lightning_posm.recording import Recording, clocks
from lightning_posm.separator import BleedRemover, debleed_take, track_names
from lightning_posm.text import printable


def main(options: Namespace) -> None:
    keep_freed_memory()
    device, paths = takes.device(options.device), takes.listed(options.files)
    recording = Recording.open(paths, every_stream=True)
    chosen = options.channels or list(range(recording.n_channels))
    recording.check_limits(chosen)
    session = clocks.aligned(recording, chosen, is_session=True).trimmed(options.start, options.duration)
    if options.tracks:
        tracks = [name or None for name in options.tracks]
    else:
        tracks, session = track_names.tracks_of(session, chosen, options.model, options.trust_code)
    require(
        len(tracks) == len(chosen),
        f"--tracks has {len(tracks)} names for {len(chosen)} track(s). Give one for each, in order.",
    )
    own = track_names.labels_of(session)
    labels = naming.distinct([own[n] or name or names.REST for n, name in zip(chosen, tracks, strict=True)])
    remover = BleedRemover.pretrained(
        tracks,
        options.model,
        split_kit=options.split_kit,
        amount=options.amount,
        keep=[n for name in options.keep for n in track_names.called(name, labels, tracks)],
        trust_code=options.trust_code,
    ).to(device)
    remover.tracks = labels
    _say_who_plays(remover)
    with takes.progress(options.out.name) as progress:
        written, removed = debleed_take(
            remover,
            session,
            files.Destination(options.out, options.overwrite, paths),
            channels=chosen,
            same_files=options.same_files,
            file_format=options.format,
            report=options.report,
            labels=options.labels,
            progress=progress,
        )
    takes.say_written(options.out, written, options.report)
    for name, words in zip(labels, removed, strict=True):
        print(printable(f"  {name}: {words}"))


def _say_who_plays(remover: BleedRemover) -> None:
    players = dict.fromkeys(role.player for role in remover.roles if role.is_used)
    numbers = {player: number for number, player in enumerate(players, 1)}
    for name, role, amount in zip(remover.tracks, remover.roles, remover.amounts, strict=True):
        what = "the whole kit" if role.keeps_the_kit else role.drum or role.instrument or "no name"
        who = f"{what}, player {numbers[role.player]}" if role.player in numbers else "a room microphone or a mix"
        print(printable(f"{name}: {who}{'' if amount else ', left as it is'}"))
