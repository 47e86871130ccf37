"""Tracking of doubly-selective channels, for docs/results/fast-fading.md. `scaling` is for speed.md."""

import time

import torch

import kalmannet_ofdm as kn
from eval.common import ROOT, cached, db, find, measure, publish, publish_figure, rate, run_sections, table
from kalmannet_ofdm.evaluation.plots import new_figure, plot_curves

FRAMES = 100
LOW, HIGH = [-1, 0, 1], [-2, 0, 2]
SLOW, FAST = {"size": 2, "doppler": 0.02}, {"size": 3, "doppler": 0.2}
FIVE = {"basis": "exponential", "size": 5, "doppler": 0.05}
A_MODES = {
    "IMM": None,
    "single B₅": [{**FIVE, "projected": True}],
    "fair B₅": [{**FIVE, "projected": [LOW, HIGH]}],
}
B_MODES = {
    "IMM": None,
    "fast only": [FAST],
    "slow only": [SLOW],
    "ICI-blind": [{**SLOW, "size": 1}, {**FAST, "size": 1}],
}
# An independent implementation's median MSE in dB; a list marks the looser tolerance of 1 dB.
A_REFERENCE = {
    (True, 0): (-22.7, -22.6, -22.3),
    (True, 10): (-31.5, -29.1, -30.6),
    (True, 20): (-41.1, [-31.9], -39.1),
    (True, 30): (-50.4, [-33.5], -48.0),
    (False, 20): (-41.0, [-31.8], -39.0),
}
# MSE with known symbols, MSE with decisions, and BER with decisions, at 10, 20 and 30 dB.
B_REFERENCE = {
    "IMM": ((-24.9, -33.9, -42.6), (-22.8, -32.7, [-39.9]), (2.8e-2, 3.0e-3, 7.1e-4)),
    "fast only": ((-23.9, -32.6, -41.3), (-22.1, -31.4, [-36.4]), (2.8e-2, 3.2e-3, 1.0e-3)),
    "slow only": ((-6.5, -9.5, -14.7), (-2.1, -4.2, -5.9), (0.23, 0.14, 0.098)),
    "ICI-blind": ((-14.4, -14.8, -14.7), (-13.9, -14.6, -14.5), (4.5e-2, 2.0e-2, 1.8e-2)),
}


def snr_of(ebn0_db):
    return ebn0_db + 3.0103


