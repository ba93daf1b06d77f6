"""PoSM-IDLMA on spectrograms, as a differentiable module."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any, Literal

import torch
from torch import Tensor, nn

from lightning_posm.bss import algorithm
from lightning_posm.bss.algorithm import Iteration, Problem, Schedule, SpatialFit, algorithm_1
from lightning_posm.bss.mixture import change_of_whitening
from lightning_posm.bss.settings import (
    Settings,
    is_plain_ilrma,
    networks_of,
    source_model_of,
    spatial_model_of,
    stand_in_for,
    with_network_options,
)
from lightning_posm.bss.shortcuts import InnerShortcut
from lightning_posm.bss.sources import SourceModel
from lightning_posm.bss.sources.dnn import Estimate
from lightning_posm.bss.sources.network_input import NetworkInput
from lightning_posm.bss.spatial import SpatialModel
from lightning_posm.bss.stft import STFT
from lightning_posm.errors import require

MAX_MICS = 32


class PoSMIDLMA(nn.Module):
    """Independent deeply learned matrix analysis with a product of source models: the paper's Algorithm 1.

    Args:
        networks: One entry for each source: a module from magnitudes (..., bins, frames) to standard
            deviations of that shape, or None for a source that NMF alone models.
        unscaled_nmf: Fit the NMF to W x, as the paper's derivation does. False fits it to the projected-back
            stems, as the paper's pseudocode does.
        stft: The transform that made the spectrograms. Only `consistency` needs it. By default, a
            half-overlapping Hamming window.
        sample_rate: The rate of their audio, for a model of your own that needs it.
        source_model: Takes the place of the source model that the settings stand for.
        spatial_model: Takes the place of their spatial model.
        extensions: Further fields of `Settings`, which also describes the other arguments.
    """

    def __init__(
        self,
        networks: Sequence[nn.Module | None],
        alpha: float | Literal["auto"] = 0.5,
        n_bases: int = 20,
        n_outer: int = 10,
        n_inner: int = 10,
        epsilon: float = 0.1,
        relative_floor: bool = True,
        *,
        unscaled_nmf: bool = True,
        stft: STFT | None = None,
        sample_rate: int | None = None,
        source_model: SourceModel | None = None,
        spatial_model: SpatialModel | None = None,
        **extensions: Any,
    ) -> None:
        super().__init__()
        require(len(networks) >= 2, f"Separation needs 2 or more sources, not {len(networks)}.")
        for name, given, kind in (
            ("source_model", source_model, SourceModel),
            ("spatial_model", spatial_model, SpatialModel),
        ):
            require(given is None or isinstance(given, kind), f"{name} must be a {kind.__name__}, not {given!r:.80}.")
        self.networks = nn.ModuleList(networks)  # type: ignore[arg-type]  # it does hold None
        self.settings = Settings(
            alpha, n_bases, n_outer, n_inner, epsilon, relative_floor, unscaled_nmf=unscaled_nmf, **extensions
        )
        is_blind = not self.settings.network_weight or all(network is None for network in networks)
        require(is_blind or not self.settings.iva, "iva is blind: give None for every network.")
        self.stft, self.sample_rate = stft, sample_rate
        self.given_source_model = source_model
        self.given_spatial_model = spatial_model

    @property
    def source_model(self) -> SourceModel:
        if self.given_source_model is None:
            return source_model_of(self.settings)
        return with_network_options(self.given_source_model, self.settings)

    @property
    def spatial_model(self) -> SpatialModel:
        return self.given_spatial_model or spatial_model_of(self.settings)

    def replace(self, **changes: Any) -> "PoSMIDLMA":
        """A module with the same networks and models, but for these arguments."""
        arguments: dict[str, Any] = asdict(self.settings) | {"networks": list(self.networks), "stft": self.stft}
        arguments |= {"source_model": self.given_source_model, "spatial_model": self.given_spatial_model}
        arguments["sample_rate"] = self.sample_rate
        return PoSMIDLMA(**arguments | changes)

    def with_fixed_alpha(self, **changes: Any) -> "PoSMIDLMA":
        """A copy with `changes`, in which an alpha of "auto" is the number and the warm-up that it starts with."""
        return self.replace(**asdict(self.settings.with_fixed_alpha()) | changes)

    def quickest_on(self, n_mics: int) -> "PoSMIDLMA":
        """This module, or on many microphones one with a spatial model that does about as well in far less time."""
        model = None if self.given_spatial_model else stand_in_for(self.settings, n_mics)
        return self.replace(spatial_model=model) if model else self

    def forward(self, spectrogram: Tensor, basis: Tensor | None = None, activation: Tensor | None = None) -> Tensor:
        """Complex (..., mics, bins, frames) -> stems (..., sources, bins, frames) that sum to `ref_mic`.

        `basis` (..., sources, bins, K) and `activation` (..., sources, K, frames) replace the random start.
        """
        return self.post_filter(self.fit(spectrogram, basis, activation).stems(), spectrogram=spectrogram)

    def fit(
        self,
        spectrogram: Tensor,
        basis: Tensor | None = None,
        activation: Tensor | None = None,
        *,
        start: SpatialFit | None = None,
        stems: Tensor | None = None,
    ) -> Iteration:
        """The last item of `iterate`."""
        iterations = self.iterate(spectrogram, basis, activation, every=False, start=start, stems=stems)
        return deque(iterations, maxlen=1).pop()

    def iterate(
        self,
        spectrogram: Tensor,
        basis: Tensor | None = None,
        activation: Tensor | None = None,
        *,
        every: bool = True,
        start: SpatialFit | None = None,
        stems: Tensor | None = None,
    ) -> Iterator[Iteration]:
        """Run Algorithm 1, and yield its iterations.

        Args:
            every: If false, yield only the last inner iteration of each outer one. That is quicker: the kernel,
                `compiled` and `backprop_inner` apply only then.
            start: The `spatial_fit` of an iteration on any frames of the same microphones, to start from.
            stems: A rough separation (..., sources, bins, frames), for the networks to start from.
        """
        settings, source_model, spatial_model = self.settings, self.source_model, self.spatial_model
        self._check(spectrogram, spatial_model)
        batch_shape = spectrogram.shape[:-3]
        mixture = spatial_model.prepare(spectrogram.reshape(-1, *spectrogram.shape[-3:]))
        first_stems = None if stems is None else self._as_stems_of(spectrogram, stems)
        mixture = mixture._replace(
            ref_mic=settings.ref_mic, stft=self.stft, first_stems=first_stems, sample_rate=self.sample_rate
        )
        problem = Problem(mixture, len(self.networks), source_model, spatial_model)

        factors = {"basis": basis, "activation": activation}
        given = {name: _as_batch(name, each, batch_shape) for name, each in factors.items() if each is not None}
        sources = source_model.start(mixture, list(self.networks), **given)
        spatial = None
        if start is not None:
            spatial = spatial_model.carry_over(start.state, change_of_whitening(start.colouring, mixture), mixture)
        if spatial is None:
            spatial = spatial_model.start(mixture, len(self.networks))

        schedule = Schedule(settings.n_outer, settings.n_inner, settings.backprop_outer)
        has_own_models = self.given_source_model or self.given_spatial_model
        if not (every or has_own_models) and is_plain_ilrma(settings, list(self.networks)):
            schedule = Schedule(1, settings.n_outer * settings.n_inner)  # which the kernel runs in one call
        shortcut = None if every else InnerShortcut(problem, schedule.n_inner, settings)
        for state in algorithm_1(problem, algorithm.State(sources, spatial), schedule, shortcut):
            yield Iteration(problem, state, batch_shape)

    def post_filter(self, stems: Tensor, images: Tensor | None = None, spectrogram: Tensor | None = None) -> Tensor:
        """Apply the Wiener post-filter, if it is on, to `stems` (..., sources, bins, frames).

        Given `images` (mics, ..., sources, bins, frames), filter those with the stems' variances instead. The
        mixture's `spectrogram` tells a `JointNetwork` of directions.
        """
        target = stems if images is None else images
        if not self.settings.post_filter:
            return target
        x = None if spectrogram is None else spectrogram.reshape(-1, *spectrogram.shape[-3:])
        given = NetworkInput(stems.reshape(-1, *stems.shape[-3:]), x)
        model = networks_of(self.settings)
        parts = model.estimate(given, model.in_use(list(self.networks)), self.stft).estimate
        estimate = Estimate(*(part if part is None else part.reshape(stems.shape) for part in parts))  # type: ignore[arg-type]
        filtered = estimate.filter(target, self.settings.wiener_leak)
        return target + self.settings.post_filter * (filtered - target)

    def _as_stems_of(self, spectrogram: Tensor, stems: Tensor) -> Tensor:
        """The given stems, checked and with the batch on one axis."""
        shape = (*spectrogram.shape[:-3], len(self.networks), *spectrogram.shape[-2:])
        require(stems.shape == shape, f"stems need the shape {shape}, not {tuple(stems.shape)}.")
        return stems.reshape(-1, *shape[-3:]).to(spectrogram.dtype)

    def _check(self, spectrogram: Tensor, model: SpatialModel) -> None:
        require(
            spectrogram.dtype in (torch.complex64, torch.complex128) and spectrogram.ndim >= 3 and spectrogram.numel(),
            "Expected a complex64 or complex128 spectrogram (..., mics, bins, frames), "
            f"not {spectrogram.dtype} of shape {tuple(spectrogram.shape)}.",
        )
        n_mics, n_sources, ref_mic = spectrogram.shape[-3], len(self.networks), self.settings.ref_mic
        fewest = model.fewest_mics(n_sources)
        require(
            n_mics >= fewest,
            f'{n_sources} sources need {fewest} or more channels, not {n_mics}, or else spatial="full_rank".',
        )
        require(
            n_mics <= MAX_MICS, f"{n_mics} channels are more than {MAX_MICS}: the axes are (..., mics, bins, frames)."
        )
        require(ref_mic < n_mics, f"ref_mic is {ref_mic}, but the channels are 0 to {n_mics - 1}.")


def _as_batch(name: str, factor: Tensor, batch_shape: torch.Size) -> Tensor:
    require(factor.ndim >= 3, f"{name} must have an axis for the sources, not the shape {tuple(factor.shape)}.")
    return factor.expand(*batch_shape, *factor.shape[-3:]).reshape(-1, *factor.shape[-3:])
