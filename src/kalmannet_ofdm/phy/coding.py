"""An import path of the first release."""

from kalmannet_ofdm.phy.fec.coding import Coding
from kalmannet_ofdm.phy.fec.convolutional import Codec

__all__ = ["Codec", "Coding"]
