"""Frames of unknown gain and noise level, brought to the unit power that receivers assume."""

import contextlib
import math
from typing import NamedTuple

import torch
from torch import Tensor

from kalmannet_ofdm._tensors import abs2
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.estimation.noise import expected_misfit
from kalmannet_ofdm.receivers.base import Receiver

SNAP_DB = 4.0


class Levels(NamedTuple):
    gain: Tensor  # the channel's RMS amplitude, float64 [frame]
    noise_var: Tensor  # of y/gain, [frame]


def estimate_gain(y: Tensor, noise_var: Tensor | None, used: Tensor, each_frame: bool = False) -> Tensor:
    """The RMS amplitude of the channel, float64 [frame], from the received power.

    One gain serves all frames unless `each_frame` is set. A common gain within 4 dB of a power of
    ten is taken as that power: fading moves the estimate by about as much, normalised data passes
    unchanged, and a change of units changes nothing.
    """
    total = torch.cat(
        [abs2(part[..., used].to(torch.complex128)).mean(dim=(1, 2, 3)) for part in y.split(1024)]
    )
    signal = total if noise_var is None else total - noise_var
    if not each_frame:
        total, signal = total.mean(), signal.mean()
    gain = torch.where(total > 0, torch.maximum(signal, 0.01 * total).sqrt(), 1.0)
    if not each_frame:
        decade = 10.0 ** round(math.log10(gain))
        gain = gain.new_tensor(decade) if abs(20 * math.log10(gain / decade)) <= SNAP_DB else gain
    return gain.expand(len(y))


@torch.no_grad()
def estimate_noise(receiver: Receiver, y: Tensor, pilots: Tensor | None = None) -> Tensor:
    """Each frame's noise variance [frame], for `y` of unit gain, by EM around `receiver`."""
    detector = receiver.detector
    noise = (0.02 * abs2(y).mean(dim=(1, 2, 3))).to(detector.pilots.dtype)
    for _ in range(4):
        seen = detector.observe(y, noise, pilots)
        found = receiver.receive(seen, False)[-1]
        channel = found.channel[:, :, :, :: detector.num_slots].movedim(3, 1)
        variance = found.channel_var[:, :, :, :: detector.num_slots].mean(dim=(1, 2))
        level = seen.noise
        for _ in range(8):
            symbols = detector(seen, channel, level + variance * detector.error_gain)
            level = expected_misfit(seen.y, symbols, channel, variance, detector.error_gain).clamp(min=1e-7)
        noise = level.flatten()
    return noise


def find_levels(
    receiver: Receiver,
    y: Tensor,
    noise_var: Tensor | None = None,
    pilots: Tensor | None = None,
    gain: float | str = "auto",
    batch_size: int = 256,
) -> Levels:
    """The gain and noise of recorded frames, so that `receiver(y / gain, noise_var)` is in range.

    Args:
        receiver: used to estimate the noise where `noise_var` [frame] is None.
        y, pilots: as for a receiver, but of any scale and on any device.
        gain: the channel's RMS amplitude; or `auto` to estimate one for all frames; or `frame`
            to estimate one for each, as after automatic gain control.
    """
    with contextlib.suppress(ValueError):
        gain = float(gain)
    if gain in ("auto", "frame"):
        scale = estimate_gain(y, noise_var, receiver.detector.used.to(y.device), gain == "frame")
    elif isinstance(gain, str) or not 0 < gain < math.inf:
        raise InputError(f"gain must be a positive number, auto or frame, got '{gain}'")
    else:
        scale = torch.full((len(y),), gain, dtype=torch.float64, device=y.device)
    if noise_var is not None:
        return Levels(scale, noise_var / scale**2)
    device, levels = receiver.detector.pilots.device, []
    for first in range(0, len(y), batch_size):
        part = slice(first, first + batch_size)
        own = pilots[part] if pilots is not None and pilots.dim() == 4 and len(pilots) > 1 else pilots
        levels.append(estimate_noise(receiver, (y[part] / scale[part, None, None, None]).to(device), own))
    return Levels(scale, torch.cat(levels).to(scale))
