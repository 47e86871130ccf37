"""Evidence rules: what the symbols of a tone say about its channel.

Channels are [frame, block, rx, tx, tone]. Link matrices are as in `phy.equalisers.Symbols`.
Noise and variances are [frame, block, tone]. Axes of size 1 broadcast.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kalmannet_ofdm._tensors import as_complex, contract, identity, kron, total_power
from kalmannet_ofdm.phy.detection.equalisers import Symbols


class Evidence(NamedTuple):
    """The likelihood exp(−Hᴴ·d·H + 2·Re zᴴ·H) of each tone's channel H."""

    precision: Tensor  # d, a link matrix
    information: Tensor  # z, shaped like the channel


def per_link(x: Tensor) -> Tensor:
    """[frame, block, tone] → [frame, block, 1, 1, tone]."""
    return x.unsqueeze(2).unsqueeze(2)


def mean_power(x: Tensor) -> Tensor:
    """|x|² averaged over axes 2 and 3, the links of a channel."""
    return total_power(x, [2, 3]) / (x.shape[2] * x.shape[3])


def times(matrix: Tensor, channel: Tensor) -> Tensor:
    """A link matrix applied to each receive antenna's links."""
    if matrix.shape[2] == 1:
        return matrix * channel
    return (matrix.unsqueeze(2) * channel.unsqueeze(3)).sum(dim=4)


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal [frame, block, size, tone] of [frame, block, size, size, tone]."""
    entries = matrix.diagonal(dim1=2, dim2=3).mT
    return entries.real if entries.is_complex() else entries


def trace(matrix: Tensor) -> Tensor:
    """[frame, block, tone]; for a multiple of the identity, that multiple."""
    return matrix[:, :, 0, 0] if not matrix.is_complex() else diagonal(matrix).sum(dim=2)


def correlate(sent: Tensor, y: Tensor) -> Tensor:
    """Xᴴ·Y for `sent` [frame, block, slot, tx, tone] and y [frame, block, rx, slot, tone]."""
    return contract(sent.conj().unsqueeze(2), y.unsqueeze(4), 3)


def misfit(y: Tensor, sent: Tensor, channel: Tensor) -> Tensor:
    """|Y − X·H|², averaged over slots and receive antennas."""
    return mean_power(y - contract(sent.unsqueeze(2), channel.unsqueeze(3), 4))


def symbol_doubt(symbols: Symbols, channel: Tensor, variance: Tensor) -> Tensor:
    """The power that not knowing the symbols adds to the noise: (e − p)·(G + v)."""
    spread = symbols.energy - symbols.coherent
    if spread.shape[2] == 1:
        return trace(spread).clamp(min=0.0) * (mean_power(channel) + variance)
    power = (channel.conj() * times(spread, channel)).real.sum(dim=3).mean(dim=2)
    return (power + trace(spread) * variance).clamp(min=0.0)


def expected_misfit(
    y: Tensor, symbols: Symbols, channel: Tensor, variance: Tensor, error_gain: float
) -> Tensor:
    """E|Y − X·H|² averaged over each frame's used tones, [frame, 1, 1]: EM's estimate of the noise."""
    spread = symbol_doubt(symbols, channel, variance) + trace(symbols.coherent) * variance
    used = trace(symbols.energy) > 0
    error = (misfit(y, symbols.mean, channel) + spread / error_gain) * used
    return error.sum(dim=[1, 2], keepdim=True) / used.sum(dim=[1, 2], keepdim=True)


def _blend(a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Tensor:
    """a·x + b·y for real weights on each tone, in two passes over the links."""
    return torch.addcmul(as_complex(a) * x, as_complex(b), y)


def em_evidence(y: Tensor, symbols: Symbols, noise: Tensor) -> Evidence:
    """d = E[XᴴX]/σ² and z = E[X]ᴴ·Y/σ². For known symbols this is exact."""
    weight = per_link(noise.reciprocal())
    return Evidence(symbols.energy * weight, correlate(symbols.mean, y) * as_complex(weight))


def ep_evidence(
    y: Tensor, symbols: Symbols, noise: Tensor, channel: Tensor, variance: Tensor, doubt: Tensor
) -> Evidence:
    """Evidence that counts `doubt` as noise, about the leave-one-out `channel` H° and `variance` v°.

    d = E[X]ᴴE[X]/(σ² + doubt) and z = d·H° + (1 + d·v°)·(E[X]ᴴY − e·H°)/(σ² + e·v°), e = E[XᴴX].
    For a pilot this equals `em_evidence`.
    """
    precision = symbols.coherent * per_link((noise + doubt).reciprocal())
    weight = per_link((noise + trace(symbols.energy) * variance).reciprocal())
    if precision.shape[2] == 1:
        own = (1 + precision * per_link(variance)) * weight
        information = _blend(own, correlate(symbols.mean, y), precision - own * symbols.energy, channel)
        return Evidence(precision, information)
    gradient = (correlate(symbols.mean, y) - times(symbols.energy, channel)) * weight
    return Evidence(precision, gradient + times(precision, channel + per_link(variance) * gradient))


def leave_one_out(channel: Tensor, cov: Tensor, evidence: Evidence) -> tuple[Tensor, Tensor]:
    """Take each tone's own evidence out of its posterior: v° = v/(1 − v·d), H° = Ĥ + v°·(d·Ĥ − z).

    `cov` is [frame, block, g, g, tone] over g links that are estimated jointly.
    Returns H°, and v° averaged over links.
    """
    group = cov.shape[2]
    if group == 1:
        variance = cov / (1 - cov * evidence.precision).clamp(min=1e-3)
        return _blend(1 + variance * evidence.precision, channel, -variance, evidence.information), trace(
            variance
        )
    pull = times(evidence.precision, channel) - evidence.information
    v, d = cov.movedim(4, 2), evidence.precision.movedim(4, 2)
    d = kron(identity(group // d.shape[-1], v), d)
    system = 1.0001 * identity(group, v) - v @ d
    wider = torch.linalg.solve_ex(system, v.expand_as(system))[0].movedim(2, 4)
    shift = times(wider, pull.flatten(2, 3).unflatten(2, [-1, group]))
    return channel + shift.reshape(channel.shape), diagonal(wider).mean(dim=2).clamp(min=0.0)
