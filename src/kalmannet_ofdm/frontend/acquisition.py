"""Finding a signal in a stretch of a recording, with nothing known but its waveform."""

from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len
from scipy.ndimage import uniform_filter1d

from kalmannet_ofdm.frontend.pairs import PilotPairs
from kalmannet_ofdm.frontend.prefix import demodulate
from kalmannet_ofdm.frontend.resampling import Tuning, baseband
from kalmannet_ofdm.io.samples import Samples

MAX_CLOCK_ERROR = 250e-6
_CLEAR_PREFIX = 16.0


class Lock(NamedTuple):
    tuning: Tuning  # at the start of a frame
    frame: int  # that frame's place in the pilots' cycle


class Acquisition(NamedTuple):
    lock: Lock | None
    has_prefix: bool  # symbols of the right length are there, whatever their pilots


class _Symbols(NamedTuple):
    strength: float  # of the prefix's correlation: about 1 for noise
    tuning: Tuning  # at the start of a symbol, with the carrier right up to whole spacings


def acquire(samples: Samples, pairs: PilotPairs, start: Tuning, num_symbols: int) -> Acquisition:
    """Search `num_symbols` from `start` on, and half the signal's width either side of its carrier."""
    waveform = pairs.waveform
    reach = int(np.abs(waveform.tones).max()) + waveform.span // 2 + 2
    size = next_fast_len(int(2.2 * reach) + 8)
    count = int((num_symbols + 2) * waveform.period * size * (1 + MAX_CLOCK_ERROR)) + size

    # A clock error moves the prefix's copy, which must stay within a fraction of a sample.
    steps = int(MAX_CLOCK_ERROR * waveform.span / 0.5 + 0.5)
    candidates = []
    for error in np.arange(-steps, steps + 1) * MAX_CLOCK_ERROR / (steps + 0.5):
        tuning = start._replace(symbol_length=start.symbol_length * (1 + error))
        x = baseband(samples, tuning, size, count, 2 * reach)
        limit = MAX_CLOCK_ERROR / (2 * steps + 1)
        candidates.append(_find_symbols(x, tuning, size, waveform.period, num_symbols, limit))
    strength, tuning = max(candidates, key=lambda found: found.strength)

    x = baseband(samples, tuning, size, count, 2 * reach)
    prefix = waveform.period - 1
    bodies = (prefix + waveform.period * np.arange(num_symbols)) * size
    spectra = demodulate(x, bodies, np.arange(-reach, reach + 1), -int(prefix * size / 2), np.ones(size))
    matches = [pairs.search(view, trials=2) for view in (spectra, spectra[..., ::-1].conj())]
    # Real pilots in a symmetric pattern fit both ways; then the recording is taken as it is.
    mirrored = matches[1].strength > 1.2 * matches[0].strength
    match = matches[mirrored]
    if not match.is_significant:
        return Acquisition(None, strength > _CLEAR_PREFIX)

    whole = (match.shift - reach - waveform.tones[0]) / tuning.symbol_length
    tuning = tuning._replace(frequency=whole + (-1 if mirrored else 1) * tuning.frequency, mirrored=mirrored)
    frame, symbol = divmod(match.symbol, waveform.num_symbols)
    # Where prefixes differ, the search saw their average.
    uneven = float(np.mean(waveform.bodies - waveform.period * np.arange(waveform.num_symbols))) - prefix
    return Acquisition(Lock(tuning.after(-symbol * waveform.period - uneven), frame), True)


def _find_symbols(
    x: np.ndarray, tuning: Tuning, size: int, period: float, num_symbols: int, limit: float
) -> _Symbols:
    """Sum the prefix's correlation along every line of start and clock error within ±`limit`."""
    products = (x[:, :-size].conj() * x[:, size:]).sum(axis=0)
    length = max(round((period - 1) * size), 1)
    sums = uniform_filter1d(products - products.mean(), length, origin=-(length // 2))
    resolution = max(length // 16, 1)
    starts = np.arange(0, period * size, resolution)
    lines = period * size * np.arange(num_symbols)
    steps = int(np.ceil(limit * lines[-1] / (2 * resolution)))
    errors = sorted(np.linspace(-limit, limit, 2 * steps + 1) if steps else [0.0], key=abs)
    totals = np.array(
        [sums[(starts[:, None] + lines * (1 + e) + 0.5).astype(int)].sum(axis=1) for e in errors]
    )
    line, start = np.unravel_index(np.abs(totals).argmax(), totals.shape)
    chance = num_symbols * np.mean(np.abs(sums) ** 2)
    found = tuning.after(float(starts[start]) / size)._replace(
        symbol_length=tuning.symbol_length * (1 + errors[line]),
        frequency=tuning.frequency + np.angle(totals[line, start]) / (2 * np.pi * tuning.symbol_length),
    )
    return _Symbols(float(np.abs(totals[line, start]) ** 2 / max(chance, 1e-300)), found)
