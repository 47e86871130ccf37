"""Learned against classical receivers, for docs/results/learned.md.

The `measured` sections need KALMANNET_OFDM_DATA: a folder that holds csi_robot/.
`outside_training` needs the sionna extra.
"""

import math
from functools import partial
from pathlib import Path

import torch

import kalmannet_ofdm as kn
from eval.common import (
    cached,
    db,
    find,
    measure,
    needed_snr,
    publish,
    publish_figure,
    rate,
    recording_split,
    run_sections,
    table,
)
from eval.learned.noise_floor import floor_ber
from kalmannet_ofdm.evaluation.monte_carlo import default_batch_size
from kalmannet_ofdm.evaluation.plots import new_figure, plot_curves

FRAMES, SNRS = 10_000, (15, 20, 25)
PAIRED = ["em", "ep", "unrolled", "perfect"]
RIVALS = {
    "winner": ["ls", "lmmse", "kalman", "ep-adaptive", "cnn", "kalmannet", "auto"],
    "winner-impaired": ["ls", "lmmse", "kalman", "ep-adaptive", "cnn", "kalmannet"],
    "measured": ["ls", "lmmse", "kalman", "ep-adaptive"],
}


def unseen_recordings():
    return recording_split()["test"]


def changes_for(scenario):
    return {"recordings.test": unseen_recordings()} if scenario == "measured" else {}


def paired(scenario, snrs=SNRS):
    return measure(scenario, PAIRED, snrs, FRAMES, changes_for(scenario))


def alone(scenario, names, snrs=SNRS):
    """The frames depend only on the seed, so these are the frames of `paired`."""
    return [row for name in names for row in measure(scenario, [name], snrs, FRAMES, changes_for(scenario))]


def loss_db(rows, name, target):
    """How much more SNR a receiver needs for this BER than the known channel does."""
    ours, known = (needed_snr(rows, receiver, target) for receiver in (name, "perfect"))
    return db(None if ours is None or known is None else ours - known, 2)


def headline():
    targets = [("winner", 1e-2), ("winner", 1e-3), ("winner-impaired", 1e-2), ("measured", 3e-2)]
    names = ["ls", "lmmse", "cnn", "em", "ep", "ep-adaptive", "kalmannet", "auto", "unrolled"]
    snrs = {"winner": range(12, 28, 3), "winner-impaired": range(18, 28, 3), "measured": range(12, 22, 3)}
    columns = []
    for scenario, target in targets:
        own = [name for name in names if name in RIVALS[scenario] + PAIRED]
        rows = measure(scenario, [*own, "perfect"], snrs[scenario], 1000, changes_for(scenario))
        losses = [loss_db(rows, name, target) if name in own else "" for name in names]
        columns.append([db(needed_snr(rows, "perfect", target), 2), *losses])
    labels = ["SNR that `perfect` needs", *(f"`{name}`" for name in names)]
    header = ["dB", *(f"`{scenario}`, BER {target:.1%}".replace(".0%", "%") for scenario, target in targets)]
    publish("results/learned", "loss", table(header, zip(labels, *columns)))


def all_receivers():
    tables = []
    for scenario, rivals in RIVALS.items():
        rows = alone(scenario, rivals) + paired(scenario)
        names = sorted({row["receiver"] for row in rows}, key=lambda name: -find(rows, name, 20)["ber"])
        body = [
            [
                f"`{name}`",
                *(f"{rate(r['ber'])} / {db(r['nmse_db'])}" for r in (find(rows, name, snr) for snr in SNRS)),
            ]
            for name in names
        ]
        tables.append(table([f"{scenario}: BER / NMSE in dB", *(f"{snr} dB" for snr in SNRS)], body))
    publish("results/learned", "uncoded", "\n\n".join(tables))


def whole_range():
    snrs = range(0, 36, 5)
    figure, panels = new_figure(1, 2, (5.6, 4.0))
    for axes, scenario in zip(panels, ("winner", "winner-impaired")):
        rows = paired(scenario, snrs)
        plot_curves(axes, alone(scenario, ["ls", "lmmse"], snrs) + rows, "ber", f"{scenario}, 2.1 % pilots")
    publish_figure(figure, "learned-ber")


