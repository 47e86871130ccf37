"""Channel prediction, for docs/prediction.md.

`recordings` needs KALMANNET_OFDM_DATA: a folder that holds csi_robot/. Run `speed` on a quiet machine.
"""

import itertools
import statistics

import link_adaptation
import prediction_values
import torch
from common import best_time, cached, db, publish, publish_figure, rate, recording_split, run_sections, table
from prediction_values import DOPPLER, fading

import kalmannet_ofdm as kn
from kalmannet_ofdm.channels import Random
from kalmannet_ofdm.channels.recordings import Recording
from kalmannet_ofdm.evaluation.forecast import forecast_recording
from kalmannet_ofdm.evaluation.forecast_plot import plot_forecast
from kalmannet_ofdm.evaluation.plots import new_figure
from kalmannet_ofdm.io.channels import read_recording
from kalmannet_ofdm.prediction import Analysis, LearnedPredictor, Predictor, RateSelector, pilots
from kalmannet_ofdm.training.config import load_config


def values():
    counts, lines = zip(*map(prediction_values.misses, prediction_values.ALL))
    missed = [f"- {line}" for some in lines for line in some]
    verdict = f"{sum(counts)} values are compared; {len(missed)} checks are out of tolerance."
    publish("prediction", "values", "\n".join([verdict, *missed]))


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
    publish("prediction", "pilots", table(["NMSE in dB, by users", *counts], body))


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
    publish("prediction", "adaptation", table(["error rate / bits a symbol", "12 dB", "18 dB"], body))


def winner():
    """The analytic fit gets the order, method and stride that do best on validation draws."""
    config = load_config("predictor")
    grid = config.grid(600)

    def gains(speed, steps, split, count, model=None, **fit):
        random = Random(speed, split=split)
        channel = config.channel.replace(speed_kmh=speed).sample(grid, count, random)
        noisy = channel + 0.1 * random.complex_normal(*channel.shape)
        trials = [
            forecast_recording(Recording("winner", x[None]), steps, model, **fit).figures for x in noisy
        ]
        return [
            statistics.mean(t[key] for t in trials)
            for key in ("hold_nmse_db", "nmse_db", "nmse_predicted_db")
        ]

    def row(speed, steps):
        fits = [
            {"order": order, "method": method, "stride": stride}
            for order, method, stride in itertools.product((4, 8), ("autocorrelation", "modified"), (1, 3))
        ]
        fit = min(fits, key=lambda fit: gains(speed, steps, "validation", 4, **fit)[1])
        found = [gains(speed, steps, "test", 24, **fit)]
        found += [gains(speed, steps, "test", 24, model) for model in (LearnedPredictor(steps), "learned")]
        return [f"{speed} km/h, {steps} steps", db(found[0][0]), *(f"{db(x[1])} ({db(x[2])})" for x in found)]

    body = [
        cached(("winner forecast", *case), lambda case=case: row(*case))
        for case in ((15, 8), (50, 2), (50, 5))
    ]
    header = ["NMSE in dB (claimed)", "hold", "fit on the first half", "sliding fit", "learned"]
    publish("prediction", "winner", table(header, body))


def recordings():
    body, gains = [], []
    for split, files in recording_split().items():
        for file in files:
            recording = read_recording(file)
            trials = [
                forecast_recording(recording, 5, model) for model in (None, LearnedPredictor(5), "learned")
            ]
            gains.append([trial.figures["gain_db"] for trial in trials])
            body.append(
                [
                    recording.name[:-4],
                    split,
                    db(trials[0].figures["hold_nmse_db"]),
                    *(db(x, 2) for x in gains[-1]),
                ]
            )
            if recording.name.startswith("los_a_L4"):
                publish_figure(plot_forecast(trials[0]), "forecast")
    for label, rows in (("all", gains), ("test", gains[-4:])):
        body.append(["median", label, "", *(db(statistics.median(x), 2) for x in zip(*rows))])
    header = ["gain over holding, dB", "split", "hold NMSE", "`predict`", "sliding fit", "learned"]
    publish("prediction", "recordings", table(header, body))


@torch.no_grad()
def speed():
    y, body = torch.randn(1, 2000, 8, dtype=torch.complex128), []

    def stream(predictor):
        state = predictor.start()
        for sample in y.unbind(1):
            state = predictor.step(sample, state)[1]

    for label, run in (("a whole series", lambda predictor: predictor(y)), ("step by step", stream)):
        predictors = [Predictor(fading(tones=8), 2, frozen=frozen) for frozen in (False, True)]
        full, frozen = (best_time(lambda p=p, run=run: run(p)) / 2000 * 1e6 for p in predictors)
        body.append([label, f"{full:.0f}", f"{frozen:.1f}", f"{full / frozen:.0f}×"])
    publish("prediction", "speed", table(["µs a step", "full recursion", "frozen gains", "ratio"], body))


if __name__ == "__main__":
    run_sections(values, design, adaptation, winner, recordings, speed)
