"""`wifi`."""

import collections
import json
from collections.abc import Iterator

import click

_PLOTTED_PACKETS = 200


@click.command()
@click.argument("file")
@click.option("--receiver", default="ep", help="ls, kalman, em, ep or turbo.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON line a packet.")
@click.option("--format", "form", help="Of a raw file: int16, int8 or complex64.  [default: by its suffix]")
@click.option(
    "--sample-rate", type=float, metavar="HZ", help="Of the file.  [default: SigMF's own, else 20e6]"
)
@click.option("--pcap", metavar="FILE", help="Also write the packets for Wireshark.")
@click.option("--plot", metavar="FILE", help="Also draw constellations and channels, as a PNG.")
def wifi(
    file: str,
    receiver: str,
    as_json: bool,
    form: str | None,
    sample_rate: float | None,
    pcap: str | None,
    plot: str | None,
) -> None:
    """Decode the 802.11a/g packets in an IQ recording.

    FILE is raw samples (.dat is int16), .npy or SigMF. ltf_start counts the file's own samples.
    """
    from kalmannet_ofdm.io.files import check_not_input
    from kalmannet_ofdm.wifi import Packet, decode, read_iq, write_pcap

    for output in filter(None, (pcap, plot)):
        check_not_input(output, file)
    capture = read_iq(file, form, sample_rate)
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
            line = (
                "{ltf_start:>10}  {rate_mbps:>2} Mbit/s  {length:>4} bytes  SNR {snr_db:>4} dB  FCS {fcs_hex}"
            )
            click.echo(json.dumps(row) if as_json else f"{line.format(**row)}  {verdict}")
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
