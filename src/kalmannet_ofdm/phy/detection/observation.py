"""Received frames as the loop holds them, and the checks of a receiver's arguments."""

from typing import NamedTuple

import torch
from torch import Tensor

from kalmannet_ofdm._tensors import has_values, is_double
from kalmannet_ofdm.errors import InputError


class Observation(NamedTuple):
    """Received frames, cut into space-time blocks. Axes of size 1 broadcast."""

    y: Tensor  # [frame, block, rx, slot, tone]
    noise: Tensor  # [frame, 1, 1 or tone]
    pilots: Tensor  # [frame, block, slot, tx, tone], 0 off the pilots
    data: Tensor  # [block, 1, 1, tone], 1 where a tone carries data


def select_block(seen: Observation, t: int) -> Observation:
    """Block t alone, its block axis kept."""
    return Observation(seen.y[:, t : t + 1], seen.noise, seen.pilots[:, t : t + 1], seen.data[t : t + 1])


def select_frames(seen: Observation, first: int, count: int) -> Observation:
    y, noise, pilots = [
        x if x.shape[0] == 1 else x[first : first + count] for x in [seen.y, seen.noise, seen.pilots]
    ]
    return Observation(y, noise, pilots, seen.data)


def check_samples(y: Tensor, shape: list[int]) -> None:
    """Refuse `y` unless it is finite, complex and [frame] + `shape`."""
    if y.dim() != 4 or list(y.shape[1:]) != shape:
        raise InputError(
            f"y must have shape [frame, rx, symbol, tone] = [any, {shape[0]}, {shape[1]}, "
            f"{shape[2]}], got {list(y.shape)}"
        )
    if not y.is_complex():
        raise InputError("y must be complex, got real values")
    if has_values(y) and y.shape[0] == 0:
        raise InputError("y holds no frames")
    if has_values(y) and not bool(torch.isfinite(y.sum())):
        raise InputError("y holds NaN or infinite samples")


def noise_column(noise_var: Tensor | float, y: Tensor) -> Tensor:
    """`noise_var` as [frame, 1, 1], or [1, 1, 1] where all frames can share a covariance."""
    if isinstance(noise_var, Tensor):
        if noise_var.is_complex():
            raise InputError("noise_var must be real, got complex values")
        noise = noise_var.to(device=y.device, dtype=y.real.dtype)
    else:
        noise = torch.full([1], noise_var, device=y.device, dtype=y.real.dtype)
    if noise.dim() > 1 or (noise.numel() != y.shape[0] and noise.numel() != 1):
        raise InputError(f"noise_var must be a scalar or have shape [{y.shape[0]}], got {list(noise.shape)}")
    noise = noise.reshape(-1, 1, 1)
    if has_values(noise):
        bounds: list[float] = torch.stack([noise.min(), noise.max()]).detach().tolist()
        if not (bounds[0] >= 0.0 and bounds[1] < float("inf")):
            raise InputError("noise_var must be finite and not negative")
        if bounds[0] == bounds[1] and not noise.requires_grad:
            noise = noise[:1]
    # Below this level, rounding in the evidence would outweigh the prior.
    return noise.clamp(min=1e-12 if is_double(y) else 1e-5)
