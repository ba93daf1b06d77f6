"""The base of the source models and the spatial models, which lets an export build them again."""

import inspect
from typing import Any, Self

from torch import nn


class Storable(nn.Module):
    """A module that remembers its constructor's arguments by name, or None if some of them have no name."""

    _init_args: dict[str, Any] | None

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls)
        parameters = list(inspect.signature(cls.__init__).parameters.values())[1:] if args else []
        names = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
        by_name = dict(zip(names, args, strict=False)) | kwargs
        model._init_args = by_name if len(args) <= len(names) else None
        return model
