"""Network architectures, and the features that they read."""

from lightning_posm.networks.band import BandNetwork
from lightning_posm.networks.convolutional import ConvNetwork
from lightning_posm.networks.full_band import FullBandNetwork
from lightning_posm.networks.fully_connected import FullyConnectedNetwork
from lightning_posm.networks.quality import QualityNetwork

__all__ = ["BandNetwork", "ConvNetwork", "FullBandNetwork", "FullyConnectedNetwork", "QualityNetwork"]
