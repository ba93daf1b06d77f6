"""The networks that a training run starts from: new ones, or those of an earlier model."""

import inspect
from collections.abc import Mapping, Sequence
from copy import deepcopy
from itertools import chain
from typing import Any

from torch import nn

from lightning_posm.bss import Instrument, JointNetwork
from lightning_posm.errors import require
from lightning_posm.names import OTHER, instrument
from lightning_posm.weights.classes import build, module_class


def complete_architecture(architecture: Mapping[str, Any], n_bins: int, sources: Sequence[str] = ()) -> dict[str, Any]:
    """`class_path` and `init_args`, with defaults written out, and `n_bins` given if the class takes it.

    A `JointNetwork` is given `sources` as its instruments.
    """
    require("class_path" in architecture, "A network needs a class_path, and may have init_args.")
    kind = module_class(architecture["class_path"])
    parameters = inspect.signature(kind).parameters
    arguments: dict[str, Any] = {
        name: p.default for name, p in parameters.items() if isinstance(p.default, int | float | str)
    }
    arguments |= {"n_bins": n_bins} if "n_bins" in parameters else {}
    arguments |= {"instruments": list(sources)} if issubclass(kind, JointNetwork) else {}
    arguments |= architecture.get("init_args") or {}
    # `--model.network.width 8` on the command line lands beside class_path.
    arguments |= {name: value for name, value in architecture.items() if name not in ("class_path", "init_args")}
    return {"class_path": architecture["class_path"], "init_args": arguments}


def build_networks(architecture: Mapping[str, Any], sources: Sequence[str]) -> dict[str, nn.Module]:
    """A network for each source, or one `JointNetwork` in each source's part."""
    first = build(architecture)
    if isinstance(first, JointNetwork):
        return {name: Instrument(first, name) for name in sources}
    return {name: build(architecture) if index else first for index, name in enumerate(sources)}


def continued(
    known: Mapping[str, nn.Module], architecture: Mapping[str, Any], sources: Sequence[str]
) -> tuple[dict[str, Any], list[nn.Module]]:
    """The architecture and a network for each of `sources`, to be trained on from a model's `known` ones.

    If there are new names, or only names that were added before, a joint network is frozen but for their parameters.
    Among separate networks, a new name gets a copy of `other`'s, or else of the first.
    """
    new, first = [name for name in sources if name not in known], next(iter(known.values()))
    own = known.get(next((name for name in sources if name in known), OTHER), first)
    if not isinstance(own, Instrument):
        return dict(architecture), [
            known[name] if name in known else deepcopy(known.get(OTHER, first)) for name in sources
        ]
    joint = own.network
    added = [joint.added_parameters(name) for name in sources if name in joint.instruments]
    if new or all(added):
        joint.requires_grad_(False)
        for parameter in chain(*added):
            parameter.requires_grad_()
    if not new:
        return dict(architecture), [known[name] for name in sources]
    grown = {**architecture, "init_args": architecture["init_args"] | joint.add_instruments(new)}
    return grown, [Instrument(joint, name) for name in sources]


def is_kept_as_it_is(network: nn.Module) -> bool:
    """Whether `continued` has frozen this name, while other names of its joint network learn."""
    if not isinstance(network, Instrument) or network.network.added_parameters(network.name):
        return False
    return len({each.requires_grad for each in network.parameters()}) > 1


def with_other_names(
    network: nn.Module, architecture: Mapping[str, Any], sources: Sequence[str]
) -> tuple[dict[str, Any], Any]:
    """A copy of one of our joint networks that knows only `sources`, and its architecture.

    Parameters whose names start with "name" have a row for each instrument. A new name takes its stand-in's.
    """
    arguments = {key: value for key, value in architecture["init_args"].items() if key != "added"}
    known = arguments["instruments"]
    rows = [known.index(instrument(name, known) or known[-1]) for name in sources]
    renamed = {**architecture, "init_args": arguments | {"instruments": list(sources)}}
    copy, state = build(renamed), network.state_dict()
    copy.load_state_dict(
        {key: state[key][rows] if key.split(".")[-1].startswith("name") else state[key] for key in copy.state_dict()}
    )
    return renamed, copy
