"""Compiled kernels for inference on a CPU. Each stands in for torch code, which remains the reference.

Gradients, exports and other devices never use them, and `KALMANNET_OFDM_NATIVE=0` turns them off.

They are the smoother, the Kalman update, the products between tones and coefficients, the exact detectors,
the evidence rules, the networks' wide layers and LDPC propagation. Each is a custom operator under
`torch.ops.kalmannet_ofdm`, and agrees with its torch code to rounding.

Installing builds them, and so does `python -m kalmannet_ofdm.native`, later or after their source has
changed. That takes `$CXX` or `c++`, with C++17 and GCC's vector extensions; only g++ 12 on x86-64 Linux has
been tried. The library uses neither Python's ABI nor torch's, so a new torch needs no new build.

x86-64 gets SSE2, AVX2 and AVX-512 builds, and the widest that torch itself uses is loaded. They use as many
threads as `torch.set_num_threads` says, or one without OpenMP.
"""

from kalmannet_ofdm.native.library import applies as applies
from kalmannet_ofdm.native.library import available, status

__all__ = ["available", "status"]