def each_recording():
    body = []
    for file in unseen_recordings():
        rows = measure("measured", PAIRED[1:], range(12, 25, 3), 250, {"recordings.test": [file]})
        body.append([Path(file).stem, *(loss_db(rows, name, 3e-2) for name in ("ep", "unrolled"))])
    publish(
        "results/learned", "recordings", table(["dB from `perfect` at BER 3%", "`ep`", "`unrolled`"], body)
    )


def measured_limits():
    """From ep without the timing search down to what no receiver can pass."""
    plain = measure("measured", ["em", "ep"], SNRS, FRAMES, {**changes_for("measured"), "timing_search_s": 0})
    genie = alone("measured", ["genie"])
    files = [kn.Scenario.load("measured", {"recordings.test": [file]}) for file in unseen_recordings()]
    columns = []
    for snr in SNRS:
        without = min(find(plain, name, snr)["ber"] for name in ("em", "ep"))
        floor = sum(floor_ber(scenario, snr, FRAMES // len(files)) for scenario in files) / len(files)
        columns.append([rate(x) for x in (without, find(genie, "genie", snr)["ber"], floor)])
    labels = ["`em` or `ep`, no search", "`genie`", "noise floor"]
    header = ["BER on `measured`", *(f"{snr} dB" for snr in SNRS)]
    publish("results/learned", "limits", table(header, zip(labels, *columns)))


def coded():
    snr = 12
    names = [
        "ls",
        "lmmse",
        "kalman",
        "cnn",
        "em",
        "kalmannet",
        "ep",
        "ep-adaptive",
        "auto",
        "unrolled",
        "perfect",
    ]
    columns = []
    for scenario, rivals in RIVALS.items():
        rows = measure(
            scenario, rivals + PAIRED, [snr], 1500, {"coding.rate": "1/2", **changes_for(scenario)}
        )
        columns.append({row["receiver"]: f"{rate(row['coded_ber'])} / {row['bler']:.3f}" for row in rows})
    body = [[f"`{name}`", *(column.get(name, "–") for column in columns)] for name in names]
    publish("results/learned", "coded", table(["coded BER / block error rate", *RIVALS], body))


def ablation():
    variants = {
        "no network (`ep`)": "ep",
        "both networks": "unrolled",
        "tone network alone": "unrolled:prior_steps=0",
        "prior network alone": "unrolled:tone_network=false",
        "both, 2 iterations": "unrolled:iterations=2",
        "both, 8 iterations": "unrolled:iterations=8",
    }
    snrs = {"winner": (12, 14, 16), "winner-impaired": (18, 20, 22)}
    runs = [measure(name, {**variants, "perfect": "perfect"}, snrs[name], 500) for name in snrs]
    body = [[label, *(loss_db(rows, label, 1e-2) for rows in runs)] for label in variants]
    publish("results/learned", "ablation", table(["dB from `perfect` at BER 1%", *snrs], body))


def fitted_prior():
    scenario = kn.Scenario.load("siso", {"grid.num_rx": 4, "channel.rx_correlation": 0.95})

    def compute():
        samples = scenario.simulate(1000, 10, split="prior").channel
        priors = {
            "true": None,
            "fitted, `spatial`": kn.fit_prior(samples, spatial=True),
            "fitted, antennas independent": kn.fit_prior(samples),
        }
        receivers = {
            f"`{name}` | {label}": kn.load_receiver(name, scenario, prior=prior)
            for name, count in (("ep", 3), ("unrolled", 2))
            for label, prior in list(priors.items())[:count]
        }
        receivers["perfect"] = kn.load_receiver("perfect", scenario)
        return kn.benchmark(scenario, receivers, (5, 13, 17), 400)["rows"]

    rows = cached("fitted prior", compute)
    body = [
        [name, db(find(rows, name, 5)["nmse_db"], 2), loss_db(rows, name, 1e-2)]
        for name in list(dict.fromkeys(row["receiver"] for row in rows))[:-1]
    ]
    header = ["receiver", "prior", "NMSE in dB, at 5 dB", "dB from `perfect` at BER 1%"]
    publish("results/learned", "fitted", table(header, body))


def pilot_overhead():
    """lmmse gets the best of a few layouts for each pilot count."""
    layouts = {
        16: [{1: 8, 10: 8}],
        64: [{1: 32, 10: 32}, dict.fromkeys((0, 4, 7, 11), 16), {0: 21, 6: 22, 11: 21}],
        128: [{2: 64, 9: 64}, dict.fromkeys((0, 4, 7, 11), 32)],
        256: [dict.fromkeys((0, 4, 7, 11), 64)],
    }
    figure, panels = new_figure(1, 3, (4.0, 3.4))
    body = {}
    for axes, snr in zip(panels, SNRS):
        best = [
            min(
                (
                    measure("winner", ["lmmse"], [snr], FRAMES, {"grid.pilots": layout})[0]
                    for layout in options
                ),
                key=lambda row: row["ber"],
            )
            for options in layouts.values()
        ]
        rows = [{**row, "overhead": count / 7.68} for count, row in zip(layouts, best)]
        ours = find(paired("winner"), "unrolled", snr)
        plot_curves(axes, [*rows, {**ours, "overhead": 16 / 7.68}], "ber", f"winner, {snr} dB", "overhead")
        axes.axhline(ours["ber"], color="#d62728", linewidth=0.8, linestyle=":")
        axes.set_xlabel("Pilots (% of the grid)")
        for row in rows[1:]:
            body.setdefault(f"`{row['receiver']}`, {row['overhead']:.1f} % pilots", []).append(
                rate(row["ber"])
            )
    publish_figure(figure, "pilot-overhead")
    publish(
        "results/learned",
        "overhead",
        table(["BER", *(f"{snr} dB" for snr in SNRS)], [[k, *v] for k, v in body.items()]),
    )


def outside_training():
    refit = {"prior.reflection": None}
    wide = {"num_tones": 128, "num_ofdm_symbols": 14, "modulation": "64qam", "pilots": {1: 16, 12: 16}}
    cases = {
        "128 tones, 14 symbols, 64-QAM": ("winner", {"grid": wide}, FRAMES),
        "Jakes fading, 6 taps (an unseen family)": (
            "winner",
            {"channel": {"model": "jakes", "num_taps": 6, "decay": 0.5, "doppler": 0.015}, **refit},
            FRAMES,
        ),
        "3GPP CDL-C from Sionna (another)": (
            "winner",
            {
                "channel": {"model": "sionna-cdl", "profile": "C", "delay_spread_s": 3e-7, "speed_kmh": 120},
                **refit,
            },
            FRAMES,
        ),
        "WINNER A1, A2, B3, D2a": (
            "winner",
            {"channel.scenarios": ["A1_LOS", "A1_NLOS", "A2_NLOS", "B3_LOS", "B3_NLOS", "D2a_LOS"]},
            1000,
        ),
        "delay line C3 NLOS": ("winner", {"channel": {"model": "winner-cdl", "scenarios": "C3_NLOS"}}, 1000),
        "350 km/h": ("winner", {"channel.speed_kmh": 350, **refit}, 1000),
        "64-QAM": ("winner", {"grid.modulation": "64qam"}, 1000),
        "impairments": ("winner-impaired", {"checkpoints": "winner"}, 1000),
        **{f"`{name}`": (name, {}, 500) for name in ("siso", "alamouti-slow", "alamouti-fast")},
    }
    body = []
    for label, (scenario, changes, frames) in cases.items():
        rows = measure(scenario, ["ep", "unrolled", "perfect"], SNRS, frames, changes)
        cells = [
            f"{rate(find(rows, 'ep', snr)['ber'])} → {rate(find(rows, 'unrolled', snr)['ber'])}"
            for snr in SNRS
        ]
        body.append([label, frames, *cells])
    publish(
        "results/learned",
        "outside",
        table(["BER of `ep` → `unrolled`", "frames", *(f"{snr} dB" for snr in SNRS)], body),
    )


@torch.no_grad()
def reliability(scenario_name, name):
    """Predicted and actual error rates, in bins of the predicted one, over SNRs of 15 to 25 dB."""
    scenario = kn.Scenario.load(scenario_name, changes_for(scenario_name))
    receiver, edges, sums = (
        kn.load_receiver(name, scenario),
        torch.logspace(-5, -0.3, 12),
        torch.zeros(3, 13).double(),
    )
    for seed in range(15):
        frames = scenario.simulate(100, SNRS[seed % 3], seed)
        llr = receiver(frames.y, frames.noise_var).llr.flatten()
        predicted = (-llr.abs()).sigmoid()
        values = torch.stack([predicted, (llr > 0) != frames.bits.flatten(), torch.ones_like(llr)])
        sums.index_add_(1, torch.bucketize(predicted, edges), values.double())
    return (sums[:2] / sums[2])[:, 1:][:, sums[1, 1:] >= 5].tolist()


def calibration():
    figure, panels = new_figure(1, 3, (4.0, 3.6))
    body = []
    for axes, scenario in zip(panels, RIVALS):
        axes.plot([1e-5, 0.5], [1e-5, 0.5], color="grey", linewidth=0.8)
        for name, colour in (("ep", "#1f77b4"), ("unrolled", "#d62728")):
            axes.loglog(
                *cached(("reliability", scenario, name), lambda s=scenario, n=name: reliability(s, n)),
                "o-",
                markersize=4,
                color=colour,
                label=name,
            )
            rows = [find(paired(scenario), name, snr) for snr in SNRS]
            body.append(
                [
                    f"`{name}` on `{scenario}`",
                    *(db(row["nmse_predicted_db"] - row["nmse_db"]) for row in rows),
                ]
            )
        axes.set(
            xlabel="Error probability that the LLR claims", ylabel="Share of bits in error", title=scenario
        )
        axes.legend(frameon=False)
    publish_figure(figure, "reliability")
    publish(
        "results/learned",
        "calibration",
        table(["`channel_var` over the actual error, dB", *(f"{snr} dB" for snr in SNRS)], body),
    )


@torch.no_grad()
def frame_errors(scenario, snr, batches, size):
    """For each frame of these test batches, its mean squared channel error and its mean `channel_var`."""
    receiver, simulator, pairs = kn.load_receiver("unrolled", scenario), scenario.simulator(), []
    for index in batches:
        frames = simulator(size, snr, kn.channels.Random(0, index))
        _, channel, variance = receiver(frames.y, frames.noise_var)
        both = torch.stack([(channel - frames.channel).abs().square(), variance], dim=1)
        pairs += both.flatten(2).mean(dim=2).tolist()
    return pairs


def lost_frames():
    """The calibration on winner-impaired, on enough frames to hold many lost ones."""
    scenario, count = kn.Scenario.load("winner-impaired"), 10 * FRAMES
    size = default_batch_size(scenario.grid, torch.device("cpu"))
    generator = torch.Generator().manual_seed(0)

    def column(snr):
        pairs = []
        while len(pairs) < count:
            batches = range(len(pairs) // size, len(pairs) // size + 100)
            pairs += cached(("errors", snr, batches), partial(frame_errors, scenario, snr, batches, size))
        error, claimed = torch.tensor(pairs[:count], dtype=torch.float64).T

        def ratio(chosen):
            return 10 * math.log10(claimed[chosen].sum() / error[chosen].sum())

        order = error.argsort()
        kept, worst = order.tensor_split([count - count // 1000])
        draws = sorted(ratio(torch.randint(count, (count,), generator=generator)) for _ in range(1000))
        return [
            f"{db(ratio(order))} ({db(draws[25])} to {db(draws[-26])})",
            f"{error[worst].sum() / error.sum():.0%}",
            db(ratio(kept)),
        ]

    labels = [
        "`channel_var` over the error, dB (95 % bootstrap interval)",
        "share of the error in the worst 0.1 % of frames",
        "`channel_var` over the error without them, dB",
    ]
    header = ["`unrolled` on `winner-impaired`, 100 000 frames", *(f"{snr} dB" for snr in SNRS)]
    publish("results/learned", "lost", table(header, zip(labels, *map(column, SNRS))))


if __name__ == "__main__":
    run_sections(
        headline,
        all_receivers,
        whole_range,
        each_recording,
        measured_limits,
        coded,
        ablation,
        fitted_prior,
        pilot_overhead,
        outside_training,
        calibration,
        lost_frames,
    )
