"""A continuous OFDM signal through rays, evaluated from its formula at a receiver's own sample times."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np


class OnAir(NamedTuple):
    samples: np.ndarray  # [rx, sample]
    sent: np.ndarray  # [frame, tx, symbol, tone]
    starts: np.ndarray  # the sample at which each frame's first ray begins


def on_air(
    grid,
    frames,
    rate,
    *,
    snr_db=25,
    lead=0.4,
    offset=0.0,
    ppm=0.0,
    mirrored=False,
    rays=((0, 1),),
    doppler=0.0,
    pilots=None,
    prefixes_s=None,
    seed=0,
):
    """The recording opens `lead` frames before frame 0, with noise alone until then.

    `offset` and `doppler` are in spacings, and `rays` are (delay in prefixes, amplitude).
    """
    rng, spacing = np.random.default_rng(seed), grid.subcarrier_spacing_hz
    pilots = grid.pilot_grid().numpy()[None] if pilots is None else pilots
    shape = (frames, *pilots.shape[1:])
    data = np.exp(0.25j * np.pi * (2 * rng.integers(4, size=shape) + 1)) / shape[1] ** 0.5
    sent = pilots[np.arange(frames) % len(pilots)] + data * grid.data_mask().numpy()
    prefixes = np.resize(prefixes_s or grid.prefix_duration, frames * shape[2])
    ends = np.cumsum(prefixes + 1 / spacing)
    duration, true_rate = ends[-1] / frames, rate * (1 + ppm * 1e-6)
    times = np.arange(int((frames + lead + 0.1) * duration * true_rate)) / true_rate - lead * duration
    cells, frequencies = sent.swapaxes(0, 1).reshape(shape[1], -1, shape[3]), grid.frequencies().numpy()
    samples = np.zeros((grid.num_rx, len(times)), complex)
    for delay, amplitude in rays:
        t = times - delay * grid.prefix_duration
        edges = np.searchsorted(t, np.r_[0, ends])
        waves = np.zeros((shape[1], len(t)), complex)
        for s, (first, last) in enumerate(pairwise(edges)):
            waves[:, first:last] = cells[:, s] @ np.exp(
                2j * np.pi * np.outer(frequencies, t[first:last] - ends[s])
            )
        gains = amplitude * np.exp(2j * np.pi * rng.random((grid.num_rx, shape[1])))
        samples += gains @ waves * np.exp(2j * np.pi * doppler * spacing * rng.uniform(-1, 1) * times)
    samples *= np.exp(2j * np.pi * offset * spacing * times) / (rate / spacing) ** 0.5
    noise = rng.normal(size=(*samples.shape, 2)) @ [1, 1j] * (10 ** (-snr_db / 10) / 2) ** 0.5
    samples = (samples + noise).conj() if mirrored else samples + noise
    return OnAir(samples, sent, (lead + np.arange(frames)) * duration * true_rate)
