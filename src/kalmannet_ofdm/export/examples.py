"""Frames to trace and to try an export on, made from the receiver's grid alone."""

from typing import Any

import torch
from torch import Tensor

from kalmannet_ofdm._base.tensors import from_pairs
from kalmannet_ofdm.receivers.base import Receiver
from kalmannet_ofdm.receivers.stream import StreamingReceiver


def example(
    receiver: Receiver, frames: int, gain: float = 1.0, noise: float = 0.03
) -> tuple[Tensor, Tensor, Tensor]:
    """`y`, `noise_var` and `pilots` of each frame: QPSK and the pilots through flat channels."""
    pilots, random = from_pairs(receiver.layout.pilots), torch.Generator().manual_seed(frames)
    rx, *plane = receiver.layout.shape

    def draw(*shape: int) -> Tensor:
        return torch.randn(frames, *shape, dtype=pilots.dtype, generator=random).to(pilots.device)

    data = torch.view_as_complex(torch.view_as_real(draw(*pilots.shape)).sign()) / (2 * len(pilots)) ** 0.5
    sent = torch.where(receiver.layout.pilot_mask, pilots, data)
    y = gain * (draw(rx, len(pilots), 1, 1) * sent.unsqueeze(1)).sum(dim=2) + noise**0.5 * draw(rx, *plane)
    return y, noise * (1 + torch.arange(frames).to(y.real)), pilots.repeat(frames, 1, 1, 1)


def as_taken(module: Any, y: Tensor) -> Tensor:
    """The part of each frame that `module` takes in one call: for a stream, one block."""
    return y[:, :, : module.receiver.layout.num_slots] if isinstance(module, StreamingReceiver) else y
