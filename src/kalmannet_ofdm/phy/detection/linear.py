"""Equalised symbols, for constellation plots and EVM. No receiver decides by them."""

import torch
from torch import Tensor

from kalmannet_ofdm.phy.grid import Grid


def equalise(grid: Grid, y: Tensor, channel: Tensor, noise_var: Tensor) -> Tensor:
    """The unbiased linear MMSE estimate of the data as sent, [frame, tx, symbol, tone]; 0 off the data.

    `y` and `channel` are as in a `Reception`, and `noise_var` is [frame].
    """
    code, slots = grid.space_time_code, grid.num_slots
    active = (grid.cell_bits() > 0).repeat_interleave(2, dim=2).to(y.device)
    # A space-time code is linear in the real and imaginary parts of its symbols.
    generators = code.generators().flatten(0, 1).to(channel)
    columns = torch.einsum("frtbk,nst->fbkrsn", channel[..., ::slots, :], generators).flatten(3, 4)
    columns = columns * active.unsqueeze(2)
    samples = y.to(channel).unflatten(2, (-1, slots)).permute(0, 2, 4, 1, 3).flatten(3).unsqueeze(4)
    gram, matched = (columns.mH @ columns).real, (columns.mH @ samples).real
    floor = 1e-6 * gram.amax(dim=(3, 4), keepdim=True) + 1e-30
    loading = (noise_var.to(gram).view(-1, 1, 1, 1, 1) + floor) * torch.eye(len(generators)).to(gram)
    solved = torch.linalg.solve(gram + loading, torch.cat([matched, gram], dim=4))
    parts = solved[..., 0] / solved[..., 1:].diagonal(dim1=3, dim2=4).clamp(min=1e-30)
    symbols = torch.view_as_complex(parts.unflatten(3, (-1, 2)).contiguous())
    return code.encode(symbols).permute(0, 4, 1, 3, 2).flatten(2, 3)
