"""Building a separator's arguments from a `Model`, and a model from a separator."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

import torch

from lightning_posm import names
from lightning_posm.bss import Instrument, PoSMIDLMA, Settings
from lightning_posm.bss.settings import ONLY_FOR_IP, spatial_model_of, stored_for
from lightning_posm.errors import require
from lightning_posm.networks.waveform import WaveformSource
from lightning_posm.weights import Model, classes, storage
from lightning_posm.weights.header import OWN_MODELS


def arguments_of(model: Model, sources: Sequence[str], changes: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a `Separator` with the model's stored settings, but for these `changes`."""
    model = model.for_sources(sources)
    changes, info = changes | model.own_models(changes), model.info
    long_window = changes.pop("long_window", info.separation.wiener_refit)
    follows_moves = changes.pop("follows_moves", True)
    networks = [model.network_for(name) for name in sources]
    first, full_rank = stored_for(info.separation, info.full_rank, changes)
    if spatial_model_of(first).time_invariant:
        first = replace(first, n_outer=first.n_outer + info.tuning.updates_per_source * max(0, len(sources) - 2))

    def core(settings: Settings, given: dict[str, Any]) -> PoSMIDLMA:
        arguments: dict[str, Any] = {"stft": info.stft, "sample_rate": info.sample_rate, **asdict(settings), **given}
        return PoSMIDLMA(networks, **arguments)

    return {
        "core": core(first, changes),
        "sources": names.numbered(sources),
        "sample_rate": info.sample_rate,
        "long_window": long_window,
        "full_rank": full_rank and core(full_rank, {key: changes[key] for key in changes.keys() - set(ONLY_FOR_IP)}),
        "follows_moves": follows_moves,
        "full_band": model.full_band,
        "tuning": info.tuning,
        "estimator": storage.estimator_of(model),
        "known_names": model.names,
    }


@dataclass(frozen=True)
class Origin:
    """The model that a separator was built from, so that it can be saved again after it has been tuned."""

    model: Model  # whose modules the separator shares
    changes: dict[str, Any]  # to its settings
    checksum: float  # of its weights at first

    @classmethod
    def of(cls, model: Model, changes: dict[str, Any]) -> Self:
        return cls(model, changes, _checksum(model))

    def as_it_is_now(self, core: PoSMIDLMA) -> Model:
        """A model whose own settings give the stems of the separator that has this `core`."""
        model, info, changes = self.model, self.model.info, self.changes
        first = next(iter(model.networks.values()))
        require(not isinstance(first, WaveformSource), "A separator of waveforms is saved by its own library.")
        settings = {each.name: changes[each.name] for each in fields(Settings) if each.name in changes}
        left = ", ".join(sorted(changes.keys() - {*settings, *OWN_MODELS}))
        require(
            not left, f"A model's file can't hold {left}. Leave that out here, and give it when you load the model."
        )

        separation, full_rank = stored_for(info.separation, info.full_rank, changes)
        own: dict[str, Any] = {"source_model": core.given_source_model, "spatial_model": core.given_spatial_model}
        described: dict[str, Any] = {
            name: classes.description_of(each) for name, each in own.items() if each is not None
        }
        info = replace(
            info,
            separation=replace(separation, **settings),
            full_rank=full_rank and replace(full_rank, **{k: v for k, v in settings.items() if k not in ONLY_FOR_IP}),
            tuning=replace(info.tuning, updates_per_source=0) if "n_outer" in settings else info.tuning,
            scores={} if changes or _checksum(model) != self.checksum else info.scores,
            **described,
        )
        networks = dict(model.networks)
        if isinstance(first, Instrument):  # which knows more names than the separator has
            networks = {name: Instrument(first.network, name) for name in first.network.instruments} | networks
        return replace(model, networks=networks, info=info, **own)


@torch.no_grad()
def _checksum(model: Model) -> float:
    """It shows whether the weights still are those that the model's scores were taken of."""
    modules = torch.nn.ModuleList([*model.networks.values(), *model.companions.values()] if model.info.scores else [])
    return sum(float(each.cpu().double().sum()) for each in modules.parameters())
