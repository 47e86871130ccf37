"""A receiver whose inputs and outputs are real, for the formats that have no complex numbers."""

from torch import Tensor, nn

from kalmannet_ofdm._base.tensors import from_pairs, to_pairs
from kalmannet_ofdm.export.examples import example
from kalmannet_ofdm.export.lowering import RealProgram, lower
from kalmannet_ofdm.receivers.base import Receiver

INPUTS, OUTPUTS = ("y", "noise_var", "pilots"), ("llr", "channel", "channel_var")


class _OnPairs(nn.Module):
    def __init__(self, receiver: Receiver):
        super().__init__()
        self.receiver = receiver

    def forward(self, y: Tensor, noise_var: Tensor, pilots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        llr, channel, channel_var = self.receiver(from_pairs(y), noise_var, from_pairs(pilots))
        return llr, to_pairs(channel), channel_var


def real_program(receiver: Receiver, has_solver: bool = False) -> RealProgram:
    """From `INPUTS` to `OUTPUTS`, with complex values as pairs on a last axis and frames on the first."""

    def inputs(frames: int) -> tuple[Tensor, Tensor, Tensor]:
        y, noise_var, pilots = example(receiver, frames)
        return to_pairs(y).clone(), noise_var, to_pairs(pilots).clone()

    return lower(_OnPairs(receiver), inputs, has_solver)
