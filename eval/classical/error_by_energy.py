"""What counting the channel's error by each symbol's energy gains, after the decoder."""

from eval.common import db, measure, needed_snr, publish, run_sections, table

LINKS = {
    "`winner`, 16-QAM": ("winner", {}, (6, 9, 12, 15)),
    "`siso`, 16-QAM": ("siso", {}, (10, 13, 16, 19)),
}
RECEIVERS, FRAMES, TARGET = ("kalman", "ep"), 400, 0.1


def gains():
    names, lines = [f"{name}{option}" for name in RECEIVERS for option in ("", ":error_by_energy=true")], []
    for label, (scenario, changes, snrs) in LINKS.items():
        rows = measure(scenario, names, snrs, FRAMES, {**changes, "coding.rate": "1/2"})
        lines.append([label, *(db(needed_snr(rows, name, TARGET, "bler"), 2) for name in names)])
    header = [title for name in RECEIVERS for title in (f"`{name}`", "with the option")]
    publish(
        "results/classical", "error-by-energy", table(["SNR in dB for 10 % block errors", *header], lines)
    )


if __name__ == "__main__":
    run_sections(gains)
