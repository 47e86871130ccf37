"""The constellations and channels of some packets."""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure

from kalmannet_ofdm.evaluation.plots import new_figure
from kalmannet_ofdm.wifi.decoder import Packet
from kalmannet_ofdm.wifi.standard import PILOT_TONES, SUBCARRIERS


def plot_packets(packets: Sequence[Packet]) -> Figure:
    """A panel for each modulation that occurs, and one with every packet's channel gain."""
    names = list(dict.fromkeys(rate.modulation for rate in sorted(p.rate for p in packets)))
    figure, (*panels, last) = new_figure(1, len(names) + 1, (3.8, 3.8))
    for axes, name in zip(panels, names):
        points = torch.cat([p.symbols[:50].flatten() for p in packets if p.rate.modulation == name])
        axes.plot(points.real, points.imag, ".", markersize=1.5, alpha=0.4)
        axes.set(
            title=name.upper(), xlabel="I", ylabel="Q", xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal"
        )
    for packet in packets:
        colour = "#1f77b4" if packet.crc_ok else "#d62728"
        last.plot(
            SUBCARRIERS[~PILOT_TONES],
            20 * packet.channel.abs().log10(),
            color=colour,
            linewidth=0.6,
            alpha=0.5,
        )
    last.set(title="Channel (red: CRC failed)", xlabel="Subcarrier", ylabel="Gain (dB)")
    return figure