@torch.no_grad()
def follow(preset, ebn0_db, modes=None, known=False, name="imm", double=False, frames=FRAMES):
    """Median MSE over frames, BER, frames lost, the mean mode probabilities and the switch delay."""
    scenario = kn.Scenario.load(preset)
    options = {"modes": modes} if modes else {}
    receiver = kn.load_receiver(
        "genie" if known else name, scenario, dtype=torch.float64 if double else torch.float32, **options
    )
    drawn = scenario.simulate(frames, snr_of(ebn0_db))
    found = receiver.track(drawn.y, drawn.noise_var, *[drawn.truth] * known)
    error = (found.taps - drawn.taps.gains[:, :, 0]).abs().square()[:, 0].mean(dim=(2, 3))
    wrong = ((found.llr > 0) != drawn.bits).float()
    last = found.mode_probability[..., -1]
    return {
        "mse_db": float(
            10 * (error[:, 0] if preset == "basis-switch" else error.sum(dim=1)).median().log10()
        ),
        "ber": float(wrong.mean()),
        "lost": float((wrong[:, -20 * wrong.shape[1] // 198 :].mean(dim=1) > 0.2).float().mean()),
        "second_mode": last.mean(dim=0).tolist(),
        "delay": float(((last[:, 100:] > 0.5).cumsum(dim=1) == 0).sum(dim=1).median()),
    }


def run(*arguments, **options):
    return cached(("follow", arguments, options), lambda: follow(*arguments, **options))


def mse_cell(found, reference):
    value, tolerance = (reference[0], 1.0) if isinstance(reference, list) else (reference, 0.5)
    return db(found["mse_db"]) + (f" **({db(value)})**" if abs(found["mse_db"] - value) > tolerance else "")


def ber_cell(ber, reference):
    return rate(ber) + (f" **({rate(reference)})**" if abs(ber / reference - 1) > 0.2 else "")


def locking(found):
    second = torch.tensor(found["second_mode"])
    return f"{1 - second[10:100].mean():.2f}, {second[110:].mean():.2f}; {found['delay']:.0f}"


def experiment_a():
    body = []
    for (known, ebn0), references in A_REFERENCE.items():
        found = [run("basis-switch", ebn0, modes, known) for modes in A_MODES.values()]
        label = (
            f"known, {ebn0} dB" if known else f"decided, {ebn0} dB ({max(f['lost'] for f in found):.0%} lost)"
        )
        body.append([label, *map(mse_cell, found, references), locking(found[0])])
    publish(
        "results/fast-fading",
        "experiment-a",
        table(["symbols, Eb/N0", *A_MODES, "P(true mode) in each half; delay"], body),
    )


def experiment_b():
    levels, body, rows = (10, 20, 30), [], []
    for label, modes in B_MODES.items():
        known, decided = ([run("doubly-selective", e, modes, k) for e in levels] for k in (True, False))
        wanted = B_REFERENCE[label]
        cells = [
            map(mse_cell, known, wanted[0]),
            map(mse_cell, decided, wanted[1]),
            map(ber_cell, [f["ber"] for f in decided], wanted[2]),
        ]
        body.append([label, *(" / ".join(cell) for cell in cells)])
        rows += [{"receiver": label, "snr_db": e, **f} for e, f in zip(levels, decided)]
    for label, whole, wanted in (
        ("true taps", True, (2.2e-2, 2.2e-3, 4.0e-4)),
        ("true mean of each symbol", False, (3.7e-2, 1.7e-2, 1.5e-2)),
    ):
        bers = [cached(("oracle", e, whole), lambda e=e, whole=whole: oracle_ber(e, whole)) for e in levels]
        body.append([label, "", "", " / ".join(map(ber_cell, bers, wanted))])
        rows += [{"receiver": label, "snr_db": e, "ber": ber} for e, ber in zip(levels, bers)]
    publish(
        "results/fast-fading",
        "experiment-b",
        table(["at Eb/N0 = 10 / 20 / 30 dB", "MSE, known symbols", "MSE, decisions", "BER, decisions"], body),
    )

    figure, (mse, ber, modes) = new_figure(1, 3, (4.4, 3.5))
    plot_curves(mse, rows, "mse_db")
    plot_curves(ber, rows, "ber")
    mse.set(xlabel="Eb/N0 (dB)", ylabel="Median tap MSE (dB)")
    ber.set(xlabel="Eb/N0 (dB)")
    for row in rows[:3]:
        modes.plot(row["second_mode"], label=f"{row['snr_db']} dB: {locking(row)}; {row['lost']:.0%} lost")
    modes.set(xlabel="Symbol", ylabel="Mean probability of the fast mode")
    modes.legend(frameon=False, fontsize=7, loc="center right")
    publish_figure(figure, "fast-fading")


@torch.no_grad()
def oracle_ber(ebn0_db, whole):
    scenario = kn.Scenario.load("doubly-selective")
    drawn = scenario.simulate(FRAMES, snr_of(ebn0_db))
    llr = kn.load_receiver("perfect", scenario)(
        drawn.y, drawn.noise_var, truth=drawn.truth if whole else drawn.truth._replace(taps=None)
    ).llr
    return float(((llr > 0) != drawn.bits).float().mean())


def extensions():
    trained = kn.train("imm", ROOT / "runs" / "imm")
    variants = {
        "as above": {},
        "double precision": {"double": True},
        "trained transitions and process noise": {"name": str(trained.relative_to(ROOT))},
    }
    body = []
    for label, options in variants.items():
        found = [run("doubly-selective", e, None, False, **options) for e in (20, 30)]
        body.append([label, *(f"{db(f['mse_db'])} / {rate(f['ber'])}" for f in found)])
    publish("results/fast-fading", "extensions", table(["MSE in dB / BER", "20 dB", "30 dB"], body))


def doppler_bank():
    dopplers = (0.004, 0.015, 0.05)
    names = {
        "bank of all three": "imm",
        **{f"ν = {d} alone": f"imm:modes=[{{basis: block, doppler: {d}}}]" for d in dopplers},
    }
    grid = {"num_ofdm_symbols": 40, "modulation": "qpsk", "pilots": {0: 64, "default": 4}}
    # The Jakes channel counts its Doppler against the symbol rate, prefix included.
    runs = [
        measure(
            "siso",
            names,
            [15],
            200,
            {"grid": grid, "channel": {"model": "jakes", "num_taps": 4, "doppler": 1.25 * d}},
        )
        for d in dopplers
    ]
    body = [
        [label, *(f"{db(r['nmse_db'])} / {rate(r['ber'])}" for r in (find(rows, label, 15) for rows in runs))]
        for label in names
    ]
    publish(
        "results/fast-fading", "bank", table(["NMSE in dB / BER", *(f"true ν = {d}" for d in dopplers)], body)
    )


@torch.no_grad()
def scaling():
    torch.set_num_threads(1)
    body = []
    for tones, symbols in ((64, 10), (64, 100), (256, 10), (1024, 10)):
        pilots = {0: tones, 1: tones, "default": tones // 8}
        scenario = kn.Scenario.load(
            "doubly-selective",
            {"grid": {"num_tones": tones, "num_ofdm_symbols": symbols + 2, "pilots": pilots}},
        )
        receiver, drawn = kn.load_receiver("imm", scenario), scenario.simulate(8, 23)
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            receiver(drawn.y, drawn.noise_var)
            seconds.append(time.perf_counter() - start)
        body.append([tones, symbols, f"{min(seconds) / 8 * 1e3:.0f}"])
    publish("results/speed", "imm", table(["tones", "data symbols", "ms a frame"], body))


if __name__ == "__main__":
    run_sections(experiment_a, experiment_b, extensions, doppler_bank, scaling)
