"""An import path of the first release."""

from kalmannet_ofdm.phy.detection.detector import Detector
from kalmannet_ofdm.phy.detection.observation import Observation

__all__ = ["Detector", "Observation"]
