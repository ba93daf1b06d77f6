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


def update_with_nmf(mixture: Mixture, state: State, filters: Tensor) -> State:
    """One inner iteration of Algorithm 1: T, then V, then W. The NMF is fitted to the outputs of `filters`."""
    assert state.nmf is not None
    power = spatial.output_power(mixture, filters)
    model = nmf.update_basis(state.nmf, power, state.network_precision)
    model = nmf.update_activation(model, power, state.network_precision)
    precision = source_model.product_precision(model.precision, state.network_precision)
    demixer = spatial.iterative_projection(state.demixer, spatial.inverse_covariances(mixture, precision))
    return State(demixer, model, state.network_precision)


@cache
def _compiled_update() -> Callable[[Mixture, State, Tensor], State]:
    return torch.compile(update_with_nmf, fullgraph=True)


def iterate(mixture: Mixture, state: State, settings: Settings, at_start: bool) -> Iterator[State]:
    if state.nmf is None:  # IDLMA: r, and so U, stays as it is until the next network update
        inverse_covariance = spatial.inverse_covariances(mixture, state.precision())
        while True:
            state = state._replace(demixer=spatial.iterative_projection(state.demixer, inverse_covariance))
            yield state
    compiled = settings.compiled and not products_are_rounded(mixture.white.device.type)
    update, n_sources = _compiled_update() if compiled else update_with_nmf, _n_sources(state)
    while True:
        if settings.unscaled_nmf or at_start:  # at the start, Y = X
            filters = state.demixer.demixing[:, :n_sources]
        else:
            filters = spatial.project_back(mixture, state.demixer, n_sources, settings.ref_mic)
        state, at_start = update(mixture, state, filters), False
        yield state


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
