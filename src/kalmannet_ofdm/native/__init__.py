"""Compiled kernels for inference on a CPU. Each stands in for torch code, which remains the reference.

Gradients, exports and other devices never use them, and `KALMANNET_OFDM_NATIVE=0` turns them off.
"""

from kalmannet_ofdm.native.library import applies as applies
from kalmannet_ofdm.native.library import available, status

__all__ = ["available", "status"]
