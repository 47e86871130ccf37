"""Measures the 5G NR uplink for docs/results/nr-uplink.md. Every slot is stored, so a run resumes.

    python -m eval.nr.uplink [SECTION ...]

`error_rates`, `columns`, `curves` and `thresholds` measure what is missing, and `report` writes whatever
is stored.
"""

import functools
import math
import time
import timeit
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

import kalmannet_ofdm as kn
from eval.common import db, publish, publish_figure, run_sections, table
from eval.nr.uplink_runs import STEP_DB, Row, shifts
from kalmannet_ofdm.evaluation.metrics import wilson
from kalmannet_ofdm.evaluation.monte_carlo import receive
from kalmannet_ofdm.evaluation.plots import new_figure
from kalmannet_ofdm.phy.pusch import PuschSlot
from kalmannet_ofdm.receivers.baselines.oracles import Oracle
from kalmannet_ofdm.receivers.baselines.sionna_chains import SionnaChain

THRESHOLD_SLOTS, INFORMATION_SLOTS, CURVE_BLOCKS = 12, 2, 200
HARDER = ("one-dmrs", "other-cell", "umi")
KNOWN, TURBO, LAYERED = "perfect", ":turbo=true", " layered"
CLASSICAL = "ep-adaptive:wide=true:band=null"
# From the result files of NVlabs/neural_rx, commit 6947f85. They were not run here.
COLUMNS = ["two-users", "at 1 %", "one-user", "64qam", "qpsk"]
PUBLISHED = {
    "least squares + LMMSE detector": [4.19, 5.41, 2.34, 6.45, 2.32],
    "nrx_rt": [2.95, 4.19, 1.40, 6.02, 0.54],
    "LMMSE estimator + K-best": [2.43, 3.62, 1.08, 5.25, 0.20],
    "nrx_large": [2.27, 3.52, 1.19, 5.25, 0.32],
    "known channel + K-best": [1.72, 2.85, 0.64, 4.48, -0.48],
}


class Link(NamedTuple):
    """`receivers` get decoding thresholds. Their values and `guess` only say where a search starts."""

    title: str
    changes: dict
    guess: float
    blocks: int
    receivers: dict = {}  # noqa: RUF012
    preset: str = "nr-uplink"
    reference: str = KNOWN


ONE_USER = {"grid.pusch.ports": [0], "channel.users": [{"profile": "B100", "speed_kmh": 201.73}]}
LINKS = {
    "two-users": Link("2 users", {}, 1.625, 1000, {"sionna-lmmse-kbest": 0.75, "sionna-perfect-kbest": 0.1}),
    "one-user": Link("1 user", ONE_USER, 0.625, 500),
    "64qam": Link("64-QAM", {"grid.modulation": "64qam", "coding.rate": "517/1024"}, 4.375, 300),
    "qpsk": Link("QPSK", {"grid.modulation": "qpsk", "coding.rate": "679/1024"}, -0.625, 300),
    "one-dmrs": Link(
        "one DMRS symbol",
        {"grid.pusch.additional_positions": 0},
        1.25,
        300,
        {"auto": 0.2},
    ),
    "other-cell": Link(
        "another cell, 10 dB above the noise",
        {"impairments.other_cell_db": 10},
        3.625,
        300,
        {"auto:interference=true": 0.4, "auto-sionna-lmmse": 5.0},
        reference=KNOWN + ":interference=true",
    ),
    "umi": Link(
        "UMi, 4 layers",
        {},
        6.125,
        1000,
        {"auto": 0.5, "sionna-lmmse-kbest": 1.5},
        "nr-uplink-umi",
    ),
}
# The rows of the first link whose block errors are counted, and where their 10 % is first looked for.
MAIN_ROWS = {
    "sionna-ls-lmmse": ("Sionna: least squares + LMMSE detector", 4.125),
    "auto": ("`auto`, decoder after the loop", 1.625),
    KNOWN: ("known channel, decoder after the loop", 1.625),
    "auto" + TURBO: ("`auto`, decoder in the loop, flooding", 1.0),
    KNOWN + TURBO: ("known channel, decoder in the loop, flooding", 1.0),
    "auto" + TURBO + LAYERED: ("`auto`, decoder in the loop, layered", 0.375),
    KNOWN + TURBO + LAYERED: ("known channel, decoder in the loop, layered", 0.375),
}
CURVES = {
    "auto" + TURBO + LAYERED: "#d62728",
    "auto" + TURBO: "#2ca02c",
    "auto": "#1f77b4",
    KNOWN: "black",
    "sionna-ls-lmmse": "#8c564b",
}
LABELS = {
    "auto": "`auto`",
    "auto:interference=true": "`auto:interference=true`",
    "auto-sionna-lmmse": "Sionna's LMMSE detector, given `auto`'s estimate and white noise",
    "sionna-lmmse-kbest": "Sionna: LMMSE estimator + K-best",
    "sionna-perfect-kbest": "Sionna: known channel + K-best",
}


