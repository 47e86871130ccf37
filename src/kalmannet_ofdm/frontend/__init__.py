"""Raw samples to frames on a grid: timing, carrier, clock and resampling."""

from kalmannet_ofdm.frontend.synchroniser import Synchronised, synchronise

__all__ = ["Synchronised", "synchronise"]
