"""Networks on disk: exported model folders, and the networks inside a checkpoint. See docs/formats.md."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from lightning_posm import files
from lightning_posm.bss import Instrument, JointNetwork
from lightning_posm.errors import InputError, require
from lightning_posm.networks.building import build_network, complete_architecture, restore
from lightning_posm.networks.checkpoints import read_checkpoint
from lightning_posm.networks.header import FORMAT_VERSION, KEY, ModelInfo
from lightning_posm.networks.names import REST, instrument, source_names

__all__ = [
    "BUNDLED",
    "FORMAT_VERSION",
    "KEY",
    "REST",
    "Model",
    "ModelInfo",
    "build_network",
    "complete_architecture",
    "load_model",
    "read_checkpoint",
    "save_model",
    "source_names",
]

BUNDLED = Path(__file__).parent.parent / "pretrained"
JOINER = "+"  # between the sources in the file name of a network that they share


@dataclass(frozen=True)
class Model:
    """Networks by source name, which share a sample rate and an STFT. `info` is the first one's."""

    networks: dict[str, nn.Module]
    info: ModelInfo


def load_model(path: Path, sources: Sequence[str] | None = None) -> Model:
    """The networks for `sources` (by default all) from an exported folder or a checkpoint, in eval mode.

    A source may be given by any word for it, and has the model's own name in the result.
    """
    require(path.exists(), f"{path}: no such model. Give a folder that `lightning-posm export` wrote.")
    networks: dict[str, nn.Module] = {}
    infos = []
    if path.is_dir():
        stored = _files_by_source(path)
        require(stored, f"{path} holds no .safetensors file. Give a folder that `lightning-posm export` wrote.")
        names = _choose(sources, list(stored), path)
        for file in dict.fromkeys(stored[name] for name in names):
            info, weights = _read_export(file)
            networks |= _restore(info, weights, [name for name in names if stored[name] == file], str(file))
            infos.append(info)
    else:
        checkpoint = read_checkpoint(path)
        names = _choose(sources, checkpoint[KEY]["sources"], path)
        infos, networks = [ModelInfo.from_dict(checkpoint[KEY], path)], networks_of(checkpoint, names, path)
    require(
        all((info.sample_rate, info.stft) == (infos[0].sample_rate, infos[0].stft) for info in infos),
        f"The networks in {path} differ in sample rate or STFT. Use networks that were trained alike.",
    )
    return Model({name: networks[name] for name in names}, infos[0])


def sources_of(path: Path) -> list[str]:
    """The names that a model has networks for."""
    return list(_files_by_source(path)) if path.is_dir() else read_checkpoint(path)[KEY]["sources"]


def networks_of(checkpoint: Mapping[str, Any], sources: Sequence[str], origin: Path) -> dict[str, nn.Module]:
    """The networks for `sources` in a checkpoint that `read_checkpoint` gave."""
    info = ModelInfo.from_dict(checkpoint[KEY], origin)
    networks: dict[str, nn.Module] = {}
    for name in sources:
        prefix = f"networks.{checkpoint[KEY]['sources'].index(name)}."
        state = checkpoint["state_dict"]
        joint = checkpoint[KEY].get("joint")
        prefix += "network." if joint else ""
        weights = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
        networks |= _restore(info, weights, sources if joint else [name], str(origin))
        if joint:
            break
    return networks


def save_model(model: Model, folder: Path, overwrite: bool = False, inputs: Sequence[Path] = ()) -> list[Path]:
    """Write `<source>.safetensors` for each network, or `<source>+<source>.safetensors` for one that is shared.

    Other sources' files in the folder stay, and so do the `inputs` that the model was read from.
    """
    sharing: dict[nn.Module | str, list[str]] = {}
    for source, network in zip(source_names(list(model.networks)), model.networks.values(), strict=True):
        sharing.setdefault(network.network if isinstance(network, Instrument) else source, []).append(source)
    names = [f"{JOINER.join(sources)}.safetensors" for sources in sharing.values()]
    outdone = [path.name for path in _exports(folder) if set(path.stem.split(JOINER)) <= set(model.networks)]
    out = files.Destination(folder, overwrite, inputs)
    out.check([*names, *outdone])
    with out.staged() as stage:
        for name, owner in zip(names, sharing, strict=True):
            state = (model.networks[owner] if isinstance(owner, str) else owner).state_dict()
            weights = {key: value.detach().cpu().contiguous().clone() for key, value in state.items()}
            (stage / name).write_bytes(save(weights, {KEY: json.dumps(model.info.to_dict())}))
    for name in set(outdone) - set(names):
        (folder / name).unlink()
    return [folder / name for name in names]


def _exports(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*.safetensors") if path.is_file())


def _files_by_source(folder: Path) -> dict[str, Path]:
    """Of two files with one source, the one with fewer sources is meant: it was trained for those."""
    by_breadth = sorted(_exports(folder), key=lambda path: -path.stem.count(JOINER))
    return {source: path for path in by_breadth for source in path.stem.split(JOINER)}


def _choose(wanted: Sequence[str] | None, available: list[str], path: Path) -> list[str]:
    """The model's names for `wanted`. `rest` may be one of those though the model has no network for it."""
    meant = [instrument(name, available) for name in wanted or ()]
    for name, found in zip(wanted or (), meant, strict=True):
        require(
            found,
            f"No network for {name!r} in {'the bundled model' if path == BUNDLED else path}. "
            f"Choose from {', '.join(sorted(set(available) - {REST}))}, or {REST} for anything else.",
        )
    return [name for name in dict.fromkeys(meant) if name and name in available] or available


def _read_export(path: Path) -> tuple[ModelInfo, dict[str, Tensor]]:
    try:
        with safe_open(path, "pt") as file:
            info = ModelInfo.from_dict(json.loads((file.metadata() or {}).get(KEY, "null")), path)
            return info, {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118 (not a dict)
    except InputError:
        raise
    except (SafetensorError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({str(error)[:200]}). Export it again.") from error


def _restore(info: ModelInfo, weights: Mapping[str, Tensor], sources: Sequence[str], origin: str) -> dict[str, Any]:
    network = restore(info.architecture, weights, info.stft.n_bins, origin)
    if isinstance(network, JointNetwork):
        return {name: Instrument(network, name).eval() for name in sources}
    return dict.fromkeys(sources, network)
