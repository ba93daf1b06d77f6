"""Config files as people save them."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from lightning_posm.errors import require
from lightning_posm.text import read_text, read_yaml

log = logging.getLogger(__name__)

_PATH_KEY = r"(^|[._])(root|roots|rirs|dir|path|dirpath|weights|partners|kits|recordings|solos\..*)$"
# LightningCLI has these at the top, and our modules take them as arguments.
_OF_THE_MODEL = ("optimizer", "lr_scheduler")


def with_plain_configs(args: list[str], scratch: Path) -> list[str]:
    """`args`, with each config file checked, and replaced by a copy that the parser can read in any locale."""
    args = [part for arg in args for part in (arg.split("=", 1) if arg.startswith("--config=") else [arg])]
    args = [re.sub(rf"^--(?=({'|'.join(_OF_THE_MODEL)})([.=]|$))", "--model.", arg) for arg in args]
    args = ["--model.trust_code=true" if arg == "--trust-code" else arg for arg in args]
    for index in range(1, len(args)):
        if args[index - 1] in ("--config", "-c"):
            path = Path(args[index] if not args[index].startswith("~") else _expanded(args[index]))
            require(path.is_file(), f"{path}: no such config file. Check the path.")
            settings = read_yaml(path)
            for key, first, last in _repeated_keys(yaml.compose(read_text(path), yaml.SafeLoader), set()):
                log.warning(
                    "%s: %s is written twice, on lines %d and %d. Only the last counts.", path, key, first, last
                )
            at_the_top = {key: settings.pop(key) for key in _OF_THE_MODEL if key in settings}
            if at_the_top and isinstance(model := settings.setdefault("model", {}), dict):
                model.setdefault("init_args", {}).update(at_the_top)
            args[index] = str(path)
            if at_the_top or not path.read_bytes().isascii():
                args[index] = str(scratch / f"{index}.yaml")
                Path(args[index]).write_text(_dumped(settings), encoding="ascii")
    return args


def _dumped(settings: dict[str, Any]) -> str:
    """YAML in ASCII, with every text in quotes, so that it can't be read as anything else."""
    dumper = type("Quoting", (yaml.SafeDumper,), {})
    yaml.add_representer(str, lambda out, text: out.represent_scalar("tag:yaml.org,2002:str", text, '"'), dumper)
    return yaml.dump(settings, Dumper=dumper, sort_keys=False)


def expand_home(value: Any, key: str = "") -> Any:
    """A parsed config, with `~` expanded in every path."""
    if isinstance(value, str | Path):
        return type(value)(_expanded(value)) if str(value).startswith("~") and re.search(_PATH_KEY, key) else value
    if isinstance(value, list):
        return [expand_home(item, key) for item in value]
    if hasattr(value, "items"):
        for name, item in list(value.items()):
            value[name] = expand_home(item, f"{key}.{name}" if key.endswith("solos") else str(name))
    return value


def _expanded(path: str | Path) -> Path:
    try:
        return Path(path).expanduser()
    except RuntimeError:  # ~name, where nobody has that name
        return Path(path)


def _repeated_keys(node: yaml.Node | None, seen: set[int]) -> Iterator[tuple[str, int, int]]:
    if id(node) in seen or not isinstance(node, yaml.CollectionNode):
        return
    seen.add(id(node))
    lines: dict[str, int] = {}
    for key, child in node.value if isinstance(node, yaml.MappingNode) else ((None, item) for item in node.value):
        if isinstance(key, yaml.ScalarNode) and key.value != "<<":
            if key.value in lines:
                yield key.value, lines[key.value], key.start_mark.line + 1
            lines[key.value] = key.start_mark.line + 1
        yield from _repeated_keys(child, seen)
