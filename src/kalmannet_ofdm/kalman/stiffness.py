"""Keeping the recursions sound where single precision is too coarse for them.

Rounding changes I + J·P by about 6e-8·‖J‖·‖P‖. As that nears 1, a prior or evidence with weak
directions, such as close taps, loses them: J and P are no longer semidefinite, and the means can be
wrong by any amount. Such a stiff problem runs in double precision, once its inputs are semidefinite again.

It is stiff once the trace of J times the states' mean power passes 2.5e5. On a GPU and under `torch.export`
or `torch.compile` it always counts as stiff, since looking at the values would stall the device or break
the graph. A single `kalman.update` keeps the precision of its arguments.
"""

import torch
from torch import Tensor

from kalmannet_ofdm._base.tensors import has_values, is_double, to_double


def needs_double(precision: Tensor, spread: list[Tensor]) -> bool:
    """Whether J [batch, time, r, r] may be too large for single precision.

    `spread` is the initial and the process covariance, or empty for white states. Where looking at
    values would stall a device or break a graph, the answer is yes.
    """
    if is_double(precision):
        return False
    if not (precision.is_cpu and has_values(precision)):
        return True
    if precision.numel() == 0:
        return False
    power = 1.0
    if len(spread) > 0:
        power = _largest_trace(spread[0].add(spread[1], alpha=precision.shape[1])) / spread[0].shape[-1]
    return _largest_trace(precision) * power > 2.5e5


def _largest_trace(matrices: Tensor) -> float:
    return float(torch.linalg.vector_norm(matrices.detach().diagonal(0, -2, -1).sum(dim=-1), float("inf")))


def semidefinite(matrices: Tensor) -> Tensor:
    """Rounded semidefinite `matrices` in double precision, their diagonal raised past the rounding."""
    wide = to_double(matrices)
    wide.diagonal(0, -2, -1).mul_(1 + 2e-7 * matrices.shape[-1] ** 0.5)
    return wide
