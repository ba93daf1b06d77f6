"""Released functions on a `State` of tensors, which now stand on the model objects. New code doesn't need them."""

from typing import Any, NamedTuple

from torch import Tensor

from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.sources import nmf
from lightning_posm.bss.sources.product import product_precision
from lightning_posm.bss.sources.student import student_precision
from lightning_posm.bss.spatial import demixing, projection


class State(NamedTuple):
    demixer: Any  # a `Demixer`, or the full-rank model's `Covariances`
    nmf: "nmf.Factors | None" = None
    network_precision: Tensor | None = None  # beta / R_dnn

    def precision(self) -> Tensor:
        """1 / r."""
        return product_precision(self.nmf.precision if self.nmf else None, self.network_precision)


def update_with_nmf(
    mixture: Mixture, state: State, filters: Tensor, nu: float | None = None, pairwise: bool = False
) -> State:
    """One inner iteration of Algorithm 1: T, then V, then W. The NMF is fitted to the outputs of `filters`."""
    power = demixing.output_power(mixture, filters)

    def weights() -> Tensor:
        return state.precision() if nu is None else student_precision(state.precision(), power, nu)

    for update in (nmf.update_basis, nmf.update_activation):
        if state.nmf:
            tempered = power * weights() / state.precision()
            state = state._replace(nmf=update(state.nmf, tempered, state.network_precision))
    sweep = projection.pairwise_projection if pairwise else projection.iterative_projection
    return state._replace(demixer=sweep(state.demixer, projection.inverse_covariances(mixture, weights())))
