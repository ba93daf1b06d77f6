"""A model in memory."""

from dataclasses import dataclass

from torch import nn

from lightning_posm import names
from lightning_posm.networks import FullBandNetwork, QualityNetwork
from lightning_posm.weights.header import COMPANIONS, ModelInfo


@dataclass(frozen=True)
class Model:
    """Networks by source name, which share a sample rate and an STFT, and any that serve all sources."""

    networks: dict[str, nn.Module]
    info: ModelInfo
    full_band: FullBandNetwork | None = None
    quality: QualityNetwork | None = None

    @property
    def companions(self) -> dict[str, nn.Module]:
        """Those of `COMPANIONS` that it has."""
        return {name: getattr(self, name) for name in COMPANIONS if getattr(self, name)}

    def network_for(self, name: str) -> nn.Module | None:
        """The network that a name stands for, such as vox or guitar-2, if there is one."""
        return self.networks.get(names.instrument(name, self.networks) or name)
