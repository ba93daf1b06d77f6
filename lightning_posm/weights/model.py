"""A model in memory."""

from dataclasses import dataclass

from torch import nn

from lightning_posm import names
from lightning_posm.networks import FullBandNetwork
from lightning_posm.weights.header import ModelInfo


@dataclass(frozen=True)
class Model:
    """Networks by source name, which share a sample rate and an STFT, and any short-window network."""

    networks: dict[str, nn.Module]
    info: ModelInfo
    full_band: FullBandNetwork | None = None

    def network_for(self, name: str) -> nn.Module | None:
        """The network that a name stands for, such as vox or guitar-2, if there is one."""
        return self.networks.get(names.instrument(name, self.networks) or name)
