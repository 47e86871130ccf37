"""Check every cell of reference_tables.py, and write docs/classical-results.md's tables."""

import torch
from common import cached, db, find, measure, publish, rate, run_sections, table
from reference_tables import AR1, CASES, ONE_USER, misses

import kalmannet_ofdm as kn


def check(title):
    case = CASES[title]
    names = list(dict.fromkeys(cell[0] for cell in case.cells))
    snrs = sorted({cell[1] for cell in case.cells})
    rows = measure(case.scenario, names, snrs, case.frames, case.changes)
    text = {}
    for cell in case.cells:
        row = find(rows, *cell[:2])
        text[cell[:2]] = rate(row["ber"]) + ("" if cell[3] is None else f" / {db(row[case.nmse_key])}")
        if misses(cell, row, case.nmse_key):
            text[cell[:2]] += f" **(reference {cell[2]} / {db(cell[3])})**"
    body = [[f"`{name}`", *(text[name, snr] for snr in snrs)] for name in names]
    return table([f"{title}, {case.frames} frames", *(f"{snr} dB" for snr in snrs)], body)


def single_user():
    publish(
        "classical-results",
        "single-user",
        "\n\n".join(map(check, ["siso", "alamouti-slow", "alamouti-fast"])),
    )


def multi_user():
    publish("classical-results", "multi-user", "\n\n".join(map(check, list(CASES)[3:])))


@torch.no_grad()
def lost_share(name, snr_db, changes=None, frames=128):
    """Frames whose error energy over the last 16 symbols exceeds a quarter of the channel's."""

    def compute():
        scenario = kn.Scenario.load("ofdma-mimo", {**ONE_USER, **(changes or {})})
        receiver, used, lost = kn.load_receiver(name, scenario), scenario.grid.used_mask(), []
        for seed in range(frames // 64):
            drawn = scenario.simulate(64, snr_db, seed)
            true = drawn.channel[..., -16:, used]
            error = receiver(drawn.y, drawn.noise_var).channel[..., -16:, used] - true
            lost.append(error.flatten(1).norm(dim=1) > 0.5 * true.flatten(1).norm(dim=1))
        return float(torch.cat(lost).float().mean())

    return cached(("lost", name, snr_db, changes, frames), compute)


def lost_frames():
    accepted = {f"factor-graph:{AR1}": ["≥ 95", "≥ 80", "1 to 20"], "factor-graph": ["≤ 7", "≤ 1", "≤ 1"]}
    body = [
        [f"`{name}`", *(f"{lost_share(name, snr):.0%} ({bound})" for snr, bound in zip((10, 15, 20), bounds))]
        for name, bounds in accepted.items()
    ]
    publish(
        "classical-results",
        "lost-frames",
        table(["frames lost of 128 (accepted %)", "10 dB", "15 dB", "20 dB"], body),
    )


if __name__ == "__main__":
    run_sections(single_user, multi_user, lost_frames)
