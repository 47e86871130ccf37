"""The noise level of a frame, from what the channel and the symbols leave unexplained."""

from torch import Tensor

from kalmannet_ofdm.estimation.evidence import misfit, symbol_doubt, trace
from kalmannet_ofdm.phy.detection.protocol import Symbols


def expected_misfit(
    y: Tensor, symbols: Symbols, channel: Tensor, variance: Tensor, error_gain: float
) -> Tensor:
    """E|Y − X·H|² averaged over each frame's used tones, [frame, 1, 1]: EM's estimate of the noise."""
    spread = symbol_doubt(symbols, channel, variance) + trace(symbols.coherent) * variance
    used = trace(symbols.energy) > 0
    error = (misfit(y, symbols.mean, channel) + spread / error_gain) * used
    return error.sum(dim=[1, 2], keepdim=True) / used.sum(dim=[1, 2], keepdim=True)
