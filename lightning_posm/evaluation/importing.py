"""Building what a user names on the command line. Like a config, this runs their code."""

from importlib import import_module
from pathlib import Path
from typing import Any

import yaml

from lightning_posm.errors import InputError, require


def instantiate(path: str) -> tuple[str, Any]:
    """A label and an object, from the path of a class or a function, or a YAML file with `class_path`."""
    if not path.lower().endswith((".yaml", ".yml")):
        return path.rpartition(".")[2], _built({"class_path": path})
    file = Path(path).expanduser()
    require(file.is_file(), f"{path}: no such file. Check the path.")
    try:
        description = yaml.safe_load(file.read_bytes())
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not YAML: {' '.join(str(error).split())[:300]}") from error
    require(isinstance(description, dict) and "class_path" in description, f"{path} needs a class_path.")
    return file.stem, _built(description)


def _built(value: Any) -> Any:
    """`value`, with each dict in it that has a `class_path` replaced by its object."""
    if isinstance(value, list):
        return [_built(item) for item in value]
    if not (isinstance(value, dict) and "class_path" in value):
        return value
    module, _, name = str(value["class_path"]).rpartition(".")
    try:
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Can't import {value['class_path']} ({error}). Put it on PYTHONPATH.") from error
    if not isinstance(found, type):
        return found
    try:
        return found(**{key: _built(item) for key, item in (value.get("init_args") or {}).items()})
    except TypeError as error:
        raise InputError(f"Can't build {value['class_path']} ({error}). Give its init_args in a YAML file.") from error
