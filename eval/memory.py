"""Filter, smoother with memory and block MMSE on known symbols, beside their analytic errors."""

import numpy as np
import torch
from common import cached, db, publish, run_sections, table
from scipy.linalg import toeplitz

import kalmannet_ofdm as kn

ALPHA, BLOCKS, FRAMES, SIGNALS, SNR_DB = 0.98, 6, 8, 4000, (0, 10, 20)
TONES, PILOTS, TAPS = 16, 4, 4
NAMES = ("filter", "block MMSE", "smoother with memory", "lag 2")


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
    return parts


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
    publish("receivers", "memory", table(["SNR", *NAMES], rows))


if __name__ == "__main__":
    run_sections(memory)
