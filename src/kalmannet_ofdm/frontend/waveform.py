"""Where a grid's symbols and tones lie in a continuous signal."""

from collections.abc import Sequence

import numpy as np
from scipy.fft import next_fast_len
from torch import Tensor

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.phy.grid import Grid


class Waveform:
    """A grid's timing in units of the useful symbol T = 1/Δf, and the pilots that it repeats.

    Attributes:
        tones: each tone's frequency in spacings, int [tone].
        span: spacings from the lowest used tone to the highest, taken as symmetric about zero.
        size: samples in T at the rate that the front end works at.
        prefixes: [symbol].
        bodies: from the start of a frame to the end of each symbol's prefix, [symbol].
        duration: of a frame.
        pilots: [frame of the cycle, tx, symbol, tone].
    """

    def __init__(self, grid: Grid, pilots: Tensor | None = None, prefixes_s: Sequence[float] | None = None):
        self.spacing_hz, self.num_symbols = grid.subcarrier_spacing_hz, grid.num_ofdm_symbols
        positions = (grid.frequencies() / self.spacing_hz).numpy()
        self.tones = positions.round().astype(int)
        if np.abs(positions - self.tones).max() > 1e-6:
            raise InputError("synchronising needs subcarriers at whole multiples of the spacing")
        self.span = 2 * int(np.abs(self.tones[grid.used_mask().numpy()]).max()) + 1
        self.size = next_fast_len(max(int(1.25 * self.span) + 8, 2 * int(np.abs(self.tones).max()) + 1))

        pattern = np.atleast_1d(grid.prefix_duration if prefixes_s is None else prefixes_s) * self.spacing_hz
        if len(pattern) == 0 or self.num_symbols % len(pattern):
            raise InputError(f"{len(pattern)} prefixes do not repeat within {self.num_symbols} symbols")
        if not ((pattern * self.size >= 1) & (pattern < 0.9)).all():
            raise InputError("synchronising needs a prefix of at least a sample, and under 0.9 of the symbol")
        self.prefixes = np.resize(pattern, self.num_symbols)
        self.bodies = np.cumsum(self.prefixes + 1) - 1
        self.duration = float(self.bodies[-1] + 1)
        self.pilots = _one_cycle(_checked_pilots(grid, pilots))

    @property
    def period(self) -> float:
        """The mean time from one symbol to the next."""
        return self.duration / self.num_symbols

    def pilots_of(self, first: int, count: int) -> np.ndarray:
        """[frame, tx, symbol, tone] for `count` frames from place `first` of the cycle."""
        return self.pilots[(first + np.arange(count)) % len(self.pilots)]


def _checked_pilots(grid: Grid, pilots: Tensor | None) -> np.ndarray:
    own = grid.pilot_grid().numpy()
    values = own if pilots is None else np.asarray(pilots)
    if values.ndim not in (3, 4) or values.shape[-3:] != own.shape or not np.isfinite(values).all():
        raise InputError(
            f"pilots must be finite and [tx, symbol, tone] = {list(own.shape)}, with or without a "
            f"leading frame axis, got {list(values.shape)}"
        )
    if not values.any():
        raise InputError("synchronising needs pilots, and the grid has none")
    return values.reshape(-1, *own.shape).astype(np.complex64)


def _one_cycle(pilots: np.ndarray) -> np.ndarray:
    """The fewest leading frames that repeat to give all of `pilots`."""
    repeats = (n for n in range(1, len(pilots)) if np.allclose(pilots[n], pilots[0], atol=1e-4))
    whole = (n for n in repeats if np.allclose(pilots[n:], pilots[:-n], atol=1e-4))
    return pilots[: next(whole, len(pilots))]
