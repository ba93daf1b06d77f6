"""The three ways in which a fitted spatial model renders audio."""

from lightning_posm.bss import SpatialModel
from lightning_posm.separator.filters.adaptive import AdaptiveFilters
from lightning_posm.separator.filters.fixed import FixedFilters
from lightning_posm.separator.plan import Filters


def array_filters(model: SpatialModel) -> type[Filters]:
    """For microphones that all hear every source."""
    return FixedFilters if model.time_invariant else AdaptiveFilters
