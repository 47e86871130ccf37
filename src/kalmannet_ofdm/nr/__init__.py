"""The uplink of 5G NR, for links that are built with Sionna."""

from kalmannet_ofdm.nr.receiver import PUSCHReceiver

__all__ = ["PUSCHReceiver"]
