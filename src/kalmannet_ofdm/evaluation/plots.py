"""Plots in one style. They use no pyplot state, so they need no display and disturb no session."""

from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kalmannet_ofdm.io.files import PathLike, replacing

AXIS_LABELS = {
    "ber": "Bit error rate",
    "fer": "Frame error rate",
    "coded_ber": "Bit error rate after decoding",
    "bler": "Block error rate after decoding",
    "nmse_db": "Channel NMSE (dB)",
}
_COLOURS = {
    "unrolled": "#d62728",
    "ep": "#1f77b4",
    "em": "#2ca02c",
    "kalman": "#9467bd",
    "lmmse": "#ff7f0e",
    "ls": "#8c564b",
    "perfect": "black",
    "genie": "grey",
}
_SPARE = ["#17becf", "#e377c2", "#bcbd22", "#004488", "#997700", "#994455", "#44aa99", "#ee8866"]


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.4)
) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of axes, each `size` inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.grid(True, which="both", alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain_text(text: str) -> str:
    """A user's text, which matplotlib must read neither as mathematics nor as a hidden label."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def plot_curves(
    axes: Axes, rows: Sequence[dict[str, Any]], key: str, title: str = "", across: str = "snr_db"
) -> None:
    """One curve of `key` for each receiver, with its 95 % interval where the rows have one."""
    in_db, spare = key.endswith("_db"), 0
    low, high = (f"{key[:-3]}_{end}_db" if in_db else f"{key}_{end}" for end in ("low", "high"))
    for index, name in enumerate(dict.fromkeys(row["receiver"] for row in rows)):
        own = [
            row
            for row in rows
            if row["receiver"] == name and row.get(key) is not None and (in_db or row[key] > 0)
        ]
        colour = _COLOURS.get(name) or _SPARE[spare % len(_SPARE)]
        spare += name not in _COLOURS
        if not own:
            continue
        x = [row[across] for row in own]
        style = "--" if name in ("perfect", "genie") else "-"
        axes.plot(
            x,
            [row[key] for row in own],
            style,
            marker="os^vDPX<>"[index % 9],
            markersize=4,
            color=colour,
            label=plain_text(name),
        )
        if all(row.get(low) is not None and row.get(high) is not None for row in own):
            axes.fill_between(
                x,
                [row[low] for row in own],
                [row[high] for row in own],
                color=colour,
                alpha=0.12,
                linewidth=0,
            )
    if axes.lines:
        axes.set_yscale("linear" if in_db else "log")
        axes.legend(frameon=False, fontsize=8)
    axes.set(xlabel="SNR (dB)", ylabel=AXIS_LABELS.get(key, key), title=plain_text(title))


def save_figure(figure: Figure, path: PathLike, dpi: int = 110) -> None:
    with replacing(path) as temporary, matplotlib.rc_context({"text.usetex": False}):
        figure.savefig(temporary, dpi=dpi, format="png")
