"""An import path of the first release."""

from kalmannet_ofdm.simulation.frames import Frames

__all__ = ["Frames"]