class WhiteNoiseChain(Oracle):
    """Sionna's LMMSE detector with our estimate, told the true power of noise and interference together."""

    def __init__(self, grid, prior, plan=None):
        super().__init__(grid)
        self.ours = kn.load_receiver("auto:iterations=4:interference=true", grid)
        self.chain = SionnaChain(grid, None, None, torch.float32)

    def consult(self, seen, truth):
        _, channel, variance = self.ours(
            seen.y[:, :, :, 0].transpose(1, 2), seen.noise.flatten(1).mean(dim=1)
        )
        return self.chain.detect(seen, channel, variance)


@functools.cache
def row(name, receiver):
    link, schedule = LINKS[name], LAYERED * receiver.endswith(LAYERED)
    changes = {**link.changes, **({"coding.schedule": "layered"} if schedule else {})}
    if receiver != "sionna-lmmse-kbest":
        # No other row uses the prior that would be fitted on UMi.
        changes["prior.wide"] = True
    if receiver == "auto-sionna-lmmse":
        kn.register_receiver(receiver, WhiteNoiseChain)
    return Row(name + schedule, link.preset, changes, receiver.removesuffix(LAYERED))


def shifts_of(name, receiver, run, count=THRESHOLD_SLOTS):
    link = LINKS[name]
    reference = row(name, link.reference)
    points = reference.bracket(link.guess)
    if points is None:
        return np.array([])
    return shifts(row(name, receiver), reference, points, link.receivers[receiver], count, run)


def error_rates():
    for receiver, (_, guess) in MAIN_ROWS.items():
        own = row("two-users", receiver)
        # A short run finds the two points, so that few long ones are wasted.
        print(receiver, own.bracket(sum(own.bracket(guess, 200)) / 2, 1000), flush=True)


def columns():
    for name in COLUMNS[2:]:
        for receiver in (KNOWN, "auto"):
            print(
                name, receiver, row(name, receiver).bracket(LINKS[name].guess, LINKS[name].blocks), flush=True
            )


def curves():
    """A point to each side of the two around 10 %, and the one where the published receiver loses 1 %."""
    for receiver in CURVES:
        own, (low, high), _ = counts_of("two-users", receiver, MAIN_ROWS[receiver][1])
        own.run(low - STEP_DB, CURVE_BLOCKS)
        own.run(high + STEP_DB, 1000)
    for receiver in (KNOWN, "auto"):
        row("two-users", receiver).run(PUBLISHED["nrx_large"][1], 1000)


def thresholds():
    for name in (*HARDER, "two-users"):
        link = LINKS[name]
        row(name, link.reference).bracket(link.guess, link.blocks)
        for receiver in link.receivers:
            print(name, receiver, shifts_of(name, receiver, True).round(2), flush=True)


def signed(value):
    return f"{value:+.2f}".replace("-", "−")


def shift_cell(name, receiver):
    """The mean shift, its 95 % interval and its slots."""
    found = shifts_of(name, receiver, False, 1000)
    if len(found) < 3:
        return "not measured"
    if not np.isfinite(found).all():
        never = int(np.isinf(found).sum())
        return f"{never} of {len(found)} slots never decode; median {signed(np.median(found))}"
    half = stats.t.ppf(0.975, len(found) - 1) * stats.sem(found)
    return f"{signed(found.mean())} ± {half:.2f} ({len(found)} slots)"


