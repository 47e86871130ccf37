"""An import path of the first release."""

from kalmannet_ofdm.estimation.protocol import Posterior

__all__ = ["Posterior"]
