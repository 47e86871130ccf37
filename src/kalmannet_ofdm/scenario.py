"""An import path of the first release."""

from kalmannet_ofdm.simulation.scenario import Scenario

__all__ = ["Scenario"]
