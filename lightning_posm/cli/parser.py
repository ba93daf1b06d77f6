"""The arguments of every command but the four that LightningCLI parses."""

import argparse
from pathlib import Path
from typing import NoReturn

TRAINING_COMMANDS = {
    "fit": "train the networks",
    "validate": "score a checkpoint on the validation split",
    "test": "score a checkpoint on the test split",
    "predict": "write a checkpoint's stems for the test split",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="lightning-posm", description="Named stems from a recording made with several microphones.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, out: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        sub.add_argument("--out", type=_path, required=True, metavar="DIR", help=out)
        sub.add_argument("--overwrite", action="store_true", help="replace files that are already there")
        return sub

    def add_model(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("--model", type=_path, metavar="FOLDER", help="exported networks (default: the bundled ones)")

    separate = command("separate", "turn recordings into stems", "write DIR/<file name>/<source>.wav")
    separate.add_argument(
        "files", type=_path, nargs="+", metavar="FILE", help="audio or video files, or folders of them"
    )
    separate.add_argument(
        "--sources", type=_names, help="what plays, such as vocals,guitar,rest (default: the recorder's track names)"
    )
    separate.add_argument("--method", choices=("posm", "idlma", "ilrma"), default="posm", help="(default: posm)")
    add_model(separate)
    separate.add_argument("--channels", type=_channels, help="use only these, counted from 0, such as 0,2")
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
    for sub in (separate, debleed):
        formats = "wav", "wav24", "wav16", "flac", "flac16"
        sub.add_argument("--format", choices=formats, default="wav", help="(default: float wav)")
        sub.add_argument("--device", default="cpu", help="such as cuda (default: cpu)")

    add_model(command("demo", "mix and separate a clip of real music", "write the mixture and the stems here"))

    export = command("export", "turn a checkpoint into a model for --model", "write DIR/<source>.safetensors")
    export.add_argument("checkpoint", type=_path, metavar="CHECKPOINT")

    evaluate = command("evaluate", "run the paper's experiment", "write tables and a report here, or resume from them")
    evaluate.add_argument("--data", type=_path, required=True, metavar="DIR", help="the corpus")
    evaluate.add_argument("--rirs", type=_path, metavar="DIR", help="room responses (default: simulated rooms)")
    add_model(evaluate)
    evaluate.add_argument("--split", choices=("valid", "test"), default="test", help="(default: test)")
    evaluate.add_argument("--sources", type=_names, action="append", help="one mixture's; repeatable (default: pairs)")
    evaluate.add_argument("--mics", type=int, metavar="N", help="microphones (default: one for each source)")
    evaluate.add_argument(
        "--methods",
        type=_names,
        default=["paper", "default"],
        help="of paper (ilrma, idlma and posm), posm-listing, related (Student's t, AuxIVA and IP2), default, "
        "default-idlma, blind, ablation (default: paper,default)",
    )
    evaluate.add_argument("--alphas", type=_numbers, default=[5e-1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5], help="posm's sweep")
    evaluate.add_argument("--seeds", type=int, default=1, metavar="N", help="random starts of the NMF (default: 1)")

    for name, summary in TRAINING_COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser() if text.startswith("~/") else Path(text)  # a shell leaves --out=~/x as it is


def _names(text: str) -> list[str]:
    return [name.strip().lower() for name in text.split(",")]


def _channels(text: str) -> list[int]:
    if not all(part.isdecimal() for part in _names(text)):
        raise argparse.ArgumentTypeError(f"expected channel numbers such as 0,2, not {text!r}")
    return [int(part) for part in _names(text)]


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in _names(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers such as 0.5,1e-3, not {text!r}") from None
