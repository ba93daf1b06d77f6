"""Opening a checkpoint that anyone may have written."""

import pickletools
import zipfile
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

from lightning_posm.errors import InputError, require
from lightning_posm.names import source_names
from lightning_posm.weights import upgrades
from lightning_posm.weights.header import KEY, ModelInfo

MOST_SOURCES = 64
MOST_VALUES = 2_000_000  # A checkpoint may hold so many in all of its lists and dicts.
# Hyperparameters through which Lightning would import and call what a file names, or we would open other files.
NEVER_FROM_A_FILE = ("_instantiator", "_class_path", "optimizer", "weights", "partners", "trust_code")


def read_checkpoint(path: Path) -> dict[str, Any]:
    """One of our checkpoints, loaded without running any code from it."""
    require(path.is_file(), f"{path}: no such checkpoint. A run keeps its own in <default_root_dir>/checkpoints.")
    with path.open("rb") as file:
        return load_checkpoint(file, path)


def load_checkpoint(file: IO[bytes], origin: Path) -> dict[str, Any]:
    """Read a checkpoint from an open file, with all the checks of `read_checkpoint`."""
    try:
        _check_archive(file)
        checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        _check_contents(checkpoint)
    except Exception as error:  # the unpickler raises whatever foreign bytes lead it to
        cause = f" ({error})" if isinstance(error, InputError) else ""
        raise InputError(
            f"{origin} is damaged, or no lightning-posm checkpoint{cause}. Use one from `lightning fit`."
        ) from error
    header: Any = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    ModelInfo.from_dict(header, origin)
    sources, state = header.get("sources"), checkpoint.get("state_dict")
    require(
        isinstance(sources, list) and 0 < len(sources) <= MOST_SOURCES,
        f"{origin} must name 1 to {MOST_SOURCES} sources. Use a checkpoint from `lightning fit`.",
    )
    try:
        header["sources"] = source_names(sources)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from error
    require(
        isinstance(state, dict) and all(isinstance(key, str) for key in state),
        f"{origin} holds no weights. Use a checkpoint from `lightning fit`.",
    )
    for key in ("hyper_parameters", "datamodule_hyper_parameters", "hparams", "module_arguments"):
        if isinstance(stored := checkpoint.pop(key, None), dict) and key.endswith("hyper_parameters"):
            checkpoint[key] = {name: value for name, value in stored.items() if name not in NEVER_FROM_A_FILE}
    if isinstance(callbacks := checkpoint.get("callbacks"), dict):  # a ModelCheckpoint deletes the files it remembers
        checkpoint["callbacks"] = {key: state for key, state in callbacks.items() if not _climbs(state)}
    try:
        return upgrades.of_checkpoint(checkpoint, KEY)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{origin} is damaged ({error!r:.100}). Use a checkpoint from `lightning fit`.") from error


def _climbs(state: Any) -> bool:
    """Whether a callback's state names a path that leads out of its folder."""
    if isinstance(state, dict):
        return any(map(_climbs, [*state, *state.values()]))
    return isinstance(state, str) and ".." in Path(state).parts


def _check_archive(file: IO[bytes]) -> None:
    size = file.seek(0, 2)
    with zipfile.ZipFile(file) as archive:
        require(sum(entry.file_size for entry in archive.infolist()) <= 4 * size, "it unpacks to far more than it is")
        for entry in archive.infolist():
            if entry.filename.lower().endswith("data.pkl"):
                named = (name for code, name, _ in pickletools.genops(archive.read(entry)) if code.name == "GLOBAL")
                require(not any("bytearray" in str(name) for name in named), "it asks for raw memory")
    file.seek(0)


def _check_contents(checkpoint: Any) -> None:
    """A few bytes can describe a vast tensor with strides of 0, or lists that hold each other many times over."""
    waiting, n_values = [checkpoint], 0
    while waiting:
        value = waiting.pop()
        if isinstance(value, Tensor):
            require(value.nbytes <= value.untyped_storage().nbytes(), "a tensor is larger than its data")
        elif isinstance(value, dict | list | tuple | set):
            n_values += len(value)
            require(n_values <= MOST_VALUES, f"it holds over {MOST_VALUES} values")
            waiting += value.values() if isinstance(value, dict) else value
