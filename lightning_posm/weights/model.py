"""A model in memory."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_posm import files, names
from lightning_posm.bss import Instrument
from lightning_posm.errors import require
from lightning_posm.networks import FullBandNetwork, QualityNetwork
from lightning_posm.weights.header import BEFORE_ADAPTATION, COMPANIONS, OWN_MODELS, ModelInfo


class BareParameters(nn.Module):
    """The trained parameters of a user's model whose class a file can't describe."""

    def __init__(self, weights: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.weights = dict(weights)

    def state_dict(self, *args: Any, prefix: str = "", **kwargs: Any) -> Any:  # type: ignore[override]
        return {f"{prefix}{key}": value for key, value in self.weights.items()}


@dataclass(frozen=True)
class Model:
    """Networks by source name, which share a sample rate and an STFT, and any modules that serve all sources."""

    networks: dict[str, nn.Module]
    info: ModelInfo
    full_band: FullBandNetwork | None = None
    quality: QualityNetwork | None = None
    source_model: nn.Module | None = None  # a user's own, which the networks were trained with
    spatial_model: nn.Module | None = None
    unloaded: tuple[str, ...] = ()  # the names that a user could also have asked its folder for
    before_adaptation: nn.ModuleList | None = None  # for each of `info.adapted_to`, the "network" and any "full_band"

    @property
    def names(self) -> list[str]:
        return [*self.networks, *self.unloaded]

    @property
    def companions(self) -> dict[str, nn.Module]:
        """Its modules beside the networks, by the prefixes of their weights."""
        found = {name: getattr(self, name) for name in (*COMPANIONS, BEFORE_ADAPTATION)}
        return {name: module for name, module in found.items() if module is not None}

    @property
    def general(self) -> "Model | None":
        """The model as it was before its latest adaptation, if it has had one."""
        if not self.before_adaptation:
            return None
        start, *earlier = self.before_adaptation
        modules: dict[str, Any] = dict(start.named_children())
        known, (latest, *others) = modules["network"].instruments, self.info.adapted_to
        return replace(
            self,
            networks=self.networks | {n: Instrument(modules["network"], n).eval() for n in self.networks if n in known},
            full_band=modules.get("full_band"),
            info=replace(self.info, sample_rate=latest.rate_before, adapted_to=others, scores={}),
            before_adaptation=nn.ModuleList(earlier) if earlier else None,
        )

    def for_sources(self, sources: Sequence[str]) -> "Model":
        """Adapted networks serve only line-ups of the names that they were adapted to, so no other is forgotten."""
        general, wanted = self.general, {names.instrument(name, self.networks) for name in sources}
        if general is None or wanted <= set(self.info.adapted_to[0].sources):
            return self
        return general.for_sources(sources)

    def network_for(self, name: str) -> nn.Module | None:
        """The network that a name stands for, such as vox or guitar-2, if there is one."""
        return self.networks.get(names.instrument(name, self.networks) or name)

    def own_models(self, given: Mapping[str, Any], in_place: bool = False) -> dict[str, Any]:
        """The source model and the spatial model to use: those `given`, or else the stored ones.

        A new instance of a stored model gets the trained parameters, in a copy unless `in_place` is set.
        """
        models = {}
        for name in OWN_MODELS:
            stored = getattr(self, name)
            require(
                name in given or not isinstance(stored, BareParameters),
                f"This model was trained with a {name} that its file can't describe. Give that object as {name}=, "
                "and it gets its trained parameters.",
            )
            model = given.get(name, stored)
            if self._has_parameters_for(name, model):
                model = model if in_place else deepcopy(model)
                model.load_state_dict(stored.state_dict())
            models[name] = model
        return {name: model for name, model in models.items() if model is not None}

    def _has_parameters_for(self, name: str, model: nn.Module | None) -> bool:
        """Whether `model` is another instance of the one that is stored as `name`, and has parameters to take."""
        stored = getattr(self, name)
        if stored is None or model is None or model is stored:
            return False
        shapes = [{key: value.shape for key, value in each.state_dict().items()} for each in (stored, model)]
        is_same_class = type(stored) in (type(model), BareParameters)
        return is_same_class and bool(shapes[0]) and shapes[0] == shapes[1]

    def digest(self) -> str:
        """It differs between models with other weights or other settings."""
        weights = (value for module in self._modules() for value in module.state_dict().values())
        as_bytes = (value.detach().cpu().flatten().view(torch.uint8).numpy().tobytes() for value in weights)
        return files.digest([replace(self.info, scores={}).to_dict(), *as_bytes])

    def copy(self) -> "Model":
        """A copy that can be frozen or moved without touching this one."""
        modules = (each for module in self._modules() for each in module.modules())
        # deepcopy refuses a tensor that was computed from parameters, such as the weight under `weight_norm`.
        computed = (each for module in modules for each in vars(module).values() if isinstance(each, Tensor))
        return deepcopy(self, {id(each): each.detach().clone() for each in computed if not each.is_leaf})

    def freeze(self) -> "Model":
        for module in self._modules():
            module.requires_grad_(False).eval()
        return self

    def _modules(self) -> list[nn.Module]:
        return [*self.networks.values(), *self.companions.values()]
