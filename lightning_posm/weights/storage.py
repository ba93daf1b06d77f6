"""Networks on disk: exported model folders, and the networks inside a checkpoint. See docs/formats.md."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from lightning_posm import files
from lightning_posm.bss import Instrument, JointNetwork
from lightning_posm.errors import InputError, require
from lightning_posm.names import OTHER, REST, SPEECH, VOCALS, instrument, source_names
from lightning_posm.networks import BandNetwork, QualityNetwork
from lightning_posm.weights import card, hub
from lightning_posm.weights.checkpoints import read_checkpoint
from lightning_posm.weights.header import BEFORE_ADAPTATION, COMPANIONS, KEY, OWN_MODELS, ModelInfo
from lightning_posm.weights.model import BareParameters, Model
from lightning_posm.weights.restoring import BUNDLED, ModelFile, restore
from lightning_posm.weights.upgrades import BUNDLED_ESTIMATOR
from lightning_posm.weights.waveform import HDEMUCS, hdemucs

BUNDLED_SPEECH = BUNDLED / "speech"
JOINER = "+"  # between the sources in the file name of a network that they share


def choose_model(model: str | Path | Model | None, sources: Sequence[str], trust_code: bool = False) -> Model:
    """A frozen model that knows `sources`, which is the caller's to change. By default, the bundled one for them."""
    if not isinstance(model, Model):
        path = resolve(model, sources)
        return replace(load_model(path, sources, trust_code), unloaded=tuple(known_names(model))).freeze()
    choose_names(sources, list(model.networks), "the model")
    return model.copy().freeze()


def estimator_of(model: Model) -> QualityNetwork | None:
    """The model's own quality network, or the bundled one if its header asks for that."""
    return bundled_estimator() if model.info.quality == BUNDLED_ESTIMATOR else model.quality


@cache
def bundled_estimator() -> QualityNetwork:
    """The bundled quality network, frozen and on the CPU."""
    with torch.inference_mode(False), torch.device("cpu"):
        file = _read_export(_exports(BUNDLED)[0], trust_code=False)
        network = restore(file.info.quality, file.under("quality."), file)
    assert isinstance(network, QualityNetwork)
    return network.float().requires_grad_(False)


def resolve(model: str | Path | None, sources: Sequence[str]) -> Path:
    """A model's path. None and "bundled" are the speech model for talkers alone, and otherwise the music model."""
    if hub.is_hub_name(model):
        return hub.download(str(model))
    if model is not None and (str(model) != "bundled" or Path(model).exists()):
        return Path(model).expanduser()
    kinds = {instrument(name, [SPEECH, VOCALS]) for name in sources} - {REST}
    return BUNDLED_SPEECH if kinds == {SPEECH} else BUNDLED


def load_model(
    path: Path, sources: Sequence[str] | None = None, trust_code: bool = False, held_out: bool = False
) -> Model:
    """The networks for `sources` (by default all) from an exported folder, a checkpoint or hdemucs, in eval mode.

    A source may be given by any word for it, and has the model's own name in the result.

    Args:
        trust_code: Import the modules of any classes that the files name.
        held_out: The model is to be scored, so hdemucs must not have heard MUSDB18's test songs.
    """
    if str(path) == HDEMUCS and not path.exists():
        choose_names(sources, sources_of(path), path)
        return hdemucs(held_out)
    _check_path(path)
    if path.is_dir():
        return _load_folder(path, sources, trust_code)
    checkpoint = read_checkpoint(path)
    return model_in(checkpoint, choose_names(sources, _sources_in(checkpoint), path), path, trust_code)


def known_names(model: str | Path | Model | None) -> list[str]:
    """The names that a user can give with `model`. By default, those of both bundled models."""
    if isinstance(model, Model):
        return model.names
    path = resolve(model, [])
    return sources_of(path) + ([SPEECH] if path == BUNDLED else [])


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


def _load_folder(path: Path, sources: Sequence[str] | None, trust_code: bool) -> Model:
    """Load an exported folder. The file that serves the most of `sources` gives the settings and the companions."""
    stored = _files_by_source(path)
    require(stored, f"{path} holds no .safetensors file. Give a folder that `lightning-posm export` wrote.")
    names = choose_names(sources, list(stored), path)
    served = Counter(stored[name] for name in names)
    networks: dict[str, nn.Module] = {}
    first = None
    for chosen in sorted(served, key=lambda each: (-served[each], -each.stem.count(JOINER), each.name)):
        file = _read_export(chosen, trust_code)
        first = first or Model({}, file.info, **_companions(file))
        require(
            (file.info.sample_rate, file.info.stft) == (first.info.sample_rate, first.info.stft),
            f"The networks in {path} differ in sample rate or STFT. Use networks that were trained alike.",
        )
        prefixes = tuple(f"{name}." for name in COMPANIONS if isinstance(getattr(file.info, name), dict))
        prefixes += (f"{BEFORE_ADAPTATION}.",) if file.info.adapted_to else ()
        weights = {key: value for key, value in file.weights.items() if not key.startswith(prefixes)}
        networks |= _networks(file, weights, [name for name in names if stored[name] == chosen])
    assert first
    return replace(first, networks={name: networks[name] for name in names})


