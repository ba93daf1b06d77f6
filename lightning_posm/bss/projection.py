"""The paper's spatial model: a demixing matrix for each bin, fitted by iterative projection. A `SpatialModel`."""

from collections.abc import Callable, Iterator
from functools import cache

import torch
from torch import Tensor

from lightning_posm.bss import nmf, source_model, spatial
from lightning_posm.bss.precision import products_are_rounded
from lightning_posm.bss.settings import Settings
from lightning_posm.bss.spatial import Mixture
from lightning_posm.bss.state import State

DIFFUSE_SHARE = 0.03  # of a source's power, where its rank-one covariance starts a full-rank one


def update_with_nmf(
    mixture: Mixture, state: State, filters: Tensor, nu: float | None = None, pairwise: bool = False
) -> State:
    """One inner iteration of Algorithm 1: T, then V, then W. The NMF is fitted to the outputs of `filters`."""
    power, networks = spatial.output_power(mixture, filters), state.network_precision
    for update in (nmf.update_basis, nmf.update_activation) if state.nmf else ():
        assert state.nmf is not None
        state = State(state.demixer, update(state.nmf, _tempered(power, state, nu), networks), networks)
    precision = state.precision() if nu is None else source_model.student_precision(state.precision(), power, nu)
    demixer = _sweep(pairwise)(state.demixer, spatial.inverse_covariances(mixture, precision))
    return State(demixer, state.nmf, networks)  # torch 2.9 can't compile `_replace`


def _tempered(power: Tensor, state: State, nu: float | None) -> Tensor:
    """The power that gives Student's t updates of T and V through the Gaussian ones."""
    return power if nu is None else power * (nu + 2) / (nu + 2 * power * state.precision())


def _sweep(pairwise: bool) -> Callable[[spatial.Demixer, Tensor], spatial.Demixer]:
    return spatial.pairwise_projection if pairwise else spatial.iterative_projection


@cache
def _compiled_update() -> Callable[..., State]:
    return torch.compile(update_with_nmf, fullgraph=True)


def iterate(mixture: Mixture, state: State, settings: Settings, at_start: bool) -> Iterator[State]:
    if state.nmf is None and settings.nu is None:  # IDLMA: r, and so U, stays as it is until the next network update
        inverse_covariance = spatial.inverse_covariances(mixture, state.precision())
        while True:
            state = state._replace(demixer=_sweep(settings.pairwise)(state.demixer, inverse_covariance))
            yield state
    compiled = settings.compiled and not products_are_rounded(mixture.white.device.type)
    update, n_sources = _compiled_update() if compiled else update_with_nmf, _n_sources(state)
    while True:
        if (settings.unscaled_nmf and state.nmf) or at_start:  # at the start, Y = X
            filters = state.demixer.demixing[:, :n_sources]
        else:
            filters = spatial.project_back(mixture, state.demixer, n_sources, settings.ref_mic)
        state, at_start = update(mixture, state, filters, settings.nu, settings.pairwise), False
        yield state


def laplace_precision(mixture: Mixture, demixer: spatial.Demixer, n_sources: int) -> Tensor:
    """AuxIVA's source model for the outputs W x, in units of each bin's power."""
    share = (mixture.power / mixture.power.mean(2, keepdim=True)).to(mixture.outer.dtype)
    return share * source_model.laplace_precision(
        share * spatial.output_power(mixture, demixer.demixing[:, :n_sources])
    )


def stems(mixture: Mixture, state: State, mic: int) -> Tensor:
    return spatial.apply_filters(mixture, spatial.project_back(mixture, state.demixer, _n_sources(state), mic))


def cost(mixture: Mixture, state: State) -> Tensor:
    return spatial.cost(mixture, state.demixer, state.precision())


def covariances(mixture: Mixture, state: State) -> Tensor:
    columns = state.demixer.mixing[:, :, : _n_sources(state)].permute(0, 2, 3, 1).unsqueeze(-1)
    columns = columns / torch.linalg.vector_norm(columns, dim=-2, keepdim=True)
    eye = torch.eye(columns.shape[-2], dtype=columns.dtype, device=columns.device)
    return spatial.coloured(mixture, columns @ columns.mH + DIFFUSE_SHARE * eye)


def _n_sources(state: State) -> int:
    precision = state.nmf.precision if state.nmf else state.network_precision
    assert precision is not None
    return precision.shape[1]
