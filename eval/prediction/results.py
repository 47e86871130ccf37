"""Channel prediction, for docs/results/prediction.md.

`recordings` and `short` need KALMANNET_OFDM_DATA: a folder that holds csi_robot/ and csi_static/.
"""

import itertools
import statistics
import time

import numpy as np
import torch

import kalmannet_ofdm as kn
from eval.common import (
    cached,
    data_folder,
    db,
    publish,
    publish_figure,
    rate,
    recording_split,
    run_sections,
    table,
)
from eval.prediction import link_adaptation, reference
from eval.prediction.reference import DOPPLER, fading, to_db
from kalmannet_ofdm.channels import Random
from kalmannet_ofdm.channels.recordings import Recording
from kalmannet_ofdm.evaluation.forecast import forecast_recording
from kalmannet_ofdm.evaluation.forecast_plot import plot_forecast
from kalmannet_ofdm.evaluation.plots import new_figure
from kalmannet_ofdm.io.channels import read_recording
from kalmannet_ofdm.prediction import (
    Analysis,
    Fading,
    LearnedPredictor,
    Predictor,
    RateSelector,
    pilots,
    sample_channel,
)
from kalmannet_ofdm.training.config import load_config


def values():
    counts, lines = zip(*map(reference.misses, reference.ALL))
    missed = [f"- {line}" for some in lines for line in some]
    verdict = f"{sum(counts)} values are compared; {len(missed)} checks are out of tolerance."
    publish("results/prediction", "values", "\n".join([verdict, *missed]))


def design():
    figure, (left, right) = new_figure(1, 2, (5.6, 3.8))
    steps = torch.arange(9)
    for (flatness, style), (snr_db, colour) in itertools.product(
        ((1, "-"), (0.2, "--")), ((6, "C0"), (18, "C3"))
    ):
        analysis = Analysis(
            fading("C2", 4, snr_db, flatness=flatness, inputs=4), 1.0, pilots.superimposed(4, 4)
        )
        label = f"{'flat' if flatness == 1 else 'Jakes-like'} Doppler, {snr_db} dB"
        left.plot(
            steps * DOPPLER, [analysis.nmse_db(s) for s in steps.tolist()], style, color=colour, label=label
        )
    left.axhline(-10, color="grey", linewidth=0.8)
    left.set(xlabel="Horizon (wavelengths)", ylabel="NMSE (dB)", title="Four users on four tones")

    counts, curves = [1, 2, 4, 5, 6, 8], {}
    for inputs in counts:
        model = fading("C2", 4, 10, inputs=inputs)
        designs = {
            "static superimposed": pilots.superimposed(4, inputs),
            "cyclic dedicated": pilots.dedicated(4, inputs, cyclic=True),
            "cyclic superimposed": pilots.superimposed(4, inputs, cyclic=True),
        }
        designs["by gradient, from the last"] = pilots.optimise_pilots(
            model, 1.0, designs["cyclic superimposed"], 2
        )
        for label, sent in designs.items():
            curves.setdefault(label, []).append(float(Analysis(model, 1.0, sent).nmse_db(2)))
    for label, curve in curves.items():
        right.plot(counts, curve, "o-", markersize=4, label=label)
    right.set(xlabel="Users on four tones", ylabel="NMSE two steps ahead (dB)", title="Pilot designs, 10 dB")
    for axes in (left, right):
        axes.legend(frameon=False, fontsize=8)
    publish_figure(figure, "prediction-design")
    body = [[label, *(db(x, 2) for x in curve)] for label, curve in curves.items()]
    publish("results/prediction", "pilots", table(["NMSE in dB, by users", *counts], body))


