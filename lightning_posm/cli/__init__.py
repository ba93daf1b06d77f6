"""The command line: arguments in, one call out. Nothing heavy is imported until a command runs."""

import gc
import logging
import signal
import sys
from importlib import import_module
from types import ModuleType

from lightning_posm.cli.parser import TRAINING_COMMANDS, build_parser
from lightning_posm.errors import InputError
from lightning_posm.files import ENDING_SIGNALS
from lightning_posm.text import printable


class _PrintableFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


def main(args: list[str]) -> int:
    """Run a command, and return its exit status."""
    notices = logging.StreamHandler()
    notices.setFormatter(_PrintableFormatter())
    logging.getLogger("lightning_posm").addHandler(notices)
    try:
        if args and args[0] in TRAINING_COMMANDS:
            _command("train").main(args)
            return 0
        options = build_parser().parse_args(args)
        options.arguments = args
        return int(_command(options.command).main(options) or 0)
    except (InputError, OSError) as error:
        print(printable(f"error: {error}"), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    finally:
        logging.getLogger("lightning_posm").removeHandler(notices)


def _command(name: str) -> ModuleType:
    """Importing torch makes many objects that stay. Searching them for garbage takes half a second of a command."""
    if "torch" in sys.modules:
        return import_module(f"lightning_posm.cli.{name}")
    gc.disable()
    try:
        return import_module(f"lightning_posm.cli.{name}")
    finally:
        gc.freeze()
        gc.enable()


def run() -> None:
    """The entry point of both `lightning` and `lightning-posm`."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]  # names in any script
    for number in ENDING_SIGNALS:  # so that partial files are removed. Ctrl-C, and what nohup ignores, stay as they are
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda received, _: sys.exit(128 + received))
    sys.exit(main(sys.argv[1:]))
