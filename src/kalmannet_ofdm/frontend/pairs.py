"""What pairs of nearby pilots tell: the frame's start, the whole carrier offset and the clock.

Two nearby cells see almost the same channel, so y[b]·y[a]* has the phase of p[b]·p[a]*, plus a
turn that all pairs at that distance share. No channel estimate is needed.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.frontend.waveform import Waveform

FALSE_ALARM = 1e-5
_NUM_LAGS = 8
Lag = tuple[int, int]  # symbols, tones


class Match(NamedTuple):
    symbol: int  # the place of the first symbol within the pilots' cycle
    shift: int  # the tone at which the grid's lowest lies
    strength: float  # ranks matches
    is_significant: bool


class Drift(NamedTuple):
    clock: float | None  # the share by which symbols are longer than they were cut; None if it does not show
    carrier: float  # in spacings


def _phases(x: np.ndarray) -> np.ndarray:
    """Dropping magnitudes keeps fades, strong tones and bursts from outvoting the rest."""
    return (x / np.maximum(np.abs(x), 1e-30)).astype(np.complex64)


def _products(x: np.ndarray, lag: Lag) -> np.ndarray:
    """x[t + Δt, k + Δk]·x[t, k]* over the last two axes, and zero where the partner is outside."""
    (symbols, tones), products = lag, np.zeros_like(x)
    length, low, high = max(x.shape[-2] - symbols, 0), max(-tones, 0), x.shape[-1] - max(tones, 0)
    partners = x[..., symbols:, low + tones : high + tones]
    products[..., :length, low:high] = partners * x[..., :length, low:high].conj()
    return products


def _threshold(terms: int, hypotheses: int) -> float:
    """What a sum of `terms` unit exponentials rarely reaches under any of `hypotheses`."""
    return float(gammainccinv(terms, FALSE_ALARM / hypotheses))


def _folded(cells: np.ndarray, length: int) -> np.ndarray:
    """[..., symbol, tone] summed over its cycles of `length` symbols."""
    padding = [(0, 0)] * (cells.ndim - 2) + [(0, -cells.shape[-2] % length), (0, 0)]
    return np.pad(cells, padding).reshape(*cells.shape[:-2], -1, length, cells.shape[-1]).sum(axis=-3)


def _stands_out(terms: np.ndarray, hypotheses: int) -> bool:
    """Whether the planes of `terms` [plane, symbol, tone] add up by more than chance.

    They must have been folded: other pilots than ours add up from cycle to cycle too.
    """
    chance = (np.abs(terms) ** 2).sum(axis=(1, 2))
    score = (np.abs(terms.sum(axis=(1, 2))) ** 2 / np.maximum(chance, 1e-9)).sum()
    return bool(score > _threshold(len(terms), hypotheses))


class PilotPairs:
    """The distances at which a waveform's pilots have many near neighbours, and tests built on them.

    Tones are counted without gaps here, from the waveform's lowest to its highest.
    """

    def __init__(self, waveform: Waveform):
        self.waveform = waveform
        self.cycle = self._unrolled(waveform.pilots)  # [tx, symbol, tone]
        length, width = self.cycle.shape[1:]
        mask = np.tile(self.cycle[0] != 0, (2, 1))[: 2 * waveform.num_symbols]
        power = np.abs(fft.rfft2(mask, (len(mask), 2 * width))) ** 2
        counts = fft.irfft2(power, (len(mask), 2 * width))[: waveform.num_symbols + 1].round()
        symbols, tones = np.meshgrid(np.arange(len(counts)), np.r_[:width, -width:0], indexing="ij")
        # The share of a pair's correlation that a fairly quick and dispersive channel leaves.
        coherence = 1 / (1 + (symbols / 6) ** 2 + (tones * waveform.prefixes.mean()) ** 2)
        merit = counts * coherence**2 * ((symbols > 0) | (tones > 0))
        self.clock_lag = 1 + int(merit[1:, 0].argmax())
        # A whole cycle later, any pilots repeat, and so does any steady carrier.
        merit[::length, 0] = 0
        best = np.argsort(-merit, axis=None, kind="stable")[:_NUM_LAGS]
        self.lags = [(int(symbols.flat[i]), int(tones.flat[i])) for i in best if merit.flat[i] > 0]
        if len(self.lags) < 2:
            raise InputError("the grid has too few pilots to synchronise on")
        repeated = np.concatenate([self.cycle, self.cycle], axis=1)
        self.references = [_products(repeated, lag)[:, :length] for lag in self.lags]

    def _unrolled(self, frames: np.ndarray) -> np.ndarray:
        """The phases of [frame, antenna, symbol, tone] as [antenna, symbol, tone without gaps]."""
        tones = self.waveform.tones - self.waveform.tones[0]
        cells = np.zeros((frames.shape[1], len(frames) * frames.shape[2], tones[-1] + 1), np.complex64)
        cells[..., tones] = _phases(frames).swapaxes(0, 1).reshape(len(cells), -1, len(tones))
        return cells

    def search(self, spectra: np.ndarray, *, trials: int) -> Match:
        """Find the pilots in `spectra` [rx, symbol, tone], which is wider than the grid.

        `trials` is how many such searches compete, which the test of significance allows for.
        """
        (length, width), total = self.cycle.shape[1:], spectra.shape[-1]
        cells = _phases(spectra)
        folds = [_folded(_products(cells, lag).sum(axis=0), length) for lag in self.lags]
        strength = np.zeros((length, total - width + 1))
        for fold, reference in zip(folds, self.references):
            sums = fft.ifft2(fft.fft2(fold) * fft.fft2(reference, fold.shape).conj())[
                ..., : total - width + 1
            ]
            strength += (np.abs(sums) ** 2).sum(axis=0) / max(np.count_nonzero(reference), 1)
        row, shift = map(int, np.unravel_index(strength.argmax(), strength.shape))

        aligned = (np.roll(fold, -row, axis=0)[:, shift : shift + width] for fold in folds)
        terms = np.concatenate([fold * reference.conj() for fold, reference in zip(aligned, self.references)])
        is_significant = _stands_out(terms, trials * strength.size)
        return Match(-row % length, shift, float(strength[row, shift]), is_significant)

    def _derotated(self, y: np.ndarray, first: int) -> np.ndarray:
        """The channel's phase at the pilots, [rx, tx, symbol, tone]."""
        return self._unrolled(y)[:, None] * self._unrolled(self.waveform.pilots_of(first, len(y))).conj()

    def present(self, y: np.ndarray, first: int) -> slice:
        """The frames of `y` [frame, rx, symbol, tone], from the first that holds the pilots to the last."""
        channel = self._derotated(y, first)
        products = np.concatenate([_products(channel, lag) for lag in self.lags], axis=1)
        if not _stands_out(_folded(products.sum(axis=0), self.cycle.shape[1]), 1):
            return slice(0, 0)
        by_frame = products.reshape(*products.shape[:2], len(y), -1)  # [rx, lag and tx, frame, cell]
        terms, pairs = by_frame.sum(axis=(0, 3)), np.count_nonzero(by_frame, axis=(0, 3))
        typical = terms.sum(axis=1) / np.maximum(pairs.sum(axis=1), 1)
        deviations = (typical.conj() @ terms).real / np.sqrt(np.abs(typical) ** 2 @ pairs / 2 + 1e-9)
        found = np.flatnonzero(deviations > min(0.4 * deviations.max(), 4 + 0.1 * deviations.max()))
        return slice(int(found[0]), int(found[-1]) + 1)

    def drift(self, y: np.ndarray, first: int, limit: float, offset: float) -> Drift:
        """The clock's error within ±`limit`, and the carrier's offset, of which `offset` is a rough value.

        From each symbol to the next, a clock error ε turns tone k by −2π·k·ε·(1 + prefix).
        """
        products = _products(self._derotated(y, first), (self.clock_lag, 0))
        by_tone = products.sum(axis=(0, 1, 2))
        size = 64 * fft.next_fast_len(len(by_tone))
        interval = self.clock_lag * self.waveform.period
        errors = -fft.fftfreq(size) / interval
        power = np.abs(fft.fft(by_tone, size)) ** 2
        peak = int(np.where(np.abs(errors) <= limit + abs(errors[1]), power, 0).argmax())
        count = max(int(np.count_nonzero(products)), 1)
        before, at, after = power[[peak - 1, peak, (peak + 1) % size]]
        if at < _threshold(1, 1) * count or before + after >= 2 * at:
            return Drift(None, offset)
        refined = errors[peak] + errors[1] * (before - after) / (2 * (before + after - 2 * at))
        # A short, noisy block is believed only in part. The peak's curvature gives the variance.
        variance = errors[1] ** 2 * max(count - at / count, 0) / (2 * at - before - after)
        error = float(np.clip(refined, -limit, limit) / (1 + variance / (limit / 2) ** 2))
        # Pilots are the finer measure of the carrier, unless fading decorrelates them.
        if at > (count / 2) ** 2:
            tones = self.waveform.tones[0] + np.arange(len(by_tone))
            rest = by_tone @ np.exp(2j * np.pi * interval * (tones * error - offset))
            offset += float(np.angle(rest)) / (2 * np.pi * interval)
        return Drift(error, offset)
