"""The channel and the constellations of received frames."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from kalmannet_ofdm.evaluation.plots import new_figure
from kalmannet_ofdm.phy.constellation import BITS_PER_SYMBOL
from kalmannet_ofdm.phy.grid import Grid

_MAX_POINTS, _MAX_SYMBOLS = 20_000, 4000


def plot_reception(grid: Grid, channel: Tensor, equalised: Tensor) -> Figure:
    """The first link's gain over the first frames, and a panel for each modulation that occurs."""
    bits = grid.cell_bits().movedim(2, 0).repeat_interleave(grid.num_slots, dim=1)
    bits = (bits if grid.space_time_code.is_multiplexing and not grid.tone_pairs else bits[:1]).expand(
        grid.num_tx, -1, -1
    )
    present = {name: bits == count for name, count in BITS_PER_SYMBOL.items() if (bits == count).any()}
    figure, (first, *panels) = new_figure(1, 1 + len(present), (4.6, 4.0))

    shown = channel[: max(1, _MAX_SYMBOLS // grid.num_ofdm_symbols), 0, 0]
    gain = 20 * shown.flatten(0, 1).abs().clamp(min=1e-30).log10().where(grid.used_mask(), torch.nan)
    middle = float(gain.nanmedian())
    extent = (0, len(shown), -0.5, grid.num_tones - 0.5)
    image = first.imshow(
        gain.T, origin="lower", aspect="auto", extent=extent, vmin=middle - 20, vmax=middle + 10
    )
    figure.colorbar(image, ax=first, label="Gain (dB)")
    first.set(title="Channel of the first antenna and stream", xlabel="Frame", ylabel="Tone")
    first.grid(False, which="both")

    for axes, (name, cells) in zip(panels, present.items()):
        points = equalised[:, cells].flatten() * grid.num_tx**0.5
        points = points[points != 0]
        points = points[:: -(-len(points) // _MAX_POINTS) or 1]
        axes.plot(points.real, points.imag, ".", markersize=1.2, alpha=0.35)
        limits = (-1.6, 1.6)
        axes.set(title=name.upper(), xlabel="I", ylabel="Q", xlim=limits, ylim=limits, aspect="equal")
    return figure
