"""DNN_n architectures, and saving and loading their weights."""

from lightning_posm.networks.band import BandNetwork
from lightning_posm.networks.convolutional import ConvNetwork
from lightning_posm.networks.fully_connected import FullyConnectedNetwork

__all__ = ["BandNetwork", "ConvNetwork", "FullyConnectedNetwork"]