def counts_of(name, receiver, guess):
    """A row, its two points around 10 %, and the slots that both hold; None if there are none."""
    own = row(name, receiver)
    points = own.bracket(guess)
    return points and (own, points, min(len(own.counts(x)) for x in points))


def with_interval(samples, form=lambda value: db(value, 2)):
    low, high = np.percentile(samples[1:], [2.5, 97.5])
    return f"{form(samples[0])} ({form(low)} to {form(high)})"


def crossing(name, receiver=None):
    """A row's samples of the Eb/N0 at 10 %, and its blocks a point. By default it is the link's reference."""
    found = counts_of(name, receiver or LINKS[name].reference, LINKS[name].guess)
    return found and (found[0].crossings(*found[1:]), found[2] * found[0].users)


def errors_table():
    reference, lines = counts_of("two-users", KNOWN, MAIN_ROWS[KNOWN][1]), []
    for receiver, (label, guess) in MAIN_ROWS.items():
        if (found := counts_of("two-users", receiver, guess)) is None or found[2] < 100:
            lines.append([label, "not measured", "", "", ""])
            continue
        own, points, slots = found
        crossings, shared = own.crossings(points, slots), min(slots, reference[2])
        gaps = own.crossings(points, shared) - reference[0].crossings(reference[1], shared)
        errors = " and ".join(
            f"{own.counts(x)[:slots].sum()} at {db(x, 3).rstrip('0').rstrip('.')} dB" for x in points
        )
        seconds = np.mean([spent for x in points for _, spent in own.known(x).values()])
        gap = "" if receiver == KNOWN else with_interval(gaps, signed)
        lines.append([label, with_interval(crossings), gap, f"{errors}, of {2 * slots}", f"{seconds:.2f}"])
    header = [
        "receiver",
        "Eb/N0 in dB at 10 %",
        "dB from the known channel with the decoder after the loop",
        "blocks lost",
        "s a slot",
    ]
    return table(header, lines)


def published_table():
    names = [name for name in COLUMNS if name in LINKS]
    lines = [
        [f"{label} (published)", *(db(values[COLUMNS.index(name)], 2) for name in names)]
        for label, values in PUBLISHED.items()
    ]
    for label, receiver in (
        ("known channel + exact detection", KNOWN),
        ("**`auto`, decoder after the loop**", "auto"),
    ):
        found = [crossing(name, receiver) for name in names]
        lines.append([label, *(with_interval(x[0]) if x else "not measured" for x in found)])
    lines.append(["blocks a point", *(x[1] if x else "" for x in found)])
    return table(["Eb/N0 in dB at 10 %", *(LINKS[name].title for name in names)], lines)


def rare_table():
    ebn0, lines = PUBLISHED["nrx_large"][1], []
    for receiver in ("auto", KNOWN):
        errors = row("two-users", receiver).counts(ebn0)
        if len(errors):
            low, high = wilson(errors.mean() / 2, 2 * len(errors))
            lines.append(
                [
                    MAIN_ROWS[receiver][0],
                    f"{errors.sum()} of {2 * len(errors)}",
                    f"{100 * low:.1f} to {100 * high:.1f} %",
                ]
            )
    header = ["receiver", f"blocks lost at {ebn0} dB", "95 % interval"]
    return table(header, lines) if lines else "Our error rate at that point has not been measured."


def thresholds_table():
    lines = []
    for name in ("two-users", *HARDER):
        base = crossing(name)
        first = [LINKS[name].title, f"{with_interval(base[0])}, {base[1]} blocks" if base else "not measured"]
        for receiver in LINKS[name].receivers:
            lines.append([*first, LABELS[receiver], shift_cell(name, receiver)])
            first = ["", ""]
    return table(
        ["link", "known channel: Eb/N0 in dB at 10 %", "receiver", "threshold over the known channel, dB"],
        lines,
    )


