"""An import path of the first release."""

from kalmannet_ofdm.io.export import export_predictor, export_receiver

__all__ = ["export_predictor", "export_receiver"]
