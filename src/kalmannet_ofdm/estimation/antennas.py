"""Which antennas are noisier than the others, read from the pilots' leave-one-out errors.

Those errors also hold the error of interpolation and the radio's distortion, which grow with an antenna's
signal, so only what these cannot explain sets an antenna apart.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kalmannet_ofdm._base.tensors import abs2, contract
from kalmannet_ofdm.estimation.evidence import per_link
from kalmannet_ofdm.estimation.outliers import ordinary, received_power
from kalmannet_ofdm.phy.detection.observation import Observation


class PilotErrors(NamedTuple):
    """Mean squared errors on each antenna, [frame, rx]."""

    total: Tensor
    noise_at_least: Tensor
    cells: Tensor  # how many they are worth, [frame, 1]


def pilot_errors(seen: Observation, channel: Tensor, variance: Tensor, pilot_cells: Tensor) -> PilotErrors:
    """Of the leave-one-out `channel` with its `variance`, without cells that a burst or a jammer has hit."""
    signal = contract(seen.pilots.unsqueeze(2), channel.unsqueeze(3), 4)
    error, sent = seen.y - signal, received_power(seen)[1] * pilot_cells
    uncertainty = sent * variance.mean(dim=2)
    weights = (sent > 0) / (seen.noise + uncertainty)
    weights = weights * ordinary(abs2(error).mean(dim=[2, 3]) * weights, (sent > 0).to(weights.dtype), 1)
    count = weights.sum(dim=[1, 2]).square() / (weights.square().sum(dim=[1, 2]) + 1e-30)
    weights = per_link(weights / (weights.sum(dim=[1, 2], keepdim=True) + 1e-30))
    total = (abs2(error) * weights).sum(dim=[1, 3, 4])
    interpolation = (per_link(uncertainty) * weights).sum(dim=[1, 3, 4]) * seen.y.shape[3]
    return PilotErrors(total, total - interpolation - 2 * _distortion(error, signal, weights), count[:, None])


def _distortion(error: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
    """The part of the `error` that is the same multiple of the `signal` on all antennas, as noise is not."""
    along, strength = error * signal.conj(), abs2(signal)
    pairs = strength.sum(dim=2, keepdim=True).square() - strength.square().sum(dim=2, keepdim=True)
    shared = abs2(along.sum(dim=2, keepdim=True)) - abs2(along).sum(dim=2, keepdim=True)
    share = (shared * weights).sum(dim=[1, 3, 4]) / ((pairs * weights).sum(dim=[1, 3, 4]) + 1e-30)
    return share.clamp(min=0.0) * (strength * weights).sum(dim=[1, 3, 4])


def noisier_antennas(errors: PilotErrors, powers: Tensor, is_live: Tensor) -> Tensor:
    """Amplitudes [frame, rx] that bring an antenna which stands apart down to the others' noise.

    The `errors` are relative to each antenna's received power, `powers` [frame, rx].
    """
    noise = torch.where(is_live, errors.total * powers, float("inf"))
    least = noise.amin(dim=1, keepdim=True) + 1e-30
    # Fading seldom sets antennas 18 dB apart.
    is_louder = powers > 60 * torch.where(is_live, powers, float("inf")).median(dim=1, keepdim=True)[0]
    margin = (0.2 + 4.5 * (errors.cells + 1e-6).rsqrt()).exp()
    is_apart = is_live & ((errors.noise_at_least * powers > margin * least) | is_louder)
    is_usual = is_live & ~is_apart
    usual = torch.where(is_usual, noise, 0.0).sum(dim=1, keepdim=True)
    usual = usual / is_usual.sum(dim=1, keepdim=True).clamp(min=1)
    ratio = (noise / (usual + 1e-30)).clamp(1.0, 1e12)
    return torch.where(is_apart, ratio.sqrt(), 1.0)