def figure():
    """Error rates with their 95 % intervals, and the published points."""
    drawn, (axes,) = new_figure(size=(9, 5.6))
    for receiver, colour in CURVES.items():
        own = row("two-users", receiver)
        points = {x: errors for x, errors in own.curve(CURVE_BLOCKS).items() if errors.any()}
        rates = np.array([errors.mean() / own.users for errors in points.values()])
        bounds = np.array([wilson(p, own.users * len(errors)) for p, errors in zip(rates, points.values())])
        label, style = MAIN_ROWS[receiver][0].replace("`", ""), "--" if receiver == KNOWN else "-"
        axes.errorbar(list(points), rates, abs(bounds.T - rates), fmt="." + style, color=colour, label=label)
    for (label, values), marker in zip(PUBLISHED.items(), "s^Dv*"):
        style = {"color": "grey", "marker": marker, "markerfacecolor": "none", "linewidth": 0.6}
        axes.plot(values[:2], [0.1, 0.01], label=f"published, not run here: {label}", **style)
    axes.set(yscale="log", ylim=(7e-4, 0.7), xlabel="Eb/N0 (dB)", ylabel="Transport block error rate")
    axes.set_title("5G NR uplink: 2 users, 4 antennas, 16-QAM, 132 resource blocks")
    drawn.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=8)
    publish_figure(drawn, "uplink")


def report():
    publish("results/nr-uplink", "errors", errors_table())
    publish("results/nr-uplink", "published", published_table())
    publish("results/nr-uplink", "rare", rare_table())
    publish("results/nr-uplink", "thresholds", thresholds_table())
    figure()


@torch.no_grad()
def information(own, ebn0):
    """The mean mutual information of a row's LLRs with their bits, on the first slots."""
    found = []
    for slot in range(INFORMATION_SLOTS):
        frames = own.frames(ebn0, slot)
        llr = receive(own.module, frames).llr
        found.append(1 - torch.nn.functional.softplus(llr * (1 - 2.0 * frames.bits)).mean() / math.log(2))
    return float(np.mean(found))


def learning():
    lines = []
    for name in ("two-users", *HARDER):
        link, ebn0 = LINKS[name], float(crossing(name)[0][0])
        steps = [-6, -3, -1.5, -0.5, 0]
        scale = [information(row(name, link.reference), ebn0 + step) for step in steps]
        losses = [
            -np.interp(
                information(row(name, kind + link.reference.removeprefix(KNOWN)), ebn0), scale, steps, -np.inf
            )
            for kind in (CLASSICAL, "auto")
        ]
        lines.append([link.title, *(db(loss, 2) if loss < np.inf else "over 6" for loss in losses)])
    publish(
        "results/nr-uplink",
        "learning",
        table(["dB lost against the known channel", "`ep-adaptive`", "`auto`"], lines),
    )


@torch.no_grad()
def scaling():
    """Noise alone, so that no block passes and every turn runs."""
    from sionna.phy import nr

    from eval.speed.tables import peak_megabytes

    lines = []
    for blocks in (27, 66, 132, 273):
        receiver = kn.nr.PUSCHReceiver(nr.PUSCHTransmitter(PuschSlot(resource_blocks=blocks).configs()), 4)
        call = functools.partial(receiver, torch.randn(1, 1, 4, 14, 12 * blocks, dtype=torch.complex64), 0.5)
        megabytes, seconds = (
            peak_megabytes(call),
            min(timeit.repeat(call, timer=time.process_time, number=1, repeat=3)),
        )
        lines.append(
            [
                blocks,
                f"{seconds:.2f}",
                f"{1e3 * seconds / blocks:.1f}",
                f"{megabytes:.0f}",
                f"{megabytes / blocks:.2f}",
            ]
        )
    publish(
        "results/nr-slots",
        "scaling",
        table(["resource blocks", "s a slot", "ms a resource block", "MB", "MB a resource block"], lines),
    )


if __name__ == "__main__":
    run_sections(error_rates, columns, curves, thresholds, report, learning, scaling)
