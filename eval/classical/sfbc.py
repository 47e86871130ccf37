"""Alamouti's code over neighbouring tones against that over symbols, for docs/results/classical.md."""

import kalmannet_ofdm as kn
from eval.common import cached, db, publish, table
from kalmannet_ofdm.evaluation.benchmark import snr_at

GRID = {"subcarriers": "-36:-1, 1:36", "num_ofdm_symbols": 14, "prefix_s": 5.2e-6, "modulation": "16qam"}
# Both have 96 cells of pilots.
PILOTS = {"sfbc": dict.fromkeys((0, 4, 7, 11), 24), "alamouti": dict.fromkeys((0, 2, 4, 6), 12)}
CHANNELS = (("EPA", 5), ("ETU", 300), ("EVA", 900))
RECEIVERS, SNR_DB, FRAMES, TARGET = ["kalman", "ep", "perfect"], "16:3:25", 300, 1e-2


def needed(code, profile, doppler_hz):
    scenario = kn.Scenario(
        grid={**GRID, "space_time_code": code, "pilots": PILOTS[code]},
        channel={"model": "jakes", "profile": profile, "doppler_hz": doppler_hz},
    )
    rows = kn.benchmark(scenario, RECEIVERS, SNR_DB, FRAMES)["rows"]
    return [snr_at([row for row in rows if row["receiver"] == name], TARGET, "ber") for name in RECEIVERS]


def main():
    body = [
        [f"{profile}, {hz} Hz", f"`{code}`", *map(db, cached(case, lambda case=case: needed(*case)))]
        for profile, hz in CHANNELS
        for code in PILOTS
        for case in [(code, profile, hz)]
    ]
    publish(
        "results/classical",
        "sfbc",
        table(["SNR in dB for a BER of 1e-2", "code", *(f"`{n}`" for n in RECEIVERS)], body),
    )


if __name__ == "__main__":
    main()
