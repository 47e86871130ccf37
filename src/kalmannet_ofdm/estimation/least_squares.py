"""Least squares at the pilots, interpolated: the estimate that needs no prior."""

import numpy as np
import torch
from torch import Tensor, nn

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.estimation.evidence import correlate, diagonal
from kalmannet_ofdm.phy.detection.observation import Observation
from kalmannet_ofdm.phy.detection.protocol import Symbols
from kalmannet_ofdm.phy.grid import Grid


def _neighbours(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices into `known` and linear weights, each [2, wanted]; the ends are held."""
    position = np.interp(wanted, known, np.arange(len(known)))
    below = np.floor(position).astype(int)
    fraction = position - below
    return np.stack([below, np.minimum(below + 1, len(known) - 1)]), np.stack([1 - fraction, fraction])


def _corners(mask: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The four pilots of `mask` [block, tone] that serve each cell, and their weights: [4, block, tone]."""
    frequencies = grid.frequencies().numpy()
    index, weights = np.zeros((4, *mask.shape), dtype=np.int64), np.zeros((4, *mask.shape))
    for user in map(np.array, [range(grid.num_tones)] if grid.users is None else grid.user_tones()):
        blocks = np.flatnonzero(mask[:, user].any(axis=1))
        if len(blocks) == 0:
            raise InputError("this receiver needs at least one pilot for each stream and user")
        places, shares = [], []
        for block in blocks:
            tones = user[mask[block, user]]
            near, weight = _neighbours(frequencies[tones], frequencies[user])
            places.append(block * grid.num_tones + tones[near])
            shares.append(weight)
        near, weight = _neighbours(blocks, np.arange(grid.num_blocks))
        shape = (4, grid.num_blocks, len(user))
        index[..., user] = np.stack(places)[near].swapaxes(1, 2).reshape(shape)
        weights[..., user] = (np.stack(shares)[near] * weight[:, :, None, None]).swapaxes(1, 2).reshape(shape)
    return index, weights


class PilotInterpolator(nn.Module):
    """Y/X at the pilots, interpolated linearly over frequency and then over time, within each user.

    A cell that a stream leaves empty is no pilot of that stream.
    """

    index: Tensor
    weights: Tensor

    def __init__(self, grid: Grid):
        super().__init__()
        sent = (grid.pilot_grid() != 0).unflatten(1, (-1, grid.num_slots)).any(dim=2).numpy()
        if not grid.space_time_code.is_multiplexing:
            sent = sent.any(axis=0, keepdims=True)
        elif (sent.sum(axis=0) > 1).any():
            raise InputError("ls cannot separate multiplexed antennas on one tone; use lmmse")
        index, weights = map(np.stack, zip(*(_corners(mask, grid) for mask in sent)))
        self.register_buffer("index", torch.from_numpy(index).flatten(1), persistent=False)
        self.register_buffer("weights", torch.from_numpy(weights), persistent=False)

    def _at_corners(self, x: Tensor) -> Tensor:
        """[frame, block, rx, tx, tone] → [frame, rx, tx, corner, block, tone]."""
        cells = x.movedim(1, 3).flatten(3)
        return cells.gather(3, self.index.expand(list(cells.shape[:3]) + [-1])).unflatten(
            3, list(self.weights.shape[1:])
        )

    def forward(self, seen: Observation, known: Symbols) -> tuple[Tensor, Tensor]:
        """The channel [frame, block, rx, tx, tone], and its noise [frame or 1, block, 1, tx or 1, tone]."""
        energy = diagonal(known.energy).unsqueeze(2)
        inverse = (energy > 0) / energy.clamp(min=1e-12)
        # The pilots of one call may be empty where the grid's are not.
        weights = self.weights * (self._at_corners(energy) > 0)
        total = weights.sum(dim=3, keepdim=True)
        weights = weights / total.clamp(min=1e-12)
        channel = (self._at_corners(correlate(seen.pilots, seen.y) * inverse) * weights).sum(dim=3)
        variance = (self._at_corners(seen.noise[:, :, None, None] * inverse) * weights.square()).sum(dim=3)
        return channel.movedim(3, 1), (variance + (total[:, :, :, 0] == 0)).movedim(3, 1)
