"""Real captures, a Sionna link and wide NR slots, for docs/results/recordings.md and docs/results/learned.md.

`wifi` needs KALMANNET_OFDM_DATA: a folder that holds wifi_iq/. `ldpc` needs the sionna extra.
"""

import json

import numpy as np
import torch

import kalmannet_ofdm as kn
from eval.common import cached, data_folder, db, measure, publish, publish_figure, rate, run_sections, table
from kalmannet_ofdm.evaluation.benchmark import snr_at
from kalmannet_ofdm.evaluation.plots import new_figure, plot_curves
from kalmannet_ofdm.wifi.standard import RATES


def real_packets():
    """Each listed legacy packet with a good CRC, cut out and scaled to unit power, and its FCS."""
    folder = data_folder("wifi_iq")
    for name, capture in json.loads((folder / "packets.json").read_text()).items():
        samples = np.concatenate(list(kn.wifi.read_iq(folder / name)))
        for packet in capture["packets"]:
            if packet["format"] == "legacy" and packet["crc_ok"]:
                start = packet["ltf_start"]
                end = start + 208 + 80 * RATES[packet["rate_mbps"]].num_symbols(packet["length"])
                cut = samples[max(start - 192, 0) : end] / samples[start:end].std()
                yield packet["rate_mbps"], np.pad(cut, 200), packet["fcs_hex"]


def wifi():
    packets, names = list(real_packets()), ("ls", "em", "ep", "turbo")

    def errors(mbps, snr_db):
        chosen = [packet for packet in packets if packet[0] == mbps]
        chosen = chosen * -(-200 // len(chosen))
        clean = np.concatenate([packet[1] for packet in chosen])
        ends = np.cumsum([len(packet[1]) for packet in chosen])
        noise = np.random.default_rng([mbps, snr_db + 100]).normal(size=(len(clean), 2)) @ [1, 1j]
        rows = []
        for name in names:
            found = kn.wifi.decode(clean + noise * (10 ** (-snr_db / 10) / 2) ** 0.5, name)
            right = sum(
                p.crc_ok and p.fcs_hex == chosen[np.searchsorted(ends, p.ltf_start)][2] for p in found
            )
            rows.append({"receiver": name, "snr_db": snr_db, "bler": 1 - right / len(chosen)})
        return rows

    ranges = {6: range(-1, 7), 12: range(2, 10), 24: range(6, 15), 48: range(14, 22)}
    figure, panels = new_figure(1, 4, (3.2, 3.4))
    body = []
    for axes, (mbps, snrs) in zip(panels, ranges.items()):
        rows = [
            row for snr in snrs for row in cached(("wifi", mbps, snr), lambda m=mbps, s=snr: errors(m, s))
        ]
        plot_curves(axes, rows, "bler", f"{mbps} Mbit/s")
        axes.set_ylabel("Packet error rate")
        needs = [snr_at([row for row in rows if row["receiver"] == name], 0.1, "bler") for name in names]
        count = sum(packet[0] == mbps for packet in packets)
        body.append([f"{mbps} Mbit/s, {count} packets", *map(db, needs), db(needs[0] - needs[-1])])
    publish_figure(figure, "wifi")
    publish(
        "results/recordings",
        "wifi",
        table(["SNR in dB for 10 % errors", *(f"`{n}`" for n in names), "gain"], body),
    )


@torch.no_grad()
def ldpc():
    """Everything but our receivers is Sionna's. Its LMMSE estimator gets our prior's covariances."""
    from sionna import phy

    scenario = kn.Scenario.load("sionna-tdl")
    grid, names = (
        kn.sionna.to_resource_grid(scenario.grid),
        ["sionna-ls", "sionna-lmmse", "sionna-lmmse:filters=t-f"],
    )
    theirs = {name: kn.load_receiver(name, scenario).estimator() for name in names}
    ours = {
        name: kn.sionna.ChannelEstimator(kn.load_receiver(name, scenario), grid)
        for name in ("ep", "unrolled")
    }
    encoder = phy.fec.ldpc.LDPC5GEncoder(
        grid.num_data_symbols * 2, grid.num_data_symbols * 4, num_bits_per_symbol=4
    )
    decoder = phy.fec.ldpc.LDPC5GDecoder(encoder, num_iter=20)
    detector = phy.ofdm.LinearDetector(
        "lmmse", "bit", "app", grid, phy.mimo.StreamManagement([[1]], 1), "qam", 4
    )
    tdl = phy.channel.tr38901.TDL("C", 300e-9, 3.5e9, min_speed=30 / 3.6, max_speed=150 / 3.6, num_rx_ant=2)
    channel = phy.channel.OFDMChannel(tdl, grid, return_channel=True)

    def point(snr_db, batches=10, size=50):
        phy.config.seed, no, failed = 0, 10 ** (-snr_db / 10), {}
        for _ in range(batches):
            bits = phy.mapping.BinarySource()([size, 1, 1, encoder.k])
            y, h = channel(phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 4)(encoder(bits))), no)
            llrs = {
                name: detector(y, *estimator(y, torch.tensor(no)), no) for name, estimator in theirs.items()
            }
            llrs.update({name: estimator.llr(y, no) for name, estimator in ours.items()})
            llrs["perfect"] = detector(y, h, 0.0, no)
            for name, llr in llrs.items():
                failed[name] = failed.get(name, 0) + int((decoder(llr) != bits).any(dim=-1).sum())
        return [{"receiver": k, "snr_db": snr_db, "bler": v / (batches * size)} for k, v in failed.items()]

    rows = [row for snr in (6, 8, 10, 12, 14) for row in cached(("ldpc", snr), lambda snr=snr: point(snr))]
    figure, (axes,) = new_figure()
    plot_curves(axes, rows, "bler", "TDL-C, 5G LDPC at rate 1/2, 16-QAM, 2.4 % pilots")
    publish_figure(figure, "sionna")
    names = dict.fromkeys(row["receiver"] for row in rows)
    body = [[f"`{n}`", db(snr_at([r for r in rows if r["receiver"] == n], 0.1, "bler"), 2)] for n in names]
    publish("results/learned", "ldpc", table(["receiver", "SNR in dB for 10 % block errors"], body))


def nr_slot():
    names, snrs = ["ls", "lmmse", "em", "ep", "unrolled", "perfect"], (5, 15, 25)
    rows = measure("nr-slot", names, snrs, 300)
    body = [
        [f"`{n}`", *(f"{rate(r['ber'])} / {db(r['nmse_db'])}" for r in rows if r["receiver"] == n)]
        for n in names
    ]
    publish("results/learned", "nr-slot", table(["BER / NMSE in dB", *(f"{snr} dB" for snr in snrs)], body))


if __name__ == "__main__":
    run_sections(wifi, ldpc, nr_slot)
