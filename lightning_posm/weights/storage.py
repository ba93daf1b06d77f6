"""Networks on disk: exported model folders, and the networks inside a checkpoint. See docs/formats.md."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from lightning_posm import files
from lightning_posm.bss import Instrument, JointNetwork
from lightning_posm.errors import InputError, require
from lightning_posm.names import OTHER, REST, SPEECH, VOCALS, instrument, source_names
from lightning_posm.networks import BandNetwork
from lightning_posm.weights.building import build_network, complete_architecture, restore
from lightning_posm.weights.checkpoints import read_checkpoint
from lightning_posm.weights.header import COMPANIONS, FORMAT_VERSION, KEY, ModelInfo
from lightning_posm.weights.model import Model
from lightning_posm.weights.waveform import HDEMUCS, hdemucs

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
BUNDLED_SPEECH = BUNDLED / "speech"
JOINER = "+"  # between the sources in the file name of a network that they share


def choose_model(model: str | Path | Model | None, sources: Sequence[str]) -> Model:
    """The model that a user means, checked to know `sources`. By default, the bundled one that is for them."""
    if not isinstance(model, Model):
        return load_model(resolve(model, sources), sources)
    _choose(sources, list(model.networks), "the model")
    return model


def resolve(model: str | Path | None, sources: Sequence[str]) -> Path:
    """A model's path. None and "bundled" are the speech model for talkers alone, and otherwise the music model."""
    if model is not None and (str(model) != "bundled" or Path(model).exists()):
        return Path(model).expanduser()
    kinds = {instrument(name, [SPEECH, VOCALS]) for name in sources} - {REST}
    return BUNDLED_SPEECH if kinds == {SPEECH} else BUNDLED


def load_model(path: Path, sources: Sequence[str] | None = None) -> Model:
    """The networks for `sources` (by default all) from an exported folder, a checkpoint or hdemucs, in eval mode.

    A source may be given by any word for it, and has the model's own name in the result.
    """
    if str(path) == HDEMUCS and not path.exists():
        _choose(sources, sources_of(path), path)
        return hdemucs()
    _check_path(path)
    if path.is_dir():
        return _load_folder(path, sources)
    checkpoint = read_checkpoint(path)
    info, names = ModelInfo.from_dict(checkpoint[KEY], path), _choose(sources, _sources_in(checkpoint), path)
    return Model(networks_of(checkpoint, names, path), info, **companions_of(info, checkpoint["state_dict"], str(path)))


def sources_of(path: Path) -> list[str]:
    """The names that a model has networks for."""
    if str(path) == HDEMUCS and not path.exists():
        return [VOCALS, "bass", "drums", OTHER, "guitar", "piano"]
    _check_path(path)
    return list(_files_by_source(path)) if path.is_dir() else _sources_in(read_checkpoint(path))


def _check_path(path: Path) -> None:
    require(path.exists(), f"{path}: no such model. Give a folder that `lightning-posm export` wrote.")
    is_exported_file = path.is_file() and path.suffix == ".safetensors"
    require(not is_exported_file, f"{path} is one file of an exported model. Give its folder, {path.parent}.")


def _load_folder(path: Path, sources: Sequence[str] | None) -> Model:
    """Of several files, the one that serves the most of `sources` gives the settings and the companions."""
    stored = _files_by_source(path)
    require(stored, f"{path} holds no .safetensors file. Give a folder that `lightning-posm export` wrote.")
    names = _choose(sources, list(stored), path)
    served = Counter(stored[name] for name in names)
    networks: dict[str, nn.Module] = {}
    first = None
    for file in sorted(served, key=lambda file: (-served[file], -file.stem.count(JOINER), file.name)):
        info, weights = _read_export(file)
        first = first or Model({}, info, **companions_of(info, weights, str(file)))
        require(
            (info.sample_rate, info.stft) == (first.info.sample_rate, first.info.stft),
            f"The networks in {path} differ in sample rate or STFT. Use networks that were trained alike.",
        )
        prefixes = tuple(f"{name}." for name in COMPANIONS if getattr(info, name))
        weights = {key: value for key, value in weights.items() if not key.startswith(prefixes)}
        networks |= _restore(info, weights, [name for name in names if stored[name] == file], str(file))
    assert first
    return replace(first, networks={name: networks[name] for name in names})


def _sources_in(checkpoint: Mapping[str, Any]) -> list[str]:
    """Those that its run trained, and all others that a joint network knew already."""
    header = checkpoint[KEY]
    arguments = header["architecture"]["init_args"] if header.get("joint") else {}
    lists = (arguments.get(key) for key in ("instruments", "added"))
    known = source_names([name for names in lists if isinstance(names, list) for name in names])
    return known if set(header["sources"]) < set(known) else header["sources"]


def networks_of(checkpoint: Mapping[str, Any], sources: Sequence[str], origin: Path) -> dict[str, nn.Module]:
    """The networks for `sources` in a checkpoint that `read_checkpoint` gave."""
    info = ModelInfo.from_dict(checkpoint[KEY], origin)
    state = checkpoint["state_dict"]
    if checkpoint[KEY].get("joint"):
        return _restore(info, _under("networks.0.network.", state), sources, str(origin))
    networks: dict[str, nn.Module] = {}
    for name in sources:
        own = _under(f"networks.{checkpoint[KEY]['sources'].index(name)}.", state)
        networks |= _restore(info, own, [name], str(origin))
    return networks


def companions_of(info: ModelInfo, weights: Mapping[str, Tensor], origin: str) -> dict[str, Any]:
    """The `COMPANIONS` among a file's `weights` that its header has."""
    found = {}
    for name, kind in COMPANIONS.items():
        if (architecture := getattr(info, name)) is not None:
            found[name] = restore(architecture, _under(f"{name}.", weights), info.stft.n_bins, origin)
            require(isinstance(found[name], kind), f"The {name} network of {origin} is no {kind.__name__}.")
    return found


def _under(prefix: str, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): value for key, value in weights.items() if key.startswith(prefix)}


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
            for prefix, companion in model.companions.items():
                state |= companion.state_dict(prefix=f"{prefix}.")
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


def _choose(wanted: Sequence[str] | None, available: list[str], path: Path | str) -> list[str]:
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
    if isinstance(network, BandNetwork):
        network.takes_bfloat16 = info.full_band is not None  # so the models of earlier releases compute as they did
    if isinstance(network, JointNetwork):
        return {name: Instrument(network, name).eval() for name in sources}
    return dict.fromkeys(sources, network)
