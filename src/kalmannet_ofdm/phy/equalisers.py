"""An import path of the first release."""

from kalmannet_ofdm.phy.detection.protocol import Symbols

__all__ = ["Symbols"]
