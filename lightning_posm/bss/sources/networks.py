"""The networks' source model: R_dnn = max(DNN_n(|Y_n|)^2, eps)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from torch import Tensor, nn

from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.sources.base import NetworkOutput, Refresh, SourceModel, per_source
from lightning_posm.bss.sources.network_input import NetworkInput
from lightning_posm.bss.stft import STFT
from lightning_posm.errors import require

SMALLEST_VARIANCE = 1e-14  # A network that returns only zeros gets this share of the mixture's mean power.


class NetworksState(NamedTuple):
    networks: Sequence[nn.Module | None]
    precision: Tensor | None = None  # beta / R_dnn, from the first network update on
    output: NetworkOutput | None = None


class Networks(SourceModel):
    """Each source's variance from its network, renewed in every outer iteration. On its own, this is IDLMA's model.

    A source without a network has a precision of 0 here, and needs another factor in the `Product`. An option
    that isn't given is taken from the separator's settings, so the networks run as they were trained to.

    Args:
        weight: beta, its weight in a `Product`. At 0 no network is called.
        epsilon: Floor of the variance.
        floor: Whether `epsilon` is "absolute", "relative" to the variance's mean, or added times each "bin"'s mean.
        consistency: Give the networks the nearest spectrogram that a waveform can have.
        context: Show a `ContextNetwork` the rest of the mixture too, and call a `JointNetwork` once for all sources.
        wiener_refit: In the last outer iteration, take the variance from the Wiener-filtered stems.
        wiener_leak: Share of a source's power that this Wiener filter expects in another stem.
    """

    uses_networks = True

    def __init__(
        self,
        weight: float = 1.0,
        epsilon: float | None = None,
        floor: Literal["absolute", "relative", "bin"] | None = None,
        consistency: bool | None = None,
        context: bool | None = None,
        wiener_refit: bool | None = None,
        wiener_leak: float | None = None,
    ) -> None:
        super().__init__()
        self.weight = weight
        self.epsilon = 0.1 if epsilon is None else epsilon
        self.floor = floor or "relative"
        self.consistency, self.context, self.wiener_refit = bool(consistency), bool(context), bool(wiener_refit)
        self.wiener_leak = 0.1 if wiener_leak is None else wiener_leak
        options: dict[str, object] = {
            "epsilon": epsilon,
            "floor": floor,
            "consistency": consistency,
            "context": context,
        }
        options |= {"wiener_refit": wiener_refit, "wiener_leak": wiener_leak}
        self.not_given = [name for name, value in options.items() if value is None]
        require(0 <= weight < math.inf, f"weight can't be negative, as {weight} is.")
        require(0 < self.epsilon < math.inf, f"epsilon must be above 0, not {epsilon}.")
        require(
            self.floor in ("absolute", "relative", "bin"), f"floor must be absolute, relative or bin, not {floor!r}."
        )

    def start(self, mixture: Mixture, networks: Sequence[nn.Module | None]) -> NetworksState:
        return NetworksState(self.in_use(networks))

    def refresh(self, state: NetworksState, refresh: Refresh) -> NetworksState:
        has_network, stft = [network is not None for network in state.networks], refresh.mixture.stft
        if not self.is_needed(has_network):
            return state
        output = self.estimate(refresh.network_input(), state.networks, stft)
        deviation = output.estimate.deviation
        if self.wiener_refit and refresh.is_last and output.stems is not None:
            filtered = self._consistent(output.estimate.filter(output.stems, self.wiener_leak), stft)
            output, deviation = output._replace(filtered=filtered), filtered.abs()
        return NetworksState(state.networks, self.precision_of(refresh.mixture, deviation, has_network), output)

    def precision(self, state: NetworksState) -> Tensor:
        require(state.precision is not None, "No source has a network. Put Networks in a Product with an NMF.")
        return state.precision  # type: ignore[return-value]

    def is_active(self, state: NetworksState) -> bool:
        return state.precision is not None

    def terms(self, state: NetworksState) -> dict[str, Tensor]:
        return {"network": self.precision(state)}

    def network_output(self, state: NetworksState) -> NetworkOutput | None:
        return state.output

    def in_use(self, networks: Sequence[nn.Module | None]) -> list[nn.Module | None]:
        return [network if self.weight else None for network in networks]

    def is_needed(self, has_network: Sequence[bool]) -> bool:
        return any(has_network)

    def estimate(self, given: NetworkInput, networks: Sequence[nn.Module | None], stft: STFT | None) -> NetworkOutput:
        """Call the networks."""
        if given.is_separated:
            given = replace(given, stems=self._consistent(given.stems, stft))
        return NetworkOutput(given.estimate(networks, self.context), given.stems if given.is_separated else None)

    def precision_of(self, mixture: Mixture, deviation: Tensor, has_network: Sequence[bool]) -> Tensor:
        """beta / R_dnn in units of each bin's power, for the networks' `deviation` at the recording's level."""
        level = mixture.power.mean(2, keepdim=True)  # keeps sigma^2 within float32 at any level
        deviation = deviation.contiguous() * level.rsqrt().to(deviation.dtype)
        if self.floor == "bin":
            variance = variance_above_its_bin(deviation, self.epsilon)
        elif self.floor == "relative":
            variance = network_variance(deviation, self.epsilon, relative=True)
        else:
            variance = network_variance(deviation, (self.epsilon / level).to(deviation.dtype), relative=False)
        beta = per_source([self.weight * has for has in has_network], variance)
        return beta * (mixture.power / level).to(variance.dtype) / variance

    def _consistent(self, stems: Tensor, stft: STFT | None) -> Tensor:
        if not self.consistency:
            return stems
        n_fft = 2 * (stems.shape[-2] - 1)
        return (stft or STFT(n_fft, n_fft // 2)).make_consistent(stems)


def network_variance(deviation: Tensor, epsilon: float | Tensor, relative: bool) -> Tensor:
    """R_dnn = max(sigma^2, eps), for sigma of (..., bins, frames)."""
    variance = deviation.square()
    floor = epsilon * variance.mean((-2, -1), keepdim=True) if relative else epsilon
    return variance.clamp(min=floor + SMALLEST_VARIANCE)


def variance_above_its_bin(deviation: Tensor, epsilon: float) -> Tensor:
    """R_dnn = sigma^2 + eps mean_j(sigma^2), whose floor is as low in a quiet bin as in a loud one."""
    variance = deviation.square()
    return variance + (epsilon * variance.mean(-1, keepdim=True) + SMALLEST_VARIANCE)


class Known(Networks):
    """Stands in for `Networks` with a given `deviation` (sources, bins, frames). No network is called."""

    def __init__(
        self, deviation: Tensor, weight: float, epsilon: float, floor: Literal["absolute", "relative", "bin"]
    ) -> None:
        super().__init__(weight, epsilon, floor)
        self.deviation = deviation

    def refresh(self, state: NetworksState, refresh: Refresh) -> NetworksState:
        if self.is_active(state) or not self.weight:
            return state
        deviation = self.deviation[None].to(refresh.mixture.white.real.dtype)
        return state._replace(precision=self.precision_of(refresh.mixture, deviation, [True] * len(self.deviation)))
