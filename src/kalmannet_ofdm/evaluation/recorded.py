"""Receiving a file's frames, whatever their scale and number."""

from typing import Any

import torch
from torch import Tensor

from kalmannet_ofdm._tensors import abs2
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.evaluation.metrics import decibels
from kalmannet_ofdm.evaluation.monte_carlo import default_batch_size
from kalmannet_ofdm.io.frames import RecordedFrames
from kalmannet_ofdm.phy import Coding, Grid, make_codec
from kalmannet_ofdm.receivers.base import Receiver
from kalmannet_ofdm.receivers.levels import find_levels
from kalmannet_ofdm.receivers.oracles import Oracle, Truth


@torch.no_grad()
def receive_recorded(
    receiver: Receiver, frames: RecordedFrames, gain: float | str = "auto", coding: Coding | None = None
) -> dict[str, Tensor]:
    """`llr`, `channel`, `channel_var`, `noise_var` and `gain` in the file's own units, on the CPU.

    With `coding` there is also the decoded `message`. See `find_levels` for `gain`.
    """
    if isinstance(receiver, Oracle) and frames.noise_var is None:
        raise InputError("an oracle needs the file's noise_var")
    device = receiver.detector.pilots.device
    size = default_batch_size(receiver.grid, device)
    scale, noise_var = find_levels(receiver, frames.y, frames.noise_var, frames.pilots, gain, size)
    codec = None if coding is None else make_codec(receiver.grid, coding).to(device)
    batches = []
    for index in torch.arange(len(frames.y)).split(size):
        unit = scale[index, None, None, None]
        pilots = frames.pilots if frames.pilots is None or len(frames.pilots) == 1 else frames.pilots[index]
        arguments: list[Any] = [(frames.y[index] / unit).to(device), noise_var[index], pilots]
        if isinstance(receiver, Oracle):
            channel = None if frames.channel is None else frames.channel[index] / unit[..., None]
            arguments.append(Truth(channel, None if frames.bits is None else frames.bits[index].to(device)))
        llr, estimate, variance = receiver(*arguments)
        unit = unit[..., None].to(variance)
        found = {"llr": llr, "channel": estimate * unit, "channel_var": variance * unit**2}
        if codec is not None:
            found["message"] = codec.decode(llr)
        batches.append({name: x.cpu() for name, x in found.items()})
    result = {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
    return {**result, "noise_var": noise_var * scale**2, "gain": scale.contiguous()}


def errors_against_truth(result: dict[str, Tensor], frames: RecordedFrames, grid: Grid) -> dict[str, float]:
    """BER and NMSE in dB, each where the file has the truth for it."""
    figures = {}
    if frames.bits is not None:
        figures["BER"] = float(((result["llr"] > 0) != frames.bits).double().mean())
    if frames.channel is not None:
        error, power = (
            abs2(x[..., grid.used_mask()]).sum() for x in (result["channel"] - frames.channel, frames.channel)
        )
        figures["NMSE dB"] = decibels(float(error / power))
    return figures
