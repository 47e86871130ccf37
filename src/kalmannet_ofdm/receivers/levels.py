"""Frames of unknown gain and noise level, brought to the unit power that receivers assume."""

import contextlib
import math
from typing import NamedTuple

import torch
from scipy.special import gammaincinv, polygamma
from torch import Tensor

from kalmannet_ofdm._tensors import abs2
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.estimation.noise import expected_misfit
from kalmannet_ofdm.receivers.base import Receiver, Reception
from kalmannet_ofdm.receivers.linear import LeastSquaresReceiver

SNAP_DB = 4.0


class Levels(NamedTuple):
    gain: Tensor  # the channel's RMS amplitude, float64 [frame]
    noise_var: Tensor  # of y/gain, [frame]


def estimate_gain(y: Tensor, noise_var: Tensor | None, cells: Tensor, *, each_frame: bool | None) -> Tensor:
    """The RMS amplitude of the channel, float64 [frame], from the power on `cells` [symbol, tone].

    Unless `each_frame` says, one gain serves all frames if fading can explain how they differ. A common
    gain within 4 dB of a power of ten is taken as that power: fading moves the estimate by about as
    much, normalised data passes unchanged, and a change of units changes nothing.
    """
    total = torch.cat(
        [abs2(part[..., cells].to(torch.complex128)).mean(dim=(1, 2)) for part in y.split(1024)]
    )
    signal = total if noise_var is None else total - noise_var
    if each_frame is None:
        each_frame = _differ_beyond_fading(total, y.shape[1])
    if not each_frame:
        total, signal = total.mean(), signal.mean()
    gain = torch.where(total > 0, torch.maximum(signal, 0.01 * total).sqrt(), 1.0)
    if not each_frame:
        decade = 10.0 ** round(math.log10(gain))
        gain = gain.new_tensor(decade) if abs(20 * math.log10(gain / decade)) <= SNAP_DB else gain
    return gain.expand(len(y))


def _differ_beyond_fading(power: Tensor, antennas: int) -> bool:
    """Flat Rayleigh fading spreads the frames' power the most: as a gamma variable of shape `antennas`."""
    level = power[power > 0].log()
    if len(level) < 2:
        return False
    spread = math.sqrt(polygamma(1, antennas))
    lowest, highest = (math.log(gammaincinv(antennas, q) / antennas) for q in (1e-6, 1 - 1e-6))
    outlying = level.min() - level.median() < lowest - 1 or level.max() - level.median() > highest + 1
    return bool(outlying or level.std() > spread * (1 + 2.5 / len(level) ** 0.5))


def find_gain(receiver: Receiver, y: Tensor, noise_var: Tensor | None, gain: float | str = "auto") -> Tensor:
    """What to divide each frame by, float64 [frame], so that it is in `receiver`'s range.

    `gain` is the channel's RMS amplitude; or `frame` to estimate one for each frame, as after automatic
    gain control; or `auto` to estimate one for all, unless they differ by more than fading explains.
    """
    with contextlib.suppress(ValueError):
        gain = float(gain)
    if gain in ("auto", "frame"):
        grid = receiver.grid
        cells = (grid.data_mask() | grid.pilot_mask()).repeat_interleave(grid.num_slots, dim=0).to(y.device)
        if receiver.finds_levels:
            return estimate_gain(y, None, cells, each_frame=True)
        return estimate_gain(y, noise_var, cells, each_frame=True if gain == "frame" else None)
    if isinstance(gain, str) or not 0 < gain < math.inf:
        raise InputError(f"gain must be a positive number, auto or frame, got '{gain}'")
    return torch.full((len(y),), gain, dtype=torch.float64, device=y.device)


def noise_around(
    receiver: Receiver, y: Tensor, pilots: Tensor | None, found: Reception, start: Tensor | None = None
) -> Tensor:
    """The noise variance [frame] that best explains `y` of about unit gain, given the channel `found`."""
    detector = receiver.detector
    seen = detector.observe(y, _first_guess(receiver, y) if start is None else start, pilots)
    channel = found.channel[:, :, :, :: detector.num_slots].movedim(3, 1)
    variance = found.channel_var[:, :, :, :: detector.num_slots].mean(dim=(1, 2))
    level, unseen = seen.noise, torch.zeros_like(seen.noise)
    if isinstance(receiver, LeastSquaresReceiver) or getattr(receiver, "iterations", None) == 0:
        # This estimate has not seen the data, so its error is part of their misfit, and is not to be added.
        unseen = variance[..., detector.used].mean(dim=(1, 2), keepdim=True) * detector.error_gain
        variance = torch.zeros_like(variance)
    for _ in range(8 if start is not None else 12):
        symbols = detector(seen, channel, level + variance * detector.error_gain)
        level = expected_misfit(seen.y, symbols, channel, variance, detector.error_gain).clamp(min=1e-7)
    return torch.maximum(level - unseen, 0.3 * level).flatten()


def _first_guess(receiver: Receiver, y: Tensor) -> Tensor:
    return (0.02 * abs2(y).mean(dim=(1, 2, 3))).to(receiver.detector.pilots.dtype)


@torch.no_grad()
def estimate_noise(receiver: Receiver, y: Tensor, pilots: Tensor | None = None) -> Tensor:
    """Each frame's noise variance [frame], for `y` of unit gain, by EM around `receiver`."""
    if receiver.finds_levels:
        return noise_around(receiver, y, pilots, receiver(y, None, pilots))
    noise = _first_guess(receiver, y)
    for _ in range(4):
        noise = noise_around(receiver, y, pilots, receiver(y, noise, pilots), noise)
    return noise


def find_levels(
    receiver: Receiver,
    y: Tensor,
    noise_var: Tensor | None = None,
    pilots: Tensor | None = None,
    batch_size: int = 256,
) -> Levels:
    """The gain and noise of recorded frames, so that `receiver(y / gain, noise_var)` is in range.

    Args:
        receiver: used to estimate the noise where `noise_var` [frame] is None.
        y, pilots: as for a receiver, but of any scale and on any device.
    """
    scale = find_gain(receiver, y, noise_var)
    if noise_var is not None:
        return Levels(scale, noise_var / scale**2)
    device, levels = receiver.detector.pilots.device, []
    for first in range(0, len(y), batch_size):
        part = slice(first, first + batch_size)
        own = pilots[part] if pilots is not None and pilots.dim() == 4 and len(pilots) > 1 else pilots
        levels.append(estimate_noise(receiver, (y[part] / scale[part, None, None, None]).to(device), own))
    return Levels(scale, torch.cat(levels).to(scale))
