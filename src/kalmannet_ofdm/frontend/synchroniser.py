"""Raw samples of a continuous CP-OFDM signal to frames on its grid."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.frontend.acquisition import Lock, acquire
from kalmannet_ofdm.frontend.pairs import PilotPairs
from kalmannet_ofdm.frontend.resampling import Tuning
from kalmannet_ofdm.frontend.tracking import BLOCK_SYMBOLS, Block, Tracker
from kalmannet_ofdm.frontend.waveform import Waveform
from kalmannet_ofdm.io.files import PathLike
from kalmannet_ofdm.io.samples import Samples, array_samples, open_samples
from kalmannet_ofdm.phy.grid import Grid

_MAX_OVERSAMPLING = 1000


class Synchronised(NamedTuple):
    """Frames as a receiver takes them, with the channel's mean delay and mean Doppler near zero."""

    y: Tensor  # complex64 [frame, rx, symbol, tone], scaled as by a unitary FFT at the recording's rate
    pilots: Tensor  # complex64 [frame, tx, symbol, tone]
    start: Tensor  # the sample of the recording at which each frame begins, float64 [frame]
    carrier_offset_hz: Tensor  # where the grid's zero frequency lies in the recording, [frame]
    clock_ppm: Tensor  # how much faster than stated the recording was sampled, [frame]
    mirrored: Tensor  # the spectrum was mirrored, and has been turned back; bool [frame]


def synchronised_blocks(
    samples: Samples,
    waveform: Waveform,
    *,
    offset_hz: float = 0.0,
    combine_prefix: bool = True,
) -> Iterator[Synchronised]:
    """`synchronise`, a few frames at a time, in memory that does not grow with the recording."""
    rate_hz = _checked_rate(samples, waveform, offset_hz)
    nominal = rate_hz / waveform.spacing_hz
    pairs, frame_length = PilotPairs(waveform), waveform.duration * nominal
    window = max(2 * BLOCK_SYMBOLS, 2 * waveform.num_symbols)
    position, has_prefix, breaks = 0.0, False, []
    end: float | None = None  # of the last frame so far
    while (
        left := int((samples.length - position) / (waveform.period * nominal))
    ) >= waveform.num_symbols - 1:
        symbols = max(min(window, left), 1)
        found = acquire(samples, pairs, Tuning(position, nominal, offset_hz / rate_hz), symbols)
        has_prefix |= found.has_prefix
        searched = symbols * waveform.period * nominal
        if found.lock is not None:
            # The signal may have begun late in the stretch before, too late to be found there.
            lock = _first_frame_from(found.lock, max(end or 0.0, position - searched), waveform)
            for block in Tracker(samples, pairs, lock, combine_prefix=combine_prefix).blocks(
                position + searched
            ):
                frames = _described(block, waveform, rate_hz)
                if end is not None and abs(block.lock.tuning.position - end) > 1:
                    breaks.append(end / rate_hz)
                end = block.lock.tuning.after(len(block.y) * waveform.duration).position
                yield frames
        position = max(position + max(searched, frame_length) / 2, end or 0.0)
    if end is None:
        raise InputError(_nothing_found(waveform, nominal, has_prefix))
    if breaks:
        warnings.warn(
            f"the signal was lost {len(breaks)} times, first after {breaks[0]:.4g} s, by a fade or by "
            "dropped samples; frames are missing there, as `start` shows",
            stacklevel=2,
        )


