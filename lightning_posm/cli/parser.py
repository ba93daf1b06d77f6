"""The arguments of every command but the four that LightningCLI parses."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from lightning_posm import __version__
from lightning_posm.text import printable

TRAINING_COMMANDS = {
    "fit": "train the networks",
    "validate": "score a checkpoint on the validation split",
    "test": "score a checkpoint on the test split",
    "predict": "write a checkpoint's stems for the test split, or for a folder of recordings",
}
MODEL_HELP = (
    "exported networks, a checkpoint, owner/name on the Hugging Face hub, or hdemucs (default: the bundled networks)"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {printable(message)}. See `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="lightning-posm", description="Named stems from a recording made with several microphones.")
    parser.add_argument("--version", action="version", version=f"lightning-posm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, out: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        sub.add_argument("--out", type=_path, required=True, metavar="DIR", help=out)
        sub.add_argument("--overwrite", action="store_true", help="replace our earlier results")
        return sub

    def add_model(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("--model", type=_model, metavar="FOLDER", help=MODEL_HELP)

    separate = command("separate", "turn recordings into stems", "write DIR/<file name>/<source>.wav")
    separate.add_argument(
        "files", type=_path, nargs="+", metavar="FILE", help="audio or video files, or folders of them"
    )
    separate.add_argument(
        "--sources",
        type=_names,
        help="what plays, such as vocals,guitar,rest or speech,speech (default: by track names, or by the sound)",
    )
    separate.add_argument("--method", choices=("posm", "idlma", "ilrma"), default="posm", help="(default: posm)")
    add_model(separate)
    separate.add_argument(
        "--minus", type=str.lower, metavar="NAME", help="write only that player, and the recording without them"
    )
    separate.add_argument("--ref-mic", type=int, metavar="N", help="channel that the stems sum to (default: the first)")
    separate.add_argument("--images", action="store_true", help="write each stem as every microphone heard it")
    separate.add_argument("--together", action="store_true", help="the files are the microphones of one recording")

    debleed = command("debleed", "remove the bleed from a take's close microphones", "write DIR/<track>.wav")
    debleed.add_argument("files", type=_path, nargs="+", metavar="FILE", help="the take's tracks, or a folder of them")
    debleed.add_argument(
        "--tracks",
        type=_names,
        help="what each microphone is on, such as vocals,drums,drums,rest (default: from the tracks' own names)",
    )
    add_model(debleed)
    debleed.add_argument(
        "--split-kit", action="store_true", help="also clean each drum's microphone of the other drums"
    )
    debleed.add_argument(
        "--same-files", action="store_true", help="write a drop-in copy of each input, in its own format"
    )
    debleed.add_argument(
        "--amount", type=_share, default=1.0, help="share of the bleed to remove, from 0 to 1 (default: 1)"
    )
    debleed.add_argument("--keep", type=_listed, default=[], metavar="NAME,...", help="tracks to leave unchanged")
    for sub in (separate, debleed):
        sub.add_argument("--channels", type=_channels, help="use only these, counted from 0, such as 0,2")
        sub.add_argument("--start", type=_seconds, default=0.0, metavar="S", help="begin at this second, or at M:SS")
        sub.add_argument("--duration", type=_duration, metavar="S", help="take only so many seconds")
        sub.add_argument("--report", action="store_true", help="also write report.html, to hear and see what changed")
        sub.add_argument("--labels", action="store_true", help="also write who sounded when, as RTTM and for Audacity")
        formats = "wav", "wav24", "wav16", "flac", "flac16"
        sub.add_argument("--format", choices=formats, help="(default: float wav, or with --same-files each file's own)")
        sub.add_argument("--device", default="cpu", help="such as cuda (default: cpu)")

    add_model(command("demo", "mix and separate a clip of real music", "write the mixture and the stems here"))

    export = command("export", "turn a checkpoint into a model for --model", "write DIR/<source>.safetensors")
    export.add_argument("checkpoint", type=_path, metavar="CHECKPOINT")

    evaluate = command(
        "evaluate",
        "score and compare methods on mixtures with known sources",
        "write tables and a report here, or resume from them",
    )
    evaluate.add_argument("--data", type=_path, required=True, metavar="PATH", help="a corpus, or a manifest")
    evaluate.add_argument("--rirs", type=_path, metavar="DIR", help="room responses (default: simulated rooms)")
    evaluate.add_argument(
        "--images", action="store_true", help="the corpus has each source as all microphones heard it"
    )
    evaluate.add_argument(
        "--model", type=_model, action="append", default=[], metavar="FOLDER", help=f"{MODEL_HELP}; repeatable"
    )
    evaluate.add_argument(
        "--estimates",
        type=_named_folder,
        action="append",
        default=[],
        metavar="NAME=DIR",
        help="another program's stems; repeatable",
    )
    evaluate.add_argument("--split", choices=("valid", "test"), default="test", help="(default: test)")
    evaluate.add_argument("--sources", type=_names, action="append", help="one mixture's; repeatable (default: pairs)")
    evaluate.add_argument("--mics", type=int, metavar="N", help="microphones (default: one for each source)")
    evaluate.add_argument(
        "--methods",
        type=_listed,
        default=["paper", "default"],
        help="of paper (ilrma, idlma and posm), ilrma-listing, posm-listing, related (Student's t, AuxIVA and IP2), "
        "peers (ilrma-iss, ilrma-t-iss, ggd-ilrma and fastmnmf2), activity, default, default-idlma, blind, ablation, "
        "or your own as a class path or a YAML file, after paper: to run it in plain Algorithm 1 "
        "(default: paper,default)",
    )
    evaluate.add_argument("--alphas", type=_numbers, default=[5e-1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5], help="posm's sweep")
    evaluate.add_argument("--seeds", type=int, default=1, metavar="N", help="random starts of the NMF (default: 1)")
    evaluate.add_argument(
        "--sample-rate", type=_rate, metavar="HZ", help="of the simulated mixtures (default: the networks')"
    )
    evaluate.add_argument(
        "--metrics", type=_listed, default=[], help="more scores: pesq, stoi, or a torchmetrics class path or YAML file"
    )
    evaluate.add_argument("--save-stems", action="store_true", help="keep the estimates, in DIR/stems/<method>")
    evaluate.add_argument("--museval", action="store_true", help="also give museval's measures")
    evaluate.add_argument("--device", default="cpu", help="such as cuda (default: cpu)")

    for sub in commands.choices.values():
        sub.add_argument(
            "--trust-code",
            action="store_true",
            help="import the classes that a model's files name, which runs their code",
        )
    for name, summary in TRAINING_COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser() if text.startswith("~/") else Path(text)  # a shell leaves --out=~/x as it is


def _model(text: str) -> str:
    """It stays text, since ./owner/name is a folder and owner/name may be on the hub."""
    return str(_path(text)) if text.startswith("~") else text


def _names(text: str) -> list[str]:
    return _listed(text.lower())


def _listed(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _named_folder(text: str) -> tuple[str, Path]:
    name, _, folder = text.partition("=")
    if not (name.strip() and folder):
        raise argparse.ArgumentTypeError(f"expected a name and a folder such as demucs=estimates, not {text!r}")
    return name.strip(), _path(folder)


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number from 0 to 1, not {text!r}")


def _seconds(text: str) -> float:
    """Seconds, or minutes and hours too, as in 1:30."""
    with suppress(ValueError):
        parts = [float(part) for part in text.split(":")]
        if len(parts) <= 3 and all(0 <= part < 1e6 for part in parts):
            return sum(part * 60**n for n, part in enumerate(reversed(parts)))
    raise argparse.ArgumentTypeError(f"expected seconds such as 90 or 1:30, not {text!r}")


def _duration(text: str) -> float:
    if _seconds(text) < 1:
        raise argparse.ArgumentTypeError(f"expected 1 second or more, not {text!r}")
    return _seconds(text)


def _rate(text: str) -> int:
    if not (text.isdecimal() and 4000 <= int(text) <= 384_000):
        raise argparse.ArgumentTypeError(f"expected a rate from 4000 to 384000, not {text!r}")
    return int(text)


def _channels(text: str) -> list[int]:
    if not all(part.isdecimal() for part in _names(text)):
        raise argparse.ArgumentTypeError(f"expected channel numbers such as 0,2, not {text!r}")
    return [int(part) for part in _names(text)]


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in _names(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers such as 0.5,1e-3, not {text!r}") from None
