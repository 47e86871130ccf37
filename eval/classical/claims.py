"""Re-measure the source papers' claims, for docs/results/claims.md."""

from eval.classical.reference_tables import AR1, CASES
from eval.common import db, find, measure, needed_snr, publish, publish_figure, rate, run_sections, table
from kalmannet_ofdm.evaluation.plots import new_figure, plot_curves

FRAMES = 256
SLOW_SNR, FAST_SNR = (9, 11, 13, 24), (6, 8, 10, 15)


def slow(curves):
    return sweep("alamouti-slow", "3/4", SLOW_SNR, curves)


def fast(curves):
    return sweep("alamouti-fast", "1/2", FAST_SNR, curves)


def sweep(scenario, code_rate, snrs, curves, frames=FRAMES):
    """`curves` maps a label to a receiver, or to a receiver and changes to the scenario."""
    rows = []
    for label, curve in curves.items():
        name, changes = (curve, {}) if isinstance(curve, str) else curve
        coding = {"coding.rate": code_rate} if code_rate else {}
        rows += [
            {**row, "receiver": label}
            for row in measure(scenario, [name], snrs, frames, {**coding, **changes})
        ]
    return rows


def show(name, title, rows, keys=("ber", "bler")):
    figure, panels = new_figure(1, len(keys), (5.2, 3.5))
    for axes, key in zip(panels, keys):
        plot_curves(axes, rows, key, title)
    publish_figure(figure, name)
    print(
        name,
        *(
            f"\n {r['receiver']:40} {r['snr_db']:4} " + " ".join(f"{r[k] or 0:.3g}" for k in keys)
            for r in rows
        ),
        flush=True,
    )


def pilots(*counts):
    return {"grid.pilots": list(counts)}


def against_em_mmse():
    first = pilots(16, 0, 0, 0, 0, 0)
    curves = {
        "em-forward (16,0,0,0,0,0)": ("em-forward", first),
        "em-mmse (16,0,0,0,0,0)": ("em-mmse", first),
        "em-forward (16,2,2,2,2,2)": ("em-forward", pilots(16, 2, 2, 2, 2, 2)),
        "em-mmse (26,0,0,0,0,0)": ("em-mmse", pilots(26, 0, 0, 0, 0, 0)),
    }
    show("claim-1", "Against em-mmse", slow(curves))


def iterations():
    show(
        "claim-2", "Iterations", slow({f"{n} iterations": f"em-forward:iterations={n}" for n in (0, 1, 2, 4)})
    )


def wrong_priors():
    curves = {
        "true prior": "em-forward",
        "α = 0": "em-forward:assume={alpha: 0}",
        "flat profile": "em-forward:assume={decay: 0}",
    }
    show("claim-3", "Wrong priors", slow(curves))


def fading_speed():
    curves = {
        f"{count} pilots, α = {alpha}": ("em-forward", {**pilots(16, *[count] * 5), "channel.alpha": alpha})
        for count, alphas in ((6, (0.985, 0.8, 0.3)), (10, (0.985, 0.8, 0.7, 0.3)))
        for alpha in alphas
    }
    show("claim-4", "Fading speed", slow(curves))


def smoothing_and_soft_symbols():
    curves = {
        f"{label}, {symbols}": f"{name}:iterations=2:symbols={symbols}"
        for label, name in (("smoother", "em"), ("filter", "em-forward"))
        for symbols in ("soft", "hard")
    }
    show("claim-5", "Smoothing and soft symbols", fast(curves))


def on_correlated(names, zetas):
    """Rows by label and transmit correlation ζ."""
    return {
        (label, zeta): sweep(
            "alamouti-fast",
            "1/2",
            (6, 7, 8, 9, 10, 15),
            {label: (name, {"channel.tx_correlation": zeta or None})},
            512,
        )
        for label, name in names.items()
        for zeta in zetas
    }


def cell(rows, label):
    return f"{db(needed_snr(rows, label, 0.1, 'bler'), 2)} / {rate(find(rows, label, 15)['ber'])}"


SCHEDULES = {"cyclic": "em:iterations=2", "forward-only": "em-forward:iterations=2"}


