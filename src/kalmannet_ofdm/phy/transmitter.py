"""Bits to the grid that each antenna sends."""

import torch
from torch import Tensor, nn

from kalmannet_ofdm._tensors import from_pairs, to_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.phy.constellation import Constellation
from kalmannet_ofdm.phy.differential import differential_encode
from kalmannet_ofdm.phy.grid import Grid


class Transmitter(nn.Module):
    """QAM mapping, the space-time code and pilot insertion for one grid."""

    pilots: Tensor
    data_mask: Tensor
    data_index: Tensor

    def __init__(self, grid: Grid, dtype: torch.dtype = torch.float32):
        super().__init__()
        self.grid = grid
        self.constellation = Constellation(grid.bits_per_symbol)
        data_mask = grid.data_mask()
        self.register_buffer("pilots", to_pairs(grid.pilot_grid()), persistent=False)
        self.register_buffer("data_mask", data_mask, persistent=False)
        self.register_buffer("data_index", data_mask.flatten().nonzero()[:, 0], persistent=False)
        self.to(dtype)

    def forward(self, bits: Tensor) -> Tensor:
        """`bits` [frame, bit] → complex [frame, tx, symbol, tone]."""
        grid, code = self.grid, self.grid.space_time_code
        shape = (len(self.data_index), code.num_symbols, grid.bits_per_symbol)
        if bits.dim() != 2 or bits.shape[1] != shape[0] * grid.bits_per_tone:
            raise InputError(f"bits must be [frame, {grid.num_bits}], got {list(bits.shape)}")
        data = self.constellation.modulate(bits.unflatten(1, shape))
        symbols = data.new_zeros(len(bits), self.data_mask.numel(), code.num_symbols)
        symbols = symbols.index_copy(1, self.data_index, data).unflatten(1, self.data_mask.shape)
        sent = code.encode(symbols).permute(0, 4, 1, 3, 2).flatten(2, 3)
        if grid.differential:
            return differential_encode(sent, from_pairs(self.pilots), self.data_mask)
        return sent + from_pairs(self.pilots)
