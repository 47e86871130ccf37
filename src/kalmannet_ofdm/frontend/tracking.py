"""Following a signal block by block, so that its phase and timing never jump between frames."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kalmannet_ofdm.frontend.acquisition import MAX_CLOCK_ERROR, Lock
from kalmannet_ofdm.frontend.pairs import PilotPairs
from kalmannet_ofdm.frontend.prefix import PrefixProfile, demodulate, measure_prefix
from kalmannet_ofdm.frontend.resampling import Tuning, baseband
from kalmannet_ofdm.io.samples import Samples

BLOCK_SYMBOLS = 128
# The share of a block's timing error that the next removes. Fading moves the mean delay, and to
# follow that quickly would add to the Doppler of the outer tones.
_TIMING_GAIN = 0.1
_CLOCK_MEMORY = 4 * BLOCK_SYMBOLS
_PAD = 3  # useful symbols read before and after a block


class Block(NamedTuple):
    y: np.ndarray  # tone amplitudes, [frame, rx, symbol, tone]
    lock: Lock  # at its first frame


class Tracker:
    """Cuts frames from `lock` on. Each block is read twice: to measure it, and then corrected."""

    def __init__(self, samples: Samples, pairs: PilotPairs, lock: Lock, *, combine_prefix: bool):
        self.samples, self.pairs, self.waveform = samples, pairs, pairs.waveform
        self.tuning, self.frame = lock
        self.combine_prefix = combine_prefix
        self.symbols_seen = 0

    def blocks(self, patience: float) -> Iterator[Block]:
        """Ends with the recording, or at a block without the signal that lies past sample `patience`."""
        while count := self._next_count():
            y, profile = self._read(self.tuning, count)
            present = self.pairs.present(y, self.frame)
            if present.stop == 0:
                if self.symbols_seen or self.tuning.position > patience:
                    return
                self._advance(count)
                continue
            if present != slice(0, count):
                self._advance(present.start)
                y, profile = self._read(self.tuning, present.stop - present.start)
            yield self._corrected(y, profile)

    def _corrected(self, y: np.ndarray, profile: PrefixProfile) -> Block:
        """Steer by a first reading of a block, read it again, and move past it."""
        waveform, tuning = self.waveform, self.tuning
        symbols, duration = len(y) * waveform.num_symbols, len(y) * waveform.duration
        delay, is_first = profile.delay / waveform.size, self.symbols_seen == 0
        error, offset = self.pairs.drift(y, self.frame, 2 * MAX_CLOCK_ERROR, profile.offset)
        if error is None:
            error = 0.0 if is_first else _TIMING_GAIN * delay / duration
        stretch = error * symbols / (symbols + min(self.symbols_seen, _CLOCK_MEMORY))
        if is_first:
            tuning, delay = tuning.after(delay - stretch * duration / 2), 0.0
        trust = 1.0 if is_first else min(symbols / BLOCK_SYMBOLS, 1.0)
        tuning = tuning._replace(
            symbol_length=tuning.symbol_length * (1 + stretch),
            frequency=tuning.frequency + trust * offset / tuning.symbol_length,
        )
        slew = trust * _TIMING_GAIN * delay / duration
        self.tuning = tuning._replace(symbol_length=tuning.symbol_length * (1 + slew))
        block = Block(self._read(self.tuning, len(y))[0], Lock(self.tuning, self.frame))
        self._advance(len(y))
        self.tuning = self.tuning._replace(symbol_length=tuning.symbol_length)
        self.symbols_seen += symbols
        return block

    def _next_count(self) -> int:
        """Frames in the next block. The last takes in a remainder too short to measure."""
        waveform, usual = self.waveform, -(-BLOCK_SYMBOLS // self.waveform.num_symbols)
        # The FFT window starts inside the prefix, so a frame is whole a little before its end.
        left = (self.samples.length - self.tuning.position) / self.tuning.symbol_length
        whole = max(int((left + waveform.prefixes.min() / 2) / waveform.duration), 0)
        return whole if whole < 1.5 * usual else usual

    def _advance(self, frames: int) -> None:
        self.tuning = self.tuning.after(frames * self.waveform.duration)
        self.frame += frames

    def _bodies(self, count: int) -> np.ndarray:
        starts = _PAD + self.waveform.duration * np.arange(count)
        return (starts[:, None] + self.waveform.bodies).ravel() * self.waveform.size

    def _read(self, tuning: Tuning, count: int) -> tuple[np.ndarray, PrefixProfile]:
        waveform, size, bodies = self.waveform, self.waveform.size, self._bodies(count)
        x = baseband(
            self.samples, tuning.after(-_PAD), size, int(bodies[-1]) + _PAD * size, waveform.span + 2
        )
        profile = measure_prefix(x, bodies, size, waveform.prefixes.min() * size, combine=self.combine_prefix)
        y = demodulate(x, bodies, waveform.tones, profile.first, profile.weights)
        return y.reshape(len(y), count, waveform.num_symbols, -1).swapaxes(0, 1), profile