def _sources_in(checkpoint: Mapping[str, Any]) -> list[str]:
    """Those that its run trained, and all others that a joint network knew already."""
    header = checkpoint[KEY]
    arguments = header["architecture"]["init_args"] if header.get("joint") else {}
    lists = (arguments.get(key) for key in ("instruments", "added"))
    known = source_names([name for names in lists if isinstance(names, list) for name in names])
    return known if set(header["sources"]) < set(known) else header["sources"]


def model_in(checkpoint: Mapping[str, Any], sources: Sequence[str], path: Path, trust_code: bool) -> Model:
    """The model for `sources` in a checkpoint that `read_checkpoint` gave."""
    header = checkpoint[KEY]
    file = ModelFile(path, ModelInfo.from_dict(header, path), checkpoint["state_dict"], trust_code)
    if header.get("joint"):
        networks = _networks(file, file.under("networks.0.network."), sources)
    else:
        networks = {}
        for name in sources:
            networks |= _networks(file, file.under(f"networks.{header['sources'].index(name)}."), [name])
    return Model(networks, file.info, **_companions(file))


def _companions(file: ModelFile) -> dict[str, Any]:
    """The `COMPANIONS` that a file holds."""
    found: dict[str, Any] = {}
    for name, kind in COMPANIONS.items():
        architecture, weights = getattr(file.info, name), file.under(f"{name}.")
        if architecture == {} and name in OWN_MODELS:
            found[name] = BareParameters(weights)
        elif isinstance(architecture, dict) and architecture:
            found[name] = restore(architecture, weights, file)
            require(isinstance(found[name], kind), f"The {name} of {file.path} is no {kind.__name__}.")
    starts = [_before_adaptation(file, f"{BEFORE_ADAPTATION}.{n}.") for n in range(len(file.info.adapted_to))]
    return found | ({BEFORE_ADAPTATION: nn.ModuleList(starts)} if starts else {})


def _before_adaptation(file: ModelFile, prefix: str) -> nn.ModuleDict:
    modules = {"network": _network(file, file.under(f"{prefix}network."))}
    require(isinstance(modules["network"], JointNetwork), f"{file.path} has a damaged header. Export it again.")
    if file.info.full_band:
        modules["full_band"] = restore(file.info.full_band, file.under(f"{prefix}full_band."), file)
    return nn.ModuleDict(modules)


def save_model(model: Model, folder: Path, overwrite: bool = False, inputs: Sequence[Path] = ()) -> list[Path]:
    """Write `<source>.safetensors` for each network, or `<source>+<source>.safetensors` for one that is shared.

    The folder also gets a model card. Other sources' files in it stay, and so do the `inputs` that were read.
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
    return [folder / name for name in names] + card.write_card(folder, _headers_in(folder))


def _headers_in(folder: Path) -> dict[Sequence[str], ModelInfo]:
    """The headers of all files that can be read, by their sources."""
    headers: dict[Sequence[str], ModelInfo] = {}
    for path in _exports(folder):
        with suppress(InputError):
            headers[tuple(source_names(path.stem.split(JOINER)))] = _read_export(path, trust_code=False).info
    return headers


def _exports(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*.safetensors") if path.is_file())


def _files_by_source(folder: Path) -> dict[str, Path]:
    """Each source's file. If two have it, the one with fewer sources is meant, since it was trained for those."""
    by_breadth = sorted(_exports(folder), key=lambda path: -path.stem.count(JOINER))
    return {source: path for path in by_breadth for source in path.stem.split(JOINER)}


def choose_names(wanted: Sequence[str] | None, available: list[str], path: Path | str) -> list[str]:
    """The model's names for `wanted`. `rest` may be one of those though the model has no network for it."""
    meant = [instrument(name, available) for name in wanted or ()]
    offered = [*available, SPEECH] if path == BUNDLED else available
    for name, found in zip(wanted or (), meant, strict=True):
        require(
            found,
            f"No network for {name!r} in {'the bundled model' if path == BUNDLED else path}. "
            f"Choose from {', '.join(sorted(set(offered) - {REST}))}, or {REST} for anything else."
            + f" For people who talk, say {SPEECH} once for each."
            * (SPEECH in offered),
        )
    return [name for name in dict.fromkeys(meant) if name and name in available] or available


def _read_export(path: Path, trust_code: bool) -> ModelFile:
    try:
        with safe_open(path, "pt") as file:
            info = ModelInfo.from_dict(json.loads((file.metadata() or {}).get(KEY, "null")), path)
            weights = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118 (not a dict)
        return ModelFile(path, info, weights, trust_code)
    except InputError:
        raise
    except (SafetensorError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({str(error)[:200]}). Export it again.") from error


def _network(file: ModelFile, weights: Mapping[str, Tensor]) -> nn.Module:
    network = restore(file.info.architecture, weights, file)
    if isinstance(network, BandNetwork):
        network.takes_bfloat16 = file.info.tuning.bfloat16
    return network


def _networks(file: ModelFile, weights: Mapping[str, Tensor], sources: Sequence[str]) -> dict[str, Any]:
    network = _network(file, weights)
    if isinstance(network, JointNetwork):
        return {name: Instrument(network, name).eval() for name in sources}
    return dict.fromkeys(sources, network)
