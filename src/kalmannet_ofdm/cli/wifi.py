"""`wifi`."""

import collections
import json
from collections.abc import Iterator

import click

_PLOTTED_PACKETS = 200


@click.command()
@click.argument("file")
@click.option("--receiver", default="ep", help="turbo, or any that `list` shows, such as ls or auto.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON line a packet.")
@click.option(
    "--format",
    "form",
    help="Of a raw file: int16, int8, uint8, complex64 or complex128.  [default: by its content]",
)
@click.option(
    "--sample-rate", type=float, metavar="HZ", help="Of the file.  [default: its own, else the bandwidth]"
)
@click.option(
    "--bandwidth",
    type=click.Choice(["20", "10", "5"]),
    help="Of the channel, in MHz.  [default: the widest that the sample rate holds]",
)
@click.option("--antenna", type=click.IntRange(min=0), default=0, help="Which one, if the file has several.")
@click.option("--pcap", metavar="FILE", help="Also write the packets for Wireshark.")
@click.option("--plot", metavar="FILE", help="Also draw constellations and channels, as a PNG.")
def wifi(
    file: str,
    receiver: str,
    as_json: bool,
    form: str | None,
    sample_rate: float | None,
    bandwidth: str | None,
    antenna: int,
    pcap: str | None,
    plot: str | None,
) -> None:
    """Decode the 802.11a/g/p packets in an IQ recording.

    FILE is raw samples, WAV, SigMF, an array or a text table. ltf_start counts the file's own samples.
    """
    from kalmannet_ofdm.io.files import check_not_input
    from kalmannet_ofdm.wifi import Packet, decode, read_iq, write_pcap
    from kalmannet_ofdm.wifi.diagnosis import likely_cause

    for output in filter(None, (pcap, plot)):
        check_not_input(output, file)
    capture = read_iq(file, form, sample_rate, float(bandwidth or 20) * 1e6, antenna=antenna)
    packets, plotted = decode(capture, receiver, include_ht=True), list[Packet]()
    counts = collections.Counter[str]()

    def printed() -> Iterator[Packet]:
        for packet in packets:
            verdict = "skipped" if packet.is_ht else "ok" if packet.crc_ok else "failed"
            counts[verdict] += 1
            if packet.is_ht:
                continue
            row = {
                "ltf_start": round(packet.ltf_start / capture.ratio),
                **{key: getattr(packet, key) for key in ("rate_mbps", "length", "crc_ok", "fcs_hex")},
                "snr_db": round(packet.snr_db, 1),
                "cfo_hz": round(packet.cfo_hz),
            }
            line = "{ltf_start:>10}  {rate_mbps:>2g} Mbit/s  {length:>4} bytes  SNR {snr_db:>4} dB"
            click.echo(
                json.dumps(row) if as_json else f"{line.format(**row)}  FCS {packet.fcs_hex}  {verdict}"
            )
            if plot and len(plotted) < _PLOTTED_PACKETS:
                plotted.append(packet)
            yield packet

    if pcap:
        write_pcap(pcap, printed())
    else:
        collections.deque(printed(), maxlen=0)
    if plot:
        from kalmannet_ofdm.evaluation.plots import save_figure
        from kalmannet_ofdm.evaluation.wifi_plot import plot_packets

        save_figure(plot_packets(plotted), plot)
    click.echo(
        f"{counts['ok']} packets passed their CRC, {counts['failed']} failed, "
        f"and {counts['skipped']} of 802.11n were skipped",
        err=True,
    )
    if not counts["ok"] and not counts["skipped"]:
        click.echo(f"likely cause: {likely_cause(capture)}", err=True)