def transmit_correlation():
    names, zetas = {"perfect": "perfect", **SCHEDULES}, (0, 0.2, 0.8)
    found = on_correlated(names, zetas)
    figure, panels = new_figure(1, 3, (4.0, 3.4))
    for axes, label in zip(panels, names):
        rows = [{**row, "receiver": f"ζ = {zeta}"} for zeta in zetas for row in found[label, zeta]]
        plot_curves(axes, rows, "ber", label)
    publish_figure(figure, "claim-6")
    body = [[label, *(cell(found[label, zeta], label) for zeta in zetas)] for label in names]
    header = ["dB for 10 % block errors / BER at 15 dB", *(f"ζ = {zeta}" for zeta in zetas)]
    publish("results/claims", "correlation", table(header, body))


def schedules():
    found = on_correlated({**SCHEDULES, "helix": "em-helix:iterations=2"}, [0.8])
    show("claim-7", "Schedules, ζ = 0.8", [row for rows in found.values() for row in rows])
    body = [["helix", cell(found["helix", 0.8], "helix")]]
    publish("results/claims", "helix", table(["dB for 10 % block errors / BER at 15 dB", "ζ = 0.8"], body))


def decoding_in_the_loop():
    curves = {
        "em": "em",
        "em, turbo": "em:turbo=true",
        "ep": "ep",
        "ep, turbo": "ep:turbo=true",
        "perfect": "perfect",
    }
    show("claim-8", "Decoding in the loop", sweep("multi-access", "1/2", (12, 16, 20, 26), curves))


def turbo_gain():
    curves = {"ep": "ep", "ep, turbo": "ep:turbo=true", "perfect": "perfect"}
    rows = sweep("alamouti-fast", "1/2", (7, 8, 9, 10, 11), curves, 512)
    show("turbo", "alamouti-fast, rate 1/2", rows)
    body = [[label, db(needed_snr(rows, label, 0.1, "bler"), 2)] for label in ("ep", "ep, turbo")]
    publish("results/classical", "turbo", table(["receiver", "SNR for 10 % block errors (dB)"], body))


def multi_access():
    snrs, staggered = (10, 20, 30), {"grid.pilots": [[0, 4, 8, 12], [2, 6, 10, 14]]}
    groups = {
        "Equal rank 5": {name: f"{name}:rank=5" for name in ("em-ls", "em", "em-forward", "em-helix")},
        "Rank 7": {name: name for name in ("em", "em-forward", "em-helix", "em:iterations=30", "ep")},
        "Rank 7, staggered pilots": {
            name: (name, staggered) for name in ("em", "em-forward", "em-helix", "ep")
        },
        "Rank": {name: name for name in ("em:rank=5", "em", "em:rank=15", "ep:rank=4", "ep:rank=5", "ep")},
    }
    figure, panels = new_figure(2, 2, (5.2, 3.5))
    body, reference = [], CASES["multi-access"]
    # These stand in the reference tables, or in another group.
    elsewhere = {
        "Equal rank 5": ["em-ls"],
        "Rank 7": [cell[0] for cell in reference.cells],
        "Rank 7, staggered pilots": ["ep"],
        "Rank": ["em:rank=5", "em", "ep"],
    }
    for axes, (title, curves) in zip(panels, groups.items()):
        rows = sweep("multi-access", None, snrs, curves, reference.frames)
        plot_curves(axes, rows, "ber", title)
        body += [
            [title, f"`{name}`", *(rate(find(rows, name, snr)["ber"]) for snr in snrs)]
            for name in curves
            if name not in elsewhere[title]
        ]
    publish_figure(figure, "claim-multi-access")
    publish(
        "results/claims", "multi-access", table(["BER", "receiver", *(f"{snr} dB" for snr in snrs)], body)
    )


def one_pilot_symbol():
    curves = {"published AR(1)": f"factor-graph:{AR1}", "loaded AR(2)": "factor-graph", "perfect": "perfect"}
    rows = sweep("ofdma-mimo", None, (5, 10, 15, 20, 25), curves, 8)
    show("claim-one-pilot", "Five users, one pilot symbol in 256", rows, ("ber", "nmse_db"))


if __name__ == "__main__":
    run_sections(
        against_em_mmse,
        iterations,
        wrong_priors,
        fading_speed,
        smoothing_and_soft_symbols,
        transmit_correlation,
        schedules,
        decoding_in_the_loop,
        turbo_gain,
        multi_access,
        one_pilot_symbol,
    )