def adaptation():
    selector = RateSelector(cached("code curves", lambda: kn.calibrate_code(32 * 12 * 6)))
    links = [
        link_adaptation.draw_link(fading("1-tap", snr_db=snr, flatness=0.5), 2, 128_000) for snr in (12, 18)
    ]

    def few(link, **how):
        link = link_adaptation.Link(*(x[:16_000] for x in link[:3]), link.split)
        return link_adaptation.coded(link, selector, 4, 96, **how)

    cases = {
        "uncoded, target BER 1e-3": lambda link: link_adaptation.uncoded(link, 1e-3),
        "— trusting the forecast": lambda link: link_adaptation.uncoded(link, 1e-3, trusting=True),
        "coded over 32 blocks, target 1e-2": lambda link: link_adaptation.coded(link, selector, 32, 12),
        "— sampling the SNRs": lambda link: link_adaptation.coded(link, selector, 32, 12, draws=100),
        "— trusting the forecast ": lambda link: link_adaptation.coded(link, selector, 32, 12, trusting=True),
        "coded over 4 blocks, target 1e-2": few,
        "— sampling the SNRs ": lambda link: few(link, draws=200),
        "— trusting the forecast  ": lambda link: few(link, trusting=True),
    }
    body = [
        [label.strip(), *(f"{rate(e)} / {r:.2f}" for e, r in map(run, links))] for label, run in cases.items()
    ]
    publish("results/prediction", "adaptation", table(["error rate / bits a symbol", "12 dB", "18 dB"], body))


def winner_series(speed, length, split, count):
    config, random = load_config("predictor"), Random(speed, split=split)
    channel = config.channel.replace(speed_kmh=speed).sample(config.grid(length), count, random)
    return [Recording("winner", x[None]) for x in channel + 0.1 * random.complex_normal(*channel.shape)]


def winner():
    """The tuned fit gets the order and stride that do best on validation draws."""

    def errors(series, steps, model=None, **fit):
        trials = [forecast_recording(x, steps, model, **fit).figures for x in series]
        return [
            statistics.mean(t[key] for t in trials)
            for key in ("hold_nmse_db", "nmse_db", "nmse_predicted_db")
        ]

    def row(speed, steps):
        validation, test = winner_series(speed, 600, "validation", 6), winner_series(speed, 600, "test", 24)
        fits = [
            {"order": order, **stride} for order in (2, 4, 8) for stride in ({}, {"stride": 1}, {"stride": 3})
        ]
        fit = min(fits, key=lambda fit: errors(validation, steps, **fit)[1])
        found = [errors(test, steps), errors(test, steps, **fit)]
        found += [errors(test, steps, model) for model in (LearnedPredictor(steps), "learned")]
        print(f"tuned at {speed} km/h, {steps} steps: {fit}")
        return [f"{speed} km/h, {steps} steps", db(found[0][0]), *(f"{db(x[1])} ({db(x[2])})" for x in found)]

    body = [
        cached(("winner forecast", *case), lambda case=case: row(*case))
        for case in ((15, 8), (50, 2), (50, 5))
    ]
    header = ["NMSE in dB (claimed)", "hold", "`predict`", "`predict`, tuned", "untrained", "learned"]
    publish("results/prediction", "winner", table(header, body))


def recordings():
    body, gains = [], []
    for file in recording_split()["test"]:
        recording = read_recording(file)
        trials = [forecast_recording(recording, 5, model) for model in (None, LearnedPredictor(5), "learned")]
        refitted = forecast_recording(recording, 5, segment=128)
        # Only the steps that the others forecast count.
        error = (
            (refitted.forecast - refitted.truth)[:, -trials[0].figures["num_steps"] :].abs().square().nansum()
        )
        holding = (
            (refitted.held - refitted.truth)[:, -trials[0].figures["num_steps"] :].abs().square().nansum()
        )
        gains.append([trial.figures["gain_db"] for trial in trials])
        gains[-1].insert(1, float(to_db(holding / error)))
        body.append(
            [recording.name[:-4], db(trials[0].figures["hold_nmse_db"]), *(db(x, 2) for x in gains[-1])]
        )
        if recording.name.startswith("los_a_L4"):
            publish_figure(plot_forecast(trials[0]), "forecast")
    body.append(["median", "", *(db(statistics.median(x), 2) for x in zip(*gains))])
    header = ["gain over holding, dB", "hold NMSE", "`predict`", "`--segment 128`", "untrained", "learned"]
    publish("results/prediction", "recordings", table(header, body))


