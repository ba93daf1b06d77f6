"""As `released`, for the full-rank model."""

from collections.abc import Iterator

from torch import Tensor

from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.released import State
from lightning_posm.bss.settings import Settings
from lightning_posm.bss.sources import nmf
from lightning_posm.bss.spatial import FullRank


def iterate(mixture: Mixture, state: State, settings: Settings, at_start: bool) -> Iterator[State]:
    """Inner iterations without end."""
    while True:
        for update in (nmf.update_basis, nmf.update_activation):
            if state.nmf:
                power, variance, _ = FullRank().statistics(mixture, state.demixer)(state.precision())
                state = state._replace(nmf=update(state.nmf, power, None, variance))
        state = state._replace(demixer=FullRank().update(mixture, state.demixer, state.precision()))
        yield state


def stems(mixture: Mixture, state: State, mic: int) -> Tensor:
    return FullRank().stems(mixture, state.demixer, state.precision(), mic)


def cost(mixture: Mixture, state: State) -> Tensor:
    return FullRank().cost(mixture, state.demixer, state.precision())
