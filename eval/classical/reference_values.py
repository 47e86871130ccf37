"""Check every cell of reference_tables.py, and write docs/results/classical.md's tables.

The exit status is 1 if any value is out of tolerance.
"""

from functools import partial

import torch

import kalmannet_ofdm as kn
from eval.classical.reference_tables import CASES, LOST, misses
from eval.common import cached, db, find, measure, publish, rate, run_sections, table
from kalmannet_ofdm.evaluation.monte_carlo import receive

FAILED = []


@torch.no_grad()
def by_user(name, snr_db, frames):
    """A row for ofdma-mimo, in which each user's share of a frame is one observation.

    A share is lost if its error energy over the last 16 symbols exceeds a quarter of the channel's.
    """
    scenario = kn.Scenario.load("ofdma-mimo")
    drawn = scenario.simulate(frames, snr_db)
    found = receive(kn.load_receiver(name, scenario), drawn)

    def nmse(symbols):
        error, power = (
            torch.cat([x[..., symbols, tones].flatten(1).norm(dim=1) for tones in scenario.grid.user_tones()])
            for x in (found.channel - drawn.channel, drawn.channel)
        )
        return (error / power).square()

    return {
        "receiver": name,
        "snr_db": snr_db,
        "ber": float(((found.llr > 0) != drawn.bits).float().mean()),
        "nmse_median_db": float(10 * nmse(slice(None)).median().log10()),
        "lost": float((nmse(slice(-16, None)) > 0.25).float().mean()),
    }


def rows_of(case, names, snrs):
    if case.scenario != "ofdma-mimo":
        return measure(case.scenario, names, snrs, case.frames, case.changes)
    points = [(name, snr, case.frames) for name in names for snr in snrs]
    return [cached(point, partial(by_user, *point)) for point in points]


def check(title):
    case = CASES[title]
    names = list(dict.fromkeys(cell[0] for cell in case.cells))
    snrs = sorted({cell[1] for cell in case.cells})
    rows = rows_of(case, names, snrs)
    text = {}
    for cell in case.cells:
        row = find(rows, *cell[:2])
        text[cell[:2]] = rate(row["ber"]) + ("" if cell[3] is None else f" / {db(row[case.nmse_key])}")
        if misses(cell, row, case):
            FAILED.append(f"{title}: {cell[0]} at {cell[1]} dB")
            text[cell[:2]] += f" **(reference {cell[2]} / {db(cell[3])})**"
    body = [[f"`{name}`", *(text[name, snr] for snr in snrs)] for name in names]
    return table([f"{title}, {case.frames} frames", *(f"{snr} dB" for snr in snrs)], body)


def single_user():
    publish(
        "results/classical",
        "single-user",
        "\n\n".join(map(check, ["siso", "alamouti-slow", "alamouti-fast"])),
    )


def multi_user():
    publish("results/classical", "multi-user", "\n\n".join(map(check, list(CASES)[3:])))


def lost_frames():
    def cell(name, snr, least, most):
        lost = rows_of(CASES["ofdma-mimo"], [name], [snr])[0]["lost"]
        text = f"{100 * lost:.1f} ({100 * least:.0f} to {100 * most:.0f})"
        if least <= lost <= most:
            return text
        FAILED.append(f"frames lost by {name} at {snr} dB")
        return f"**{text}**"

    body = [
        [f"`{name}`", *(cell(name, snr, *bounds) for snr, bounds in by_snr.items())]
        for name, by_snr in LOST.items()
    ]
    publish("results/classical", "lost-frames", table(["% lost (accepted)", "10 dB", "15 dB", "20 dB"], body))


if __name__ == "__main__":
    run_sections(single_user, multi_user, lost_frames)
    if FAILED:
        raise SystemExit("Out of tolerance: " + "; ".join(FAILED))
