"""Building the modules that a model file describes, within what its size can account for."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules import module as hooks
from torch.overrides import TorchFunctionMode

from lightning_posm.errors import InputError, require
from lightning_posm.weights.classes import build, stored_class
from lightning_posm.weights.header import ModelInfo, leaves

BUNDLED = Path(__file__).parent.parent / "pretrained"
SPARE_VALUES = 2**24  # A network may hold so many beyond twice its file's, as in tables that it doesn't store.
SPARE_PARTS = 2000  # It may have so many layers and tensors, beyond ten for each of its file's tensors.
SPARE_STEPS = 50_000  # Building it may take so many tensor operations, beyond 200 for each of its file's tensors.


class ModelFile(NamedTuple):
    """An exported file or a checkpoint that has been read."""

    path: Path
    info: ModelInfo
    weights: Mapping[str, Tensor]
    trust_code: bool  # whether the modules of the classes that it names may be imported

    @property
    def is_bundled(self) -> bool:
        return self.path.is_relative_to(BUNDLED)

    def under(self, prefix: str) -> dict[str, Tensor]:
        """The weights whose keys start with `prefix`, without it."""
        return {key.removeprefix(prefix): value for key, value in self.weights.items() if key.startswith(prefix)}


def restore(architecture: Mapping[str, Any], weights: Mapping[str, Tensor], file: ModelFile) -> nn.Module:
    """The module that a file describes, in eval mode. It can't be much larger than the file."""
    require(all(value.isfinite().all() for value in weights.values()), f"{file.path} has NaN weights. Train it again.")
    find = partial(stored_class, origin=file.path, trust_code=file.trust_code)
    for key, path in leaves("", architecture):  # first, so that what an import builds isn't counted
        if key == "class_path":
            find(path)
    with torch.random.fork_rng(devices=[]):  # initial weights would draw on the caller's random state
        if not file.is_bundled:
            _rehearse(partial(build, architecture, find), weights, file)
        with _no_larger_than(weights, file.path):
            module = build(architecture, find)
    try:
        module.load_state_dict(weights)
    except RuntimeError as error:
        raise InputError(f"The weights of {file.path} don't fit its architecture. Export it again.") from error
    return module.eval()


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


def _rehearse(make: Callable[[], nn.Module], weights: Mapping[str, Tensor], file: ModelFile) -> None:
    """Build and call the network on the meta device, where size costs nothing. Not every class can run there."""
    example = torch.empty(1, file.info.stft.n_bins, 16, device="meta")
    shape = example.shape
    with _no_larger_than(weights, file.path), suppress(InputError), torch.device("meta"):
        with _StepLimit(SPARE_STEPS + 200 * len(weights)):
            network = make().eval()
        with suppress(RuntimeError, TypeError, ValueError, AttributeError):
            shape = network(example).shape
    require(shape == example.shape, f"The network of {file.path} doesn't keep its input's shape. Export it again.")


@contextmanager
def _no_larger_than(weights: Mapping[str, Tensor], origin: Path) -> Iterator[None]:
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
