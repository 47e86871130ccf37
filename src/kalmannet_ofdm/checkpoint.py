"""An import path of the first release."""

from kalmannet_ofdm.io.checkpoint import load_predictor

__all__ = ["load_predictor"]
