"""Continuous signals: smoothers beside their analytic errors, and streams beside whole frames."""

import numpy as np
import torch
from scipy.linalg import toeplitz

import kalmannet_ofdm as kn
from eval.common import cached, db, publish, rate, run_sections, table

ALPHA, BLOCKS, FRAMES, SIGNALS, SNR_DB = 0.98, 6, 8, 4000, (0, 10, 20)
TONES, PILOTS, TAPS = 16, 4, 4
NAMES = ("filter", "block MMSE", "smoother with memory", "lag 2")
# The pilots of each symbol, the Doppler over the symbol rate, the modulation and the SNR.
LINKS = {
    "slow": ([8, 0, 0, 0], 0.003, "16qam", 15),
    "fast": ([8, 0, 0, 0], 0.03, "16qam", 20),
    "sparse": ([8] + [0] * 11, 0.01, "qpsk", 12),
}


def scenario(blocks):
    grid = {"num_tones": TONES, "num_ofdm_symbols": blocks, "pilots": PILOTS}
    channel = {"model": "gauss-markov", "num_taps": TAPS, "decay": 0, "alpha": ALPHA}
    return kn.Scenario(grid=grid, channel=channel)


def analytic(snr_db):
    """The evenly spaced pilots observe each tap alone, so a dense posterior of one tap gives the NMSE."""

    def errors(count):
        prior = toeplitz(ALPHA ** np.arange(count))
        return np.linalg.inv(
            np.linalg.inv(prior) + PILOTS / TAPS * 10 ** (snr_db / 10) * np.eye(count)
        ).diagonal()

    long = errors(BLOCKS * FRAMES)
    return [
        float(10 * np.log10(x)) for x in (long[-1], errors(BLOCKS).mean(), long[-BLOCKS:].mean(), long[-3])
    ]


@torch.no_grad()
def simulated(snr_db, signals):
    """The NMSE on the last frames, from the pilots alone."""
    signal, receiver = (
        scenario(BLOCKS * FRAMES).simulate(signals, snr_db),
        kn.load_receiver("kalman", scenario(BLOCKS)),
    )
    noise = 10 ** (-snr_db / 10)
    pilots = scenario(BLOCKS * FRAMES).grid.pilot_grid()
    # The long frame's pilots do not repeat, so turn them into those of the short one.
    own = receiver.grid.pilot_grid().repeat(1, FRAMES, 1)
    y = signal.y * torch.where(pilots != 0, own * pilots.conj(), 1).to(signal.y)
    frames, state, remembered = y.split(BLOCKS, dim=2), None, []
    continuous = kn.receivers.ContinuousReceiver(receiver)
    for frame in frames:
        found, state = continuous(frame, noise, state)
        remembered.append(found)
    runs = [
        streamed(receiver, y, noise, 0),
        [receiver(f, noise) for f in frames],
        remembered,
        streamed(receiver, y, noise, 2),
    ]
    channels = [torch.cat([part.channel for part in run], dim=3) for run in runs]
    settled = slice(2 * BLOCKS, BLOCKS * (FRAMES - 1))
    return [
        float(10 * (h[..., settled, :] - signal.channel[..., settled, :]).abs().square().mean().log10())
        for h in channels
    ]


def streamed(receiver, y, noise, lag):
    stream, state, parts = kn.receivers.StreamingReceiver(receiver, lag=lag), None, []
    for block in y.split(1, dim=2):
        found, state = stream(block, noise, state)
        parts.append(found)
    return parts + stream.finish(state)


def memory():
    rows = []
    for snr_db in SNR_DB:
        found, wanted = (
            cached(("memory", snr_db, SIGNALS), lambda s=snr_db: simulated(s, SIGNALS)),
            analytic(snr_db),
        )
        rows.append([f"{snr_db} dB", *(f"{db(a, 2)} ({db(b, 2)})" for a, b in zip(found, wanted))])
        if np.abs(np.subtract(found, wanted)).max() > 0.1:
            raise SystemExit(f"at {snr_db} dB, {found} is over 0.1 dB from the analytic {wanted}")
    publish("results/classical", "memory", table(["SNR", *NAMES], rows))


@torch.no_grad()
def unknown_link(name, signals=64):
    """For each way to receive, the NMSE of the first frame, and the NMSE and BER of the next four."""
    pilots, doppler, modulation, snr_db = LINKS[name]
    grid = {"num_tones": 32, "num_rx": 2, "pilots": pilots, "pilot_symbols": [1], "modulation": modulation}
    channel = {"model": "jakes", "num_taps": 4, "doppler": doppler}
    signal = kn.Scenario(grid={**grid, "num_ofdm_symbols": 60}, channel=channel).simulate(signals, snr_db)
    ep, auto = (kn.load_receiver(x, kn.Grid(**grid, num_ofdm_symbols=12)) for x in ("ep", "auto"))
    runs = {
        "`ep`, lag 2": streamed(ep, signal.y, 10 ** (-snr_db / 10), 2),
        "`auto`, lag 0": streamed(auto, signal.y, None, 0),
        "`auto`, lag 2": streamed(auto, signal.y, None, 2),
        "`auto`, each frame alone": [auto(frame) for frame in signal.y.split(12, dim=2)],
    }
    scores = {}
    for label, parts in runs.items():
        error = (torch.cat([part.channel for part in parts], dim=3) - signal.channel).abs().square()
        wrong = (torch.cat([part.llr for part in parts], dim=1) > 0) != signal.bits.bool()
        first, later = (float(10 * x.mean().log10()) for x in error.split([12, 48], dim=3))
        scores[label] = [first, later, float(wrong[:, wrong.shape[1] // 5 :].float().mean())]
    return scores


def streams():
    found = [cached(("streams", name), lambda name=name: unknown_link(name)) for name in LINKS]
    rows = [
        [
            label,
            *(f"{db(later)} ({db(first)}), {rate(ber)}" for first, later, ber in (x[label] for x in found)),
        ]
        for label in found[0]
    ]
    publish("results/classical", "streams", table(["", *LINKS], rows))


if __name__ == "__main__":
    run_sections(memory, streams)
