"""Algorithm 1 of Hasumi et al. (APSIPA 2021), as a differentiable module."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_posm.bss import nmf, source_model, spatial
from lightning_posm.bss.memory import keep_freed_memory
from lightning_posm.bss.nmf import NMF
from lightning_posm.bss.settings import Settings
from lightning_posm.bss.source_model import ContextNetwork
from lightning_posm.bss.stft import STFT
from lightning_posm.errors import require

MAX_MICS = 32


class State(NamedTuple):
    """What the iteration carries. A source model that is not in use is None."""

    demixer: spatial.Demixer
    nmf: NMF | None = None
    network_precision: Tensor | None = None  # beta / R_dnn

    def precision(self) -> Tensor:
        """1 / r."""
        return source_model.product_precision(self.nmf.precision if self.nmf else None, self.network_precision)

    def detach(self) -> "State":
        """The demixer and the NMF, without their history."""
        model = self.nmf and NMF(*(part if part is None else part.detach() for part in self.nmf))  # type: ignore[arg-type]
        return State(spatial.Demixer(*map(Tensor.detach, self.demixer)), model)


def update_with_nmf(mixture: spatial.Mixture, state: State, filters: Tensor) -> State:
    """One inner iteration of Algorithm 1: T, then V, then W. The NMF is fitted to the outputs of `filters`."""
    assert state.nmf is not None
    power = spatial.output_power(mixture, filters)
    model = nmf.update_basis(state.nmf, power, state.network_precision)
    model = nmf.update_activation(model, power, state.network_precision)
    precision = source_model.product_precision(model.precision, state.network_precision)
    demixer = spatial.iterative_projection(state.demixer, spatial.inverse_covariances(mixture, precision))
    return State(demixer, model, state.network_precision)


@cache
def _compiled_update() -> Callable[[spatial.Mixture, State, Tensor], State]:
    return torch.compile(update_with_nmf, fullgraph=True)


@dataclass(frozen=True)
class Iteration:
    """The separation after one inner iteration. Nothing is computed until it is asked for."""

    mixture: spatial.Mixture
    state: State
    batch_shape: torch.Size
    n_sources: int
    ref_mic: int
    guide: Tensor | None  # (batch, sources, bins, frames): the Wiener-filtered stems of `wiener_refit`, once made

    def stems(self) -> Tensor:
        """(..., sources, bins, frames), projected back, before any post-filter."""
        return self._unflatten(spatial.apply_filters(self.mixture, self._filters(self.ref_mic)))

    def demixing(self, mic: int | None = None) -> Tensor:
        """Matrices (..., bins, sources, mics) in complex128 that turn x into the stems as `mic` heard them."""
        return self._unflatten(spatial.unwhiten(self.mixture, self._filters(self.ref_mic if mic is None else mic)))

    def cost(self) -> Tensor:
        """The negative log-likelihood that the updates lower, (...)."""
        return self._unflatten(spatial.cost(self.mixture, self.state.demixer, self.state.precision()))

    def variances(self) -> dict[str, Tensor]:
        """R_dnn / beta, R_nmf / alpha and r as "network", "nmf" and "product": (..., sources, bins, frames).

        A model is infinite for a source that does not use it, and left out if no source does.
        """
        precisions = {
            "network": self.state.network_precision,
            "nmf": self.state.nmf.precision if self.state.nmf else None,
            "product": self.state.precision(),
        }
        return {name: self._unflatten(self.mixture.power / p) for name, p in precisions.items() if p is not None}

    def _filters(self, mic: int) -> Tensor:
        return spatial.project_back(self.mixture, self.state.demixer, self.n_sources, mic)

    def _unflatten(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self.batch_shape + tensor.shape[1:])


class PoSMIDLMA(nn.Module):
    """Independent deeply learned matrix analysis with a product of source models.

    Args:
        networks: One entry for each source: a module from magnitudes (..., bins, frames) to standard
            deviations of that shape, or None for a source that NMF alone models.
        stft: The transform that made the spectrograms. Only `consistency` needs it. By default, a
            half-overlapping Hamming window.
        extensions: Further fields of `Settings`, which also describes the other arguments.
    """

    def __init__(
        self,
        networks: Sequence[nn.Module | None],
        alpha: float = 0.5,
        n_bases: int = 20,
        n_outer: int = 10,
        n_inner: int = 10,
        epsilon: float = 0.1,
        relative_floor: bool = True,
        *,
        stft: STFT | None = None,
        **extensions: Any,
    ) -> None:
        super().__init__()
        require(len(networks) >= 2, f"Separation needs 2 or more sources, not {len(networks)}.")
        self.networks = nn.ModuleList(networks)  # type: ignore[arg-type]  # it does hold None
        self.settings = Settings(alpha, n_bases, n_outer, n_inner, epsilon, relative_floor, **extensions)
        self.stft = stft
        keep_freed_memory()

    def forward(self, spectrogram: Tensor, basis: Tensor | None = None, activation: Tensor | None = None) -> Tensor:
        """Complex (..., mics, bins, frames) -> stems (..., sources, bins, frames) that sum to `ref_mic`.

        `basis` (..., sources, bins, K) and `activation` (..., sources, K, frames) replace the random start.
        """
        return self.post_filter(self.fit(spectrogram, basis, activation).stems())

    def fit(self, spectrogram: Tensor, basis: Tensor | None = None, activation: Tensor | None = None) -> Iteration:
        """The last item of `iterate`."""
        return deque(self.iterate(spectrogram, basis, activation), maxlen=1).pop()

    def iterate(
        self, spectrogram: Tensor, basis: Tensor | None = None, activation: Tensor | None = None
    ) -> Iterator[Iteration]:
        """Run Algorithm 1, and yield each of its n_outer * n_inner iterations."""
        self._check(spectrogram)
        settings, n_sources = self.settings, len(self.networks)
        x = spectrogram.reshape(-1, *spectrogram.shape[-3:])
        mixture, demixer = spatial.whiten(x)
        shape = (*spectrogram.shape[:-3], n_sources, *x.shape[-2:])
        T, V = nmf.start(shape, settings.n_bases, settings.seed, mixture.power, basis, activation)
        alpha = _per_source([(settings.alpha or 1.0) if used else 1.0 for used in self._uses_network()], T)
        start = [factor.to(mixture.outer.dtype).expand(len(x), -1, -1, -1) for factor in (T / alpha, V)]
        state, filters = State(demixer), demixer.demixing[:, :n_sources]  # W = identity, Y = X
        update = _compiled_update() if settings.compiled else update_with_nmf

        for outer in range(settings.n_outer):
            if settings.backprop_outer and 0 < outer <= settings.n_outer - settings.backprop_outer:
                state, filters = state.detach(), filters.detach()  # drop the graph so far
            network_precision, guide = self._update_networks(x, mixture, state, outer)
            state = State(state.demixer, self._nmf(state.nmf or start, outer), network_precision)
            if state.nmf is None:  # IDLMA: r, and so U, stays as it is until the next network update
                inverse_covariance = spatial.inverse_covariances(mixture, state.precision())
            for _ in range(settings.n_inner):
                if state.nmf is None:
                    state = state._replace(demixer=spatial.iterative_projection(state.demixer, inverse_covariance))
                else:
                    state = update(mixture, state, filters)
                if settings.unscaled_nmf:
                    filters = state.demixer.demixing[:, :n_sources]
                else:
                    filters = spatial.project_back(mixture, state.demixer, n_sources, settings.ref_mic)
                yield Iteration(mixture, state, spectrogram.shape[:-3], n_sources, settings.ref_mic, guide)

    def post_filter(self, stems: Tensor, images: Tensor | None = None) -> Tensor:
        """Apply the Wiener post-filter, if it is on, to `stems` (..., sources, bins, frames).

        Given `images` (mics, ..., sources, bins, frames), filter those with the stems' variances instead.
        """
        target = stems if images is None else images
        if not self.settings.post_filter:
            return target
        deviation = self._deviations(self._consistent(stems), self.settings.context)
        filtered = source_model.wiener_filter(target, deviation, self.settings.wiener_leak)
        return target + self.settings.post_filter * (filtered - target)

    def _consistent(self, stems: Tensor) -> Tensor:
        if not self.settings.consistency:
            return stems
        n_fft = 2 * (stems.shape[-2] - 1)
        return (self.stft or STFT(n_fft, n_fft // 2)).make_consistent(stems)

    def _uses_network(self) -> list[bool]:
        return [network is not None and self.settings.network_weight > 0 for network in self.networks]

    def _deviations(self, stems: Tensor, context: bool) -> Tensor:
        """sigma_n = DNN_n(|Y_n|), or |Y_n| itself for a source without a network."""
        magnitudes = stems.abs().unbind(-3)
        rests: Sequence[Tensor] = magnitudes[::-1]
        if context and len(magnitudes) > 2:
            rests = (stems.sum(-3, keepdim=True) - stems).abs().unbind(-3)
        deviations = []
        for network, used, own, rest in zip(self.networks, self._uses_network(), magnitudes, rests, strict=True):
            inputs = (own, rest) if context and isinstance(network, ContextNetwork) else (own,)
            deviation = network(*inputs) if used else own
            require(deviation.shape == own.shape, f"A network turned {own.shape} into {deviation.shape}.")
            deviations.append(deviation.to(own.dtype))
        return torch.stack(deviations, -3)

    def _update_networks(
        self, x: Tensor, mixture: spatial.Mixture, state: State, outer: int
    ) -> tuple[Tensor | None, Tensor | None]:
        """beta / R_dnn from the current stems, and the Wiener-filtered stems if it was taken from those."""
        settings, used = self.settings, self._uses_network()
        if not any(used):
            return None, None
        stems, guide = x[:, : len(used)], None
        if outer > 0:
            filters = spatial.project_back(mixture, state.demixer, len(used), settings.ref_mic)
            stems = self._consistent(spatial.apply_filters(mixture, filters))
        deviation = self._deviations(stems, settings.context and outer > 0)
        if settings.wiener_refit and 0 < outer == settings.n_outer - 1:
            guide = self._consistent(source_model.wiener_filter(stems, deviation, settings.wiener_leak))
            deviation = guide.abs()
        level = mixture.power.mean(2, keepdim=True)  # keeps sigma^2 within float32 at any level
        epsilon = settings.epsilon if settings.relative_floor else (settings.epsilon / level).to(deviation.dtype)
        deviation = deviation.contiguous() * level.rsqrt().to(deviation.dtype)
        variance = source_model.network_variance(deviation, epsilon, settings.relative_floor)
        beta = _per_source([settings.network_weight * use for use in used], variance)
        return beta * (mixture.power / level).to(variance.dtype) / variance, guide

    def _nmf(self, factors: Sequence[Any], outer: int) -> NMF | None:
        """The NMF for this network update, or None if no source uses it."""
        beside_network = self.settings.alpha > 0 and outer >= self.settings.nmf_warmup
        in_use = [beside_network or not used for used in self._uses_network()]
        if not any(in_use):
            return None
        return nmf.build(factors[0], factors[1], None if all(in_use) else _per_source(in_use, factors[0]))

    def _check(self, spectrogram: Tensor) -> None:
        require(
            spectrogram.dtype in (torch.complex64, torch.complex128) and spectrogram.ndim >= 3 and spectrogram.numel(),
            "Expected a complex64 or complex128 spectrogram (..., mics, bins, frames), "
            f"not {spectrogram.dtype} of shape {tuple(spectrogram.shape)}.",
        )
        n_mics, n_sources, ref_mic = spectrogram.shape[-3], len(self.networks), self.settings.ref_mic
        require(n_mics >= n_sources, f"{n_sources} sources need {n_sources} or more channels, not {n_mics}.")
        require(
            n_mics <= MAX_MICS, f"{n_mics} channels are more than {MAX_MICS}: the axes are (..., mics, bins, frames)."
        )
        require(ref_mic < n_mics, f"ref_mic is {ref_mic}, but the channels are 0 to {n_mics - 1}.")


def _per_source(values: Sequence[float], like: Tensor) -> Tensor:
    """(sources, 1, 1), filled on the device with no copy from the host."""
    return torch.stack([like.new_full((1, 1), value) for value in values])
