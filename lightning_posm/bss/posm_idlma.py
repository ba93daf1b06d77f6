"""Algorithm 1 of Hasumi et al. (APSIPA 2021), as a differentiable module."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from lightning_posm.bss import full_rank, nmf, projection, source_model, spatial
from lightning_posm.bss.fused import Fused
from lightning_posm.bss.iteration import Iteration
from lightning_posm.bss.joint import Heard
from lightning_posm.bss.nmf import NMF
from lightning_posm.bss.projection import update_with_nmf
from lightning_posm.bss.settings import Settings
from lightning_posm.bss.source_model import Estimate
from lightning_posm.bss.state import SpatialModel, State
from lightning_posm.bss.stft import STFT
from lightning_posm.errors import require

__all__ = ["MAX_MICS", "Iteration", "PoSMIDLMA", "State", "update_with_nmf"]

MAX_MICS = 32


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
        require(not (self.settings.iva and any(self._uses_network())), "iva is blind: give None for every network.")
        self.stft = stft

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
        covariances: Tensor | None = None,
        after: Iteration | None = None,
    ) -> Iteration:
        """The last item of `iterate`."""
        return deque(self.iterate(spectrogram, basis, activation, covariances, False, after), maxlen=1).pop()

    def iterate(
        self,
        spectrogram: Tensor,
        basis: Tensor | None = None,
        activation: Tensor | None = None,
        covariances: Tensor | None = None,
        every: bool = True,
        after: Iteration | None = None,
    ) -> Iterator[Iteration]:
        """Run Algorithm 1, and yield `every` iteration, or else only the last of each network update, which is quicker.

        The full-rank model can start from the `covariances` of an earlier `Iteration`. Iterative projection can go on
        `after` one that was made of other frames of the same microphones, as if from its second network update.
        """
        self._check(spectrogram, covariances)
        settings, n_sources, batch_shape = self.settings, len(self.networks), spectrogram.shape[:-3]
        x = spectrogram.reshape(-1, *spectrogram.shape[-3:])
        mixture, identity = spatial.whiten(x)
        state = State(identity)  # W = identity, Y = X
        if after is not None:
            require(after.model is self._model is projection, "after is for iterative projection. Give covariances.")
            demixer = spatial.carried_over(after.state.demixer, after.mixture, mixture)
            state = State(demixer, None, after.state.precision())  # which only counts the sources
        if self._model is full_rank:
            given = None if covariances is None else covariances.reshape(-1, *covariances.shape[-4:])
            state = State(full_rank.start(mixture, n_sources, given))
        random_start, kernel = self._nmf_start(mixture, batch_shape, basis, activation), Fused(mixture, settings)

        n_outer, n_inner = (settings.n_outer, settings.n_inner) if every or after else self._schedule()
        for outer in range(1 if after else 0, n_outer):
            if settings.backprop_outer and 0 < outer <= settings.n_outer - settings.backprop_outer:
                state = state.detach()  # drop the graph so far
            heard = estimate = guide = precision = None
            if any(self._uses_network()):
                heard = self._heard(x, mixture, state, outer)
                estimate = heard.estimate(self._networks_in_use(), settings.context)
                if settings.wiener_refit and 0 < outer == settings.n_outer - 1:
                    guide = self._consistent(estimate.filter(heard.stems, settings.wiener_leak))
                precision = self._network_precision(mixture, estimate.deviation if guide is None else guide.abs())
            if settings.iva:
                precision = projection.laplace_precision(mixture, state.demixer, n_sources)
            if self._model is full_rank:
                state = full_rank.normalise(mixture, state, settings.ref_mic)
            model = self._nmf(state.nmf or random_start, outer)
            if self._model is full_rank and model and not state.nmf and precision is not None and basis is None:
                weight = settings.network_weight / (settings.alpha or 1.0)
                model = nmf.imitate(model, torch.where(precision > 0, precision / weight, 1.0).reciprocal())
            known = batch_shape, n_sources, settings.ref_mic, guide, estimate, heard.stems if heard and outer else None
            start = State(state.demixer, model, precision)
            for state in self._inner_iterations(kernel, start, n_inner, outer, every):
                yield Iteration(mixture, state, *known, self._model)

    def post_filter(self, stems: Tensor, images: Tensor | None = None, spectrogram: Tensor | None = None) -> Tensor:
        """Apply the Wiener post-filter, if it is on, to `stems` (..., sources, bins, frames).

        Given `images` (mics, ..., sources, bins, frames), filter those with the stems' variances instead. The
        mixture's `spectrogram` tells a `JointNetwork` of directions.
        """
        target = stems if images is None else images
        if not self.settings.post_filter:
            return target
        x = None if spectrogram is None else spectrogram.reshape(-1, *spectrogram.shape[-3:])
        heard = Heard(self._consistent(stems).reshape(-1, *stems.shape[-3:]), x)
        parts = heard.estimate(self._networks_in_use(), self.settings.context)
        estimate = Estimate(*(part if part is None else part.reshape(stems.shape) for part in parts))  # type: ignore[arg-type]
        filtered = estimate.filter(target, self.settings.wiener_leak)
        return target + self.settings.post_filter * (filtered - target)

    @property
    def _model(self) -> SpatialModel:
        return full_rank if self.settings.spatial == "full_rank" else projection

    def _schedule(self) -> tuple[int, int]:
        """L and L'. Plain ILRMA has nothing to do between its runs of inner iterations, and makes them one."""
        settings = self.settings
        pauses = any(self._uses_network()) or settings.iva or settings.backprop_outer or settings.backprop_inner
        if pauses or self._model is full_rank:
            return settings.n_outer, settings.n_inner
        return 1, settings.n_outer * settings.n_inner

    def _inner_iterations(self, kernel: Fused, state: State, n_inner: int, outer: int, every: bool) -> Iterator[State]:
        n_free = max(0, n_inner - (self.settings.backprop_inner or n_inner))
        for free in self._run(kernel, state.detach(), n_free, outer == 0, every):
            state = free._replace(network_precision=state.network_precision)
            if every:
                yield state
        yield from self._run(kernel, state, n_inner - n_free, outer == n_free == 0, every)

    def _run(self, kernel: Fused, state: State, count: int, at_start: bool, every: bool) -> Iterator[State]:
        """`count` inner iterations, by the fused kernel where it can serve."""
        if count and kernel.takes(state):
            for step in range(count if every else 1):
                yield (state := kernel.run(state, 1 if every else count, at_start and not step))
        elif count:
            states = self._model.iterate(kernel.mixture, state, self.settings, at_start)
            yield from islice(states, 0 if every else count - 1, count)

    def _consistent(self, stems: Tensor) -> Tensor:
        if not self.settings.consistency:
            return stems
        n_fft = 2 * (stems.shape[-2] - 1)
        return (self.stft or STFT(n_fft, n_fft // 2)).make_consistent(stems)

    def _uses_network(self) -> list[bool]:
        return [network is not None and self.settings.network_weight > 0 for network in self.networks]

    def _networks_in_use(self) -> list[nn.Module | None]:
        return [network if used else None for network, used in zip(self.networks, self._uses_network(), strict=True)]

    def _heard(self, x: Tensor, mixture: spatial.Mixture, state: State, outer: int) -> Heard:
        """The current stems, for the networks."""
        mic, n_sources = self.settings.ref_mic, len(self.networks)
        if outer == 0:
            reference = x[:, mic, None]
            stems = x[:, :n_sources] if self._model is projection else reference.expand(-1, n_sources, -1, -1)
            return Heard(stems, reference=reference)
        beams = (*full_rank.beams(mixture, state, mic), mixture.power) if self._model is full_rank else None
        return Heard(self._consistent(self._model.stems(mixture, state, mic)), x, beams=beams)

    def _network_precision(self, mixture: spatial.Mixture, deviation: Tensor) -> Tensor:
        """beta / R_dnn, in units of each bin's power."""
        settings = self.settings
        level = mixture.power.mean(2, keepdim=True)  # keeps sigma^2 within float32 at any level
        deviation = deviation.contiguous() * level.rsqrt().to(deviation.dtype)
        if settings.floor_by_bin:
            variance = source_model.variance_above_its_bin(deviation, settings.epsilon)
        else:
            epsilon = settings.epsilon if settings.relative_floor else (settings.epsilon / level).to(deviation.dtype)
            variance = source_model.network_variance(deviation, epsilon, settings.relative_floor)
        beta = _per_source([settings.network_weight * use for use in self._uses_network()], variance)
        return beta * (mixture.power / level).to(variance.dtype) / variance

    def _nmf_start(
        self, mixture: spatial.Mixture, batch_shape: torch.Size, basis: Tensor | None, activation: Tensor | None
    ) -> list[Tensor]:
        """T^T / alpha and V."""
        settings, (n_batch, n_bins, _, n_frames) = self.settings, mixture.white.shape
        shape = (*batch_shape, len(self.networks), n_bins, n_frames)
        T, V = nmf.start(shape, settings.n_bases, settings.seed, mixture.power, basis, activation)
        alpha = _per_source([(settings.alpha or 1.0) if used else 1.0 for used in self._uses_network()], T)
        return [factor.to(mixture.outer.dtype).expand(n_batch, -1, -1, -1) for factor in (T / alpha, V)]

    def _nmf(self, factors: Sequence[Any], outer: int) -> NMF | None:
        """The NMF for this network update, or None if no source uses it."""
        beside_network = self.settings.alpha > 0 and outer >= self.settings.nmf_warmup
        in_use = [beside_network or not used for used in self._uses_network()]
        if self.settings.iva or not any(in_use):
            return None
        return nmf.build(factors[0], factors[1], None if all(in_use) else _per_source(in_use, factors[0]))

    def _check(self, spectrogram: Tensor, covariances: Tensor | None) -> None:
        require(
            spectrogram.dtype in (torch.complex64, torch.complex128) and spectrogram.ndim >= 3 and spectrogram.numel(),
            "Expected a complex64 or complex128 spectrogram (..., mics, bins, frames), "
            f"not {spectrogram.dtype} of shape {tuple(spectrogram.shape)}.",
        )
        n_mics, n_sources, ref_mic = spectrogram.shape[-3], len(self.networks), self.settings.ref_mic
        require(
            n_mics >= n_sources or self._model is full_rank,
            f'{n_sources} sources need {n_sources} or more channels, not {n_mics}, or else spatial="full_rank".',
        )
        shape = (*spectrogram.shape[:-3], n_sources, spectrogram.shape[-2], n_mics, n_mics)
        require(
            covariances is None or (self._model is full_rank and covariances.shape == shape),
            f'covariances need spatial="full_rank", and the shape {shape}.',
        )
        require(
            n_mics <= MAX_MICS, f"{n_mics} channels are more than {MAX_MICS}: the axes are (..., mics, bins, frames)."
        )
        require(ref_mic < n_mics, f"ref_mic is {ref_mic}, but the channels are 0 to {n_mics - 1}.")


def _per_source(values: Sequence[float], like: Tensor) -> Tensor:
    """(sources, 1, 1), filled on the device with no copy from the host."""
    return torch.stack([like.new_full((1, 1), value) for value in values])
