"""Building networks: from a config's architecture, or from a file's, which is not trusted."""

import inspect
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from copy import deepcopy
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as hooks
from torch.overrides import TorchFunctionMode

from lightning_posm.bss import Instrument, JointNetwork
from lightning_posm.errors import InputError, require
from lightning_posm.names import OTHER, instrument
from lightning_posm.weights.classes import import_network, vouch_for

SPARE_VALUES = 2**24  # that a network may hold beyond twice its file's, as in tables that it doesn't store
SPARE_PARTS = 2000  # layers and tensors, beyond ten for each of its file's tensors
SPARE_STEPS = 50_000  # tensor operations to build it, beyond 200 for each of its file's tensors


def complete_architecture(architecture: Mapping[str, Any], n_bins: int, sources: Sequence[str] = ()) -> dict[str, Any]:
    """`class_path` and `init_args`, with defaults written out, and `n_bins` given if the class takes it.

    A `JointNetwork` is given `sources` as its instruments.
    """
    require("class_path" in architecture, "A network needs a class_path, and may have init_args.")
    kind = import_network(architecture["class_path"])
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


def build_network(architecture: Mapping[str, Any]) -> nn.Module:
    try:
        return import_network(architecture["class_path"])(**architecture["init_args"])
    except (TypeError, ValueError, RuntimeError, OverflowError, AssertionError, MemoryError) as error:
        raise InputError(f"Can't build {architecture['class_path']}: {str(error)[:300]}") from error


def build_networks(architecture: Mapping[str, Any], sources: Sequence[str]) -> dict[str, nn.Module]:
    """A network for each source, or one `JointNetwork` in each source's part."""
    first = build_network(architecture)
    if isinstance(first, JointNetwork):
        return {name: Instrument(first, name) for name in sources}
    return {name: build_network(architecture) if index else first for index, name in enumerate(sources)}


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
    copy, state = build_network(renamed), network.state_dict()
    copy.load_state_dict(
        {key: state[key][rows] if key.split(".")[-1].startswith("name") else state[key] for key in copy.state_dict()}
    )
    return renamed, copy


def restore(architecture: Mapping[str, Any], weights: Mapping[str, Tensor], n_bins: int, origin: str) -> nn.Module:
    """The network that a file describes, in eval mode. It can't be much larger than the file."""
    home = vouch_for(architecture["class_path"], origin)
    architecture = {**architecture, "class_path": home}
    require(all(value.isfinite().all() for value in weights.values()), f"{origin} has NaN weights. Train it again.")
    import_network(home)
    with torch.random.fork_rng(devices=[]):  # initial weights would draw on the caller's random state
        if not home.startswith("lightning_posm."):  # ours state their own limits
            _rehearse(architecture, weights, n_bins, origin)
        with _no_larger_than(weights, origin):
            network = build_network(architecture)
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise InputError(f"The weights of {origin} don't fit its architecture. Export it again.") from error
    return network.eval()


class _TooLarge(Exception):
    """Not a `ValueError`, so that nothing on its way takes it for another failure."""


class _StepLimit(TorchFunctionMode):
    """Layers that are made by `deepcopy` are never registered, so they are counted by what they cost."""

    def __init__(self, n_steps: int) -> None:
        super().__init__()
        self.n_steps = n_steps

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.n_steps -= 1
        if self.n_steps < 0:
            raise _TooLarge
        return func(*args, **kwargs or {})


def _rehearse(architecture: Mapping[str, Any], weights: Mapping[str, Tensor], n_bins: int, origin: str) -> None:
    """Build and call the network on the meta device, where size costs nothing. Not every class can run there."""
    example = torch.empty(1, n_bins, 16, device="meta")
    shape = example.shape
    with _no_larger_than(weights, origin), suppress(InputError), torch.device("meta"):
        with _StepLimit(SPARE_STEPS + 200 * len(weights)):
            network = build_network(architecture).eval()
        with suppress(RuntimeError, TypeError, ValueError, AttributeError):
            shape = network(example).shape
    require(shape == example.shape, f"The network of {origin} doesn't keep its input's shape. Export it again.")


@contextmanager
def _no_larger_than(weights: Mapping[str, Tensor], origin: str) -> Iterator[None]:
    """Stop this thread's building at the first layer or tensor that the weights can't account for."""
    thread, values, parts = threading.get_ident(), 2 * sum(map(Tensor.numel, weights.values())), 10 * len(weights)
    seen: dict[int, Any] = {}

    def count(parent: nn.Module, name: str, part: Any) -> None:
        nonlocal values, parts
        if threading.get_ident() == thread:
            parts -= 1
            if isinstance(part, Tensor) and not nn.parameter.is_lazy(part) and id(part) not in seen:
                seen[id(part)] = part
                values -= part.numel()
            if values < -SPARE_VALUES or parts < -SPARE_PARTS:
                raise _TooLarge

    with ExitStack() as stack:
        stack.enter_context(hooks.register_module_module_registration_hook(count))
        stack.enter_context(hooks.register_module_parameter_registration_hook(count))
        stack.enter_context(hooks.register_module_buffer_registration_hook(count))
        try:
            yield
        except _TooLarge:
            raise InputError(
                f"The weights of {origin} don't fit its architecture, which is far larger. Export it again."
            ) from None
