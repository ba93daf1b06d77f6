"""Cutting and restoring the history of a model's state, which is tensors in tuples, lists or dicts."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")


def detached(state: T) -> T:
    """The same values, without their history."""
    return map_tensors(Tensor.detach, state)


def detached_for_now(state: T) -> tuple[T, Callable[[T], T]]:
    """As `detached`, with a function that gives a later state's unchanged tensors their history back."""
    originals: dict[int, tuple[Tensor, Tensor]] = {}

    def detach(tensor: Tensor) -> Tensor:
        copy = tensor.detach()
        originals[id(copy)] = copy, tensor  # holding the copy keeps its id from being used again
        return copy

    def restore(later: T) -> T:
        return map_tensors(lambda tensor: originals.get(id(tensor), (None, tensor))[1], later)

    return map_tensors(detach, state), restore


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: map_tensors(function, each) for key, each in value.items()}
    if isinstance(value, tuple | list):
        items = [map_tensors(function, each) for each in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    return value
