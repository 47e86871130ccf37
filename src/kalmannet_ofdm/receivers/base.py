"""The interface that every receiver has."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from kalmannet_ofdm._tensors import has_values
from kalmannet_ofdm.phy.detection.detector import Detector
from kalmannet_ofdm.phy.detection.observation import Observation, select_frames
from kalmannet_ofdm.phy.grid import Grid


class Reception(NamedTuple):
    """What a receiver returns."""

    llr: Tensor  # log P(1)/P(0) of the data bits, before any decoder, [frame, bit]
    channel: Tensor  # complex [frame, rx, tx, symbol, tone]
    channel_var: Tensor  # the error variance of `channel`, real, the same shape


class Receiver(nn.Module):
    """A receiver for one grid. It holds no state between calls. Subclasses implement `receive`."""

    def __init__(self, grid: Grid, dtype: torch.dtype = torch.float32):
        super().__init__()
        self.grid = grid
        self.detector = Detector(grid, dtype)
        # A CPU takes a large batch in parts that its cache can hold.
        self.chunk = max(8, (1 << 15) // (grid.num_rx * grid.num_tones))

    def forward(self, y: Tensor, noise_var: Tensor | float, pilots: Tensor | None = None) -> Reception:
        """Estimate the channel and detect the data.

        Args:
            y: the received grid, complex [frame, rx, symbol, tone].
            noise_var: the complex noise variance per antenna and tone, a scalar or [frame].
            pilots: complex [tx, symbol, tone] or [frame, tx, symbol, tone], zero on data;
                by default the grid's.
        """
        seen = self.detector.observe(y, noise_var, pilots)
        if not (y.is_cpu and has_values(y)) or y.shape[0] <= self.chunk:
            return self.receive(seen, False)[-1]
        parts = [
            self.receive(select_frames(seen, i, self.chunk), False)[-1]
            for i in range(0, y.shape[0], self.chunk)
        ]
        return Reception(
            torch.cat([part.llr for part in parts]),
            torch.cat([part.channel for part in parts]),
            torch.cat([part.channel_var for part in parts]),
        )

    def trace(self, y: Tensor, noise_var: Tensor | float, pilots: Tensor | None = None) -> list[Reception]:
        """Like `forward`, but returns the result before each iteration as well as the final one."""
        return self.receive(self.detector.observe(y, noise_var, pilots), True)

    def receive(self, seen: Observation, every_stage: bool) -> list[Reception]:
        """The final result, after those of earlier stages if `every_stage` is set."""
        raise NotImplementedError

    def reception(self, llr: Tensor, channel: Tensor, variance: Tensor) -> Reception:
        """Lay out `channel` [frame, block, rx, tx, tone] and its broadcastable `variance`."""
        return Reception(llr, self._by_symbol(channel), self._by_symbol(variance.expand_as(channel)))

    def _by_symbol(self, x: Tensor) -> Tensor:
        slots = x.movedim(1, 3).unsqueeze(4).expand(-1, -1, -1, -1, self.detector.num_slots, -1)
        return slots.contiguous().flatten(3, 4)
