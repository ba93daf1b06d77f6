"""What Algorithm 1 asks of a spatial model. docs/extending.md shows how to write one.

`precision` is the sources' 1 / r: (batch, sources, bins, frames), in units of each bin's mixture power.
"""

from typing import Any

from torch import Tensor

from lightning_posm.bss.mixture import Mixture, whiten
from lightning_posm.bss.sources.base import StatisticsOf, Storable
from lightning_posm.bss.sources.network_input import NetworkInput
from lightning_posm.errors import InputError


class SpatialModel(Storable):
    """A model of how each source reaches the microphones.

    The model holds its settings. All that it learns from a recording is in a state that it returns and is given back:
    tensors, or tuples of them. A subclass defines `start`, `statistics`, `update`, `stems` and `cost`. One that has a
    demixing matrix for each bin can derive from `Demixing`, and define only its update.
    """

    time_invariant = False  # whether the stems are one matrix for each bin times x, which `demixing` then gives

    def fewest_mics(self, n_sources: int) -> int:
        """The microphones that so many sources need."""
        return 2

    def prepare(self, spectrogram: Tensor) -> Mixture:
        """The mixture that the other methods are given, from x (batch, mics, bins, frames)."""
        return whiten(spectrogram)

    def start(self, mixture: Mixture, n_sources: int) -> Any:
        """The first state."""
        raise NotImplementedError

    def statistics(self, mixture: Mixture, state: Any) -> StatisticsOf:
        """A function from the sources' precision to the `Statistics` that the source model is fitted to."""
        raise NotImplementedError

    def update(self, mixture: Mixture, state: Any, precision: Tensor) -> Any:
        """The state after one inner iteration, which should not raise the cost."""
        raise NotImplementedError

    def stems(self, mixture: Mixture, state: Any, precision: Tensor, mic: int) -> Tensor:
        """The sources (batch, sources, bins, frames) as `mic` heard them, at the recording's level."""
        raise NotImplementedError

    def cost(self, mixture: Mixture, state: Any, precision: Tensor) -> Tensor:
        """The mixture's negative log-likelihood if the sources are Gaussian: (batch), in float64."""
        raise NotImplementedError

    def source_power(self, mixture: Mixture, state: Any, precision: Tensor) -> Tensor:
        """P as the cost has it, for source models that aren't Gaussian."""
        return self.statistics(mixture, state)(precision).power

    def normalise(self, mixture: Mixture, state: Any) -> tuple[Any, Tensor | None]:
        """Before each network update: the state, and any gain (batch, sources, bins, 1) that r takes over from it.

        Networks give a source's variance at the reference microphone, so r should be that.
        """
        return state, None

    def first_network_input(self, mixture: Mixture, n_sources: int) -> NetworkInput:
        """What the networks are given before anything is separated."""
        reference = mixture.spectrogram[:, mixture.ref_mic, None]
        return NetworkInput(reference.expand(-1, n_sources, -1, -1), reference=reference, is_separated=False)

    def network_input(self, mixture: Mixture, state: Any, precision: Tensor) -> NetworkInput:
        """What they are given from then on."""
        return NetworkInput(self.stems(mixture, state, precision, mixture.ref_mic), mixture.spectrogram)

    def carry_over(self, state: Any, change: Tensor, mixture: Mixture) -> Any:
        """A fitted state, for other audio of the same microphones. None has that audio start afresh.

        A filter W on the whitened mixture that was fitted is `W @ change` on this one: (batch, bins, mics, mics).
        """
        return None

    def reordered(self, state: Any, order: Tensor) -> Any:
        """The state in which each bin has its sources in `order` (batch, sources, bins). None if there is none."""
        return None

    def demixing(self, mixture: Mixture, state: Any, mic: int) -> Tensor:
        """Matrices (batch, bins, sources, mics) from x to the stems at `mic`, if the model is `time_invariant`."""
        raise InputError(f"The filters of {type(self).__name__} change with each frame. Use covariances().")

    def covariances(self, mixture: Mixture, state: Any) -> Tensor:
        """Each source's spatial covariance, up to its scale: (batch, sources, bins, mics, mics)."""
        raise InputError(f"{type(self).__name__} has no spatial covariances.")
