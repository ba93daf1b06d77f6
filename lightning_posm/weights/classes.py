"""Finding and building the class that a `class_path` names, for a user's config or for a file that isn't trusted."""

import importlib
import sys
from collections.abc import Callable
from typing import Any

from torch import nn

from lightning_posm.errors import InputError, require

# A file may name a module class that is defined in one of these, and they are imported on its behalf.
OPEN_PACKAGES = ("lightning_posm.networks", "lightning_posm.bss", "torch.nn")
# It may name no other class of these packages. We import them ourselves, and their classes open files or download.
CLOSED_PACKAGES = ("lightning_posm", "torch", "lightning", "torchmetrics")


def imported(path: str) -> Any:
    """The class or function that a user names, as in a config. Importing its module runs that module's code."""
    module, _, name = str(path).rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"Can't import {path} ({error}). Put it on PYTHONPATH.") from error


def module_class(path: str) -> type[nn.Module]:
    """Import a class, and refuse it unless it derives from `nn.Module`."""
    found = imported(path)
    require(isinstance(found, type) and issubclass(found, nn.Module), f"{path} is not a torch.nn.Module.")
    return found


def stored_class(path: str, origin: object, trust_code: bool) -> type[nn.Module]:
    """The class that the file `origin` names. Without `trust_code`, no module of a stranger is imported for it."""
    module, _, name = str(path).rpartition(".")
    if trust_code or _is_within(module, OPEN_PACKAGES):
        found = module_class(path)
    else:
        require(
            name in getattr(sys.modules.get(module), "__dict__", ()),
            f"{origin} needs the class {path:.100}, and importing its module would run that code. If you trust it, "
            "give --trust-code, or trust_code=True in Python.",
        )
        found = module_class(path)
    is_closed = _is_within(found.__module__, CLOSED_PACKAGES) and not _is_within(found.__module__, OPEN_PACKAGES)
    require(not is_closed, f"{origin} names {path}, which is no network. Export it again.")
    return found


def build(description: Any, find: Callable[[str], Any] = module_class) -> Any:
    """The object that a `class_path` and its `init_args` stand for. Arguments may be such descriptions themselves.

    Args:
        find: Gives the class for a `class_path`.
    """
    if isinstance(description, list):
        return [build(item, find) for item in description]
    if not (isinstance(description, dict) and "class_path" in description):
        return description
    path, arguments = description["class_path"], description.get("init_args") or {}
    require(isinstance(arguments, dict), f"The init_args of {path} must be names with their values.")
    kind, arguments = find(path), {name: build(value, find) for name, value in arguments.items()}
    try:
        return kind(**arguments)
    except (TypeError, ValueError, RuntimeError, OverflowError, AssertionError, MemoryError) as error:
        raise InputError(f"Can't build {path}: {str(error)[:300]}. Check its init_args.") from error


def description_of(model: nn.Module) -> dict[str, Any]:
    """The inverse of `build`, for a source model or a spatial model.

    It is empty unless the class can be found by name, and its arguments are plain values or such models.
    """
    try:
        return _describe(model)
    except TypeError:
        return {}


def _describe(value: Any) -> Any:
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    kind, arguments = type(value), getattr(value, "_init_args", None)
    if arguments is None or getattr(sys.modules.get(kind.__module__), kind.__name__, None) is not kind:
        raise TypeError(f"{kind.__name__} can't be described by plain values")
    init_args = {name: _describe(argument) for name, argument in arguments.items()}
    return {"class_path": f"{kind.__module__}.{kind.__name__}", "init_args": init_args}


def _is_within(module: str, packages: tuple[str, ...]) -> bool:
    return any(f"{module}.".startswith(f"{package}.") for package in packages)