def short():
    def stretches(logs, length):
        return [
            log._replace(channel=log.channel[..., t : t + length, :], times=log.times[t : t + length])
            for log in logs
            for t in range(0, len(log.times) - length + 1, length)
        ]

    still = [read_recording(data_folder("csi_static") / "sample_0x5_64_3000.dat")]
    moving, body = [read_recording(file) for file in recording_split()["test"]], []
    for length in (64, 200):
        for label, logs in (
            ("a still room", stretches(still, length)),
            ("the robot", stretches(moving, length)),
            ("WINNER II, 15 km/h", winner_series(15, length, "test", 24)),
        ):
            trials = [forecast_recording(log, 5).figures for log in logs]
            gains = np.array([t["gain_db"] for t in trials])
            misses = np.array([abs(t["nmse_predicted_db"] - t["nmse_db"]) for t in trials])
            lost = f"{(gains < 0).sum()} of {len(gains)}"
            spread = (
                f"{db(np.median(gains))} / {db(gains.min())}",
                f"{db(np.median(misses))} / {db(misses.max())}",
            )
            body.append([f"{label}, {length} steps", spread[0], lost, spread[1]])
    header = ["log", "gain, median / worst", "logs that lose", "claim's miss, median / worst"]
    publish("results/prediction", "short", table(header, body))


def stations():
    sites, tones, length, steps = ((25, 0.01), (15, 0.03), (5, 0.02)), 24, 1600, 4
    model = Fading.stack([fading("C2", tones, snr, nu, 0.5, spacing=60e3) for snr, nu in sites])
    random, body = Random(0, split="test"), []
    channel, noise = sample_channel(model, 4, length, random), random.complex_normal(4, length, tones)
    for label, design in (("superimposed", pilots.superimposed), ("dedicated", pilots.dedicated)):
        sent = design(4, len(sites)).repeat(1, 1, tones // 4)
        received = Recording("sites", ((sent * channel).sum(dim=2) + noise)[:, None, None])
        truth = channel.transpose(1, 2)[:, None]
        fits = [
            forecast_recording(received, steps, pilots=sent, channel=truth, order=k).figures["inputs"]
            for k in (2, 4)
        ]
        rows = {
            "the true model, by `Analysis`": Analysis(model, 1.0, sent, 1e-6)
            .nmse_db(steps, by_input=True)
            .tolist(),
            "`predict`": [row["nmse_db"] for row in fits[0]],
            "`predict --order 4`": [row["nmse_db"] for row in fits[1]],
            "hold": [row["hold_nmse_db"] for row in fits[0]],
        }
        body += [[label, name, *map(db, row)] for name, row in rows.items()]
    header = ["pilots", "NMSE in dB", *(f"SNR {snr} dB, `doppler` {nu}" for snr, nu in sites)]
    publish("results/prediction", "stations", table(header, body))


def cpu_time(run, *arguments, **options):
    start = time.process_time()
    run(*arguments, **options)
    return time.process_time() - start


def wide():
    random, body = Random(0, split="test"), []
    channel = sample_channel(fading("C2", 256, 25, 0.01, 0.5, spacing=312.5e3), 1, 2000, random)[:, :, 0]
    log = Recording("wide", (channel + random.complex_normal(*channel.shape))[:, None, None], coherent=False)
    for label, options in (
        ("`predict`", {}),
        ("`--segment 128`", {"segment": 128}),
        ("`--predictor learned`", {"model": "learned"}),
    ):
        body.append([label, f"{cpu_time(forecast_recording, log, 5, **options):.0f}"])
    publish("results/prediction", "wide", table(["2000 packets of 256 tones", "CPU seconds"], body))


@torch.no_grad()
def speed():
    y, body = torch.randn(1, 2000, 8, dtype=torch.complex128), []

    def stream(predictor):
        state = predictor.start()
        for sample in y.unbind(1):
            state = predictor.step(sample, state)[1]

    for label, run in (("a whole series", lambda predictor: predictor(y)), ("step by step", stream)):
        predictors = [Predictor(fading(tones=8), 2, frozen=frozen) for frozen in (False, True)]
        full, frozen = (min(cpu_time(run, p) for _ in range(5)) / 2000 * 1e6 for p in predictors)
        body.append([label, f"{full:.0f}", f"{frozen:.1f}", f"{full / frozen:.0f}×"])
    publish(
        "results/prediction", "speed", table(["µs a step", "full recursion", "frozen gains", "ratio"], body)
    )


if __name__ == "__main__":
    run_sections(values, design, adaptation, winner, recordings, short, stations, wide, speed)
