"""An import path of the first release."""

from kalmannet_ofdm.estimation.evidence import Evidence

__all__ = ["Evidence"]