def _checked_rate(samples: Samples, waveform: Waveform, offset_hz: float) -> float:
    rate_hz = samples.sample_rate
    if rate_hz is None:
        raise InputError(f"{samples.path}: does not state its sample rate; give it with --sample-rate")
    nominal = rate_hz / waveform.spacing_hz
    lowest = (waveform.span - 1) * waveform.spacing_hz
    if not lowest <= rate_hz * (1 + 1e-9) <= _MAX_OVERSAMPLING * lowest:
        raise InputError(
            f"the grid is {lowest:g} Hz wide, so the sample rate must be 1 to {_MAX_OVERSAMPLING} times "
            f"that, got {rate_hz:g} Hz; are the rate and subcarrier_spacing_hz right?"
        )
    if not abs(offset_hz) <= rate_hz / 2:
        raise InputError(f"the offset must lie within ±{rate_hz / 2:g} Hz, got {offset_hz:g}")
    if samples.length < int(waveform.duration * nominal):
        raise InputError(
            f"the recording has {samples.length} samples, "
            f"and one frame takes {waveform.duration * nominal:.0f}"
        )
    return rate_hz


def _first_frame_from(lock: Lock, position: float, waveform: Waveform) -> Lock:
    """A frame counts as whole if only the first half of its first prefix is missing."""
    time = (position - lock.tuning.position) / lock.tuning.symbol_length - waveform.prefixes[0] / 2
    frames = math.ceil(time / waveform.duration)
    return Lock(lock.tuning.after(frames * waveform.duration), lock.frame + frames)


def _described(block: Block, waveform: Waveform, rate_hz: float) -> Synchronised:
    tuning, count = block.lock.tuning, len(block.y)
    starts = tuning.position + torch.arange(count).double() * waveform.duration * tuning.symbol_length
    return Synchronised(
        torch.from_numpy((block.y * tuning.symbol_length**0.5).astype(np.complex64, order="C")),
        torch.from_numpy(waveform.pilots_of(block.lock.frame, count)),
        starts,
        torch.full_like(starts, (-1 if tuning.mirrored else 1) * tuning.frequency * rate_hz),
        torch.full_like(starts, 1e6 * (tuning.symbol_length * waveform.spacing_hz / rate_hz - 1)),
        torch.full((count,), bool(tuning.mirrored)),
    )


def _nothing_found(waveform: Waveform, nominal: float, has_prefix: bool) -> str:
    if has_prefix:
        return (
            "found OFDM symbols of the grid's length, but not its pilots; check their values and places, and "
            "give the carrier's offset if it is more than half the signal's width"
        )
    return (
        f"found no OFDM signal with symbols of {nominal:.6g} + {(waveform.period - 1) * nominal:.6g} "
        "samples; check the sample rate and format, subcarrier_spacing_hz, prefix_s and the carrier's offset"
    )


def synchronise(
    samples: np.ndarray | Tensor | PathLike,
    grid: Grid,
    sample_rate: float | None = None,
    *,
    pilots: Tensor | None = None,
    prefixes_s: Sequence[float] | None = None,
    offset_hz: float = 0.0,
    combine_prefix: bool = True,
) -> Synchronised:
    """Find the frames of `grid` in raw samples, and remove the offsets of carrier and clock.

    The clock may be 200 ppm off, the carrier half the signal's width, and the spectrum mirrored.

    Args:
        samples: complex [sample] or [rx, sample], or a file of any kind that `wifi.read_iq` opens.
        sample_rate: in Hz; by default the file's own.
        pilots: [frame, tx, symbol, tone], one cycle or more, where they change from frame to frame.
        prefixes_s: each symbol's prefix, repeating, where they differ as in LTE and NR.
        offset_hz: roughly where the signal lies in the recording.
        combine_prefix: average the prefix's echo-free samples with the symbol's tail, for less noise.
    """
    if isinstance(samples, str | os.PathLike):
        recording = open_samples(samples, sample_rate=sample_rate)
    else:
        array = samples.numpy(force=True) if isinstance(samples, Tensor) else np.asarray(samples)
        recording = array_samples(array, sample_rate)
    blocks = synchronised_blocks(
        recording,
        Waveform(grid, pilots, prefixes_s),
        offset_hz=offset_hz,
        combine_prefix=combine_prefix,
    )
    return Synchronised(*map(torch.cat, zip(*blocks)))
