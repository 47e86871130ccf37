"""The gain and the noise level of a frame."""

import torch
from torch import Tensor

from kalmannet_ofdm.estimation.evidence import mean_power, misfit, symbol_doubt, trace
from kalmannet_ofdm.phy.detection.observation import Observation
from kalmannet_ofdm.phy.detection.protocol import Symbols


def expected_misfit(
    y: Tensor, symbols: Symbols, channel: Tensor, variance: Tensor, error_gain: float
) -> Tensor:
    """E|Y − X·H|² averaged over each frame's used tones, [frame, 1, 1]: EM's estimate of the noise."""
    spread = symbol_doubt(symbols, channel, variance) + trace(symbols.coherent) * variance
    used = trace(symbols.energy) > 0
    error = (misfit(y, symbols.mean, channel) + spread / error_gain) * used
    return error.sum(dim=[1, 2], keepdim=True) / used.sum(dim=[1, 2], keepdim=True)


def noise_from_cavity(
    seen: Observation,
    symbols: Symbols,
    channel: Tensor,
    variance: Tensor,
    pilot_cells: Tensor,
    distance: float,
    error_gain: float,
) -> Tensor:
    """`seen.noise` at the level that explains the misfit r of the leave-one-out `channel`.

    MacKay's update (Bayesian interpolation, 1992, eq. 4.10) is σ² = Σ ρ²·E|r|²/Σ ρ, where
    ρ = σ²/(σ² + e·v°) is the noise's share of a cell's misfit. Data cells count as far as their
    points, at squared `distance`, stand out of the noise: the others only echo the assumed level.
    """
    energy, noise = trace(symbols.energy), seen.noise
    error = energy * variance / error_gain
    share = noise / (noise + error)
    unexplained = (
        misfit(seen.y, symbols.mean, channel) + symbol_doubt(symbols, channel, 0 * variance) / error_gain
    )
    clarity = (distance * mean_power(channel) * channel.shape[2] / (noise + variance)).square()
    weight = (pilot_cells + seen.data[:, 0, 0] * clarity / (clarity + 64)) * share * seen.y.shape[2]
    # Two cells' worth of belief in the present level, for frames whose cells say nothing.
    factor = ((weight * share * unexplained / noise).sum(dim=[1, 2]) + 2) / (weight.sum(dim=[1, 2]) + 2)
    return noise * factor.clamp(max=1e3)[:, None, None]


def noise_of_empty_tones(seen: Observation, used: Tensor) -> Tensor:
    """The median power of the null tones, [frame, 1, 1], which a spur at DC does not move."""
    power = mean_power(seen.y).mean(dim=1)
    return torch.where(used, float("nan"), power).nanmedian(dim=1)[0][:, None, None]


def frame_gain(seen: Observation, pilot_energy: Tensor, noise: Tensor, error_gain: float) -> Tensor:
    """The RMS amplitude of each frame's channel, [frame, 1, 1], from the cells that were sent."""
    sent = seen.data[:, 0, 0] + trace(pilot_energy) / error_gain
    count = (sent > 0).sum(dim=[1, 2], keepdim=True)
    received = (mean_power(seen.y) * (sent > 0)).sum(dim=[1, 2], keepdim=True) / count
    signal = torch.maximum(received - noise.mean(dim=2, keepdim=True), 0.1 * received)
    return (signal * count / sent.sum(dim=[1, 2], keepdim=True)).clamp(min=1e-20).sqrt()
