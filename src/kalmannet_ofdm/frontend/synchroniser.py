"""Raw samples of a CP-OFDM signal, continuous or in bursts, to frames on its grid.

The prefix's correlation gives the symbol timing and the fraction of the carrier offset (van de Beek, Sandell
and Börjesson 1997). Products of nearby pilots, in which the channel cancels, give the frame, the rest of the
offset, the mirror and the clock, and the timing too where the prefix is faint. The search runs over 256
symbols, and then over shorter windows; in real audio it starts from the fullest band. Each stretch of about
128 symbols is measured, and then resampled and transformed. Where the prefix is free of echoes it is averaged
with the symbol's tail: m such samples of N leave 1 − m/2N of the noise. The DC offset is the mean of about
2048 symbols, where that is more than the signal's own.
"""

import os
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.frontend.conditioning import fullest_band, without_dc
from kalmannet_ofdm.frontend.resampling import Tuning
from kalmannet_ofdm.frontend.search import Search
from kalmannet_ofdm.frontend.tracking import Run
from kalmannet_ofdm.frontend.waveform import Waveform
from kalmannet_ofdm.io.files import PathLike
from kalmannet_ofdm.io.samples import Samples, array_samples, open_samples
from kalmannet_ofdm.phy.grid import Grid

_MAX_OVERSAMPLING = 1000
_MAX_NAMED = 20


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
    frequency = offset_hz / rate_hz
    if samples.is_real:
        frequency = abs(frequency) or fullest_band(samples, waveform.span / nominal)
    samples = without_dc(samples, waveform, nominal, frequency * nominal)
    search = Search(samples, waveform, Tuning(0.0, nominal, frequency), combine_prefix=combine_prefix)
    count, end, breaks, doubtful = 0, 0.0, [], []
    for run in search.runs(0.0, samples.length):
        if count and not run.follows and abs(run.start - end) > 1:
            breaks.append(end / rate_hz)
        doubtful += (count + np.flatnonzero(run.doubtful)).tolist()
        count, end = count + len(run.y), run.end
        yield _described(run, rate_hz)
    if not count:
        raise InputError(_nothing_found(search, waveform, nominal, frequency * rate_hz))
    if breaks:
        warnings.warn(
            f"the signal was lost {len(breaks)} times, first after {breaks[0]:.4g} s: between bursts, in a "
            "fade or by dropped samples. The frames do not follow one another there, as `start` shows",
            stacklevel=2,
        )
    if doubtful:
        named = ", ".join(map(str, doubtful[:_MAX_NAMED])) + ", …" * (len(doubtful) > _MAX_NAMED)
        warnings.warn(
            f"{len(doubtful)} of the {count} frames fit the pilots poorly, being weak, disturbed or cut "
            f"short; counted from 0, they are {named}",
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
    if samples.is_real and rate_hz < 2 * lowest:
        raise InputError(
            f"{samples.path}: holds real samples, which at {rate_hz:g} Hz cannot carry a grid that is "
            f"{lowest:g} Hz wide; if they are I and Q in turn, they must be complex or [sample, 2]"
        )
    if not abs(offset_hz) <= rate_hz / 2:
        raise InputError(f"the offset must lie within ±{rate_hz / 2:g} Hz, got {offset_hz:g}")
    if samples.length < int(waveform.duration * nominal):
        raise InputError(
            f"the recording has {samples.length} samples, "
            f"and one frame takes {waveform.duration * nominal:.0f}"
        )
    return rate_hz


def _described(run: Run, rate_hz: float) -> Synchronised:
    (waveform, tuning, frame), count = run.lock, len(run.y)
    starts = torch.from_numpy(tuning.position + waveform.starts(frame, count)[:-1] * tuning.symbol_length)
    return Synchronised(
        torch.from_numpy((run.y * tuning.symbol_length**0.5).astype(np.complex64, order="C")),
        torch.from_numpy(waveform.pilots_of(frame, count)),
        starts,
        torch.full_like(starts, (-1 if tuning.mirrored else 1) * tuning.frequency * rate_hz),
        torch.full_like(starts, 1e6 * (tuning.symbol_length * waveform.spacing_hz / rate_hz - 1)),
        torch.full((count,), bool(tuning.mirrored)),
    )


def _nothing_found(search: Search, waveform: Waveform, nominal: float, offset_hz: float) -> str:
    symbols = f"symbols of {nominal:.6g} + {(waveform.period - 1) * nominal:.6g} samples"
    offset = f"give the carrier's offset if it is more than half the signal's width from {offset_hz:.6g} Hz"
    if search.has_pilots:
        return (
            f"found the grid's pilots, but no whole frame with a cyclic prefix on {symbols}; check prefix_s. "
            "A signal with silence or nothing between its symbols cannot be synchronised"
        )
    if search.has_prefix:
        return (
            "found OFDM symbols of the grid's length, but not its pilots; check their values and places, "
            f"and {offset}"
        )
    return (
        f"found no OFDM signal with a cyclic prefix on {symbols}; check the sample rate and format, "
        f"subcarrier_spacing_hz and prefix_s, and {offset}"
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
    carrier_hz: float | None = None,
) -> Synchronised:
    """Find the frames of `grid` in raw samples, and remove the offsets of DC, carrier and clock.

    The clock may be 200 ppm off, the carrier half the signal's width, and the spectrum mirrored.
    Frames that do not hold their pilots are left out, and a warning names those that hold them poorly.

    Args:
        samples: complex [sample] or [rx, sample], real audio [sample], or a file of any of those.
        sample_rate: in Hz; by default the file's own.
        pilots: [frame, tx, symbol, tone], one cycle or more, where they change from frame to frame.
            Their places may change too. A frame with none, such as an uplink's, is passed over.
        prefixes_s: each symbol's prefix, repeating, where they differ. The longer prefix of LTE and NR
            is found without this.
        offset_hz: roughly where the signal lies in the recording.
        combine_prefix: average the prefix's echo-free samples with the symbol's tail, for less noise.
        carrier_hz: the frequency that an NR transmitter turned each symbol for (TS 38.211, section 5.4).
    """
    if isinstance(samples, str | os.PathLike):
        recording = open_samples(samples, sample_rate=sample_rate, allow_real=True)
    else:
        array = samples.numpy(force=True) if isinstance(samples, Tensor) else np.asarray(samples)
        recording = array_samples(array, sample_rate)
    blocks = synchronised_blocks(
        recording,
        Waveform(grid, pilots, prefixes_s, carrier_hz),
        offset_hz=offset_hz,
        combine_prefix=combine_prefix,
    )
    return Synchronised(*map(torch.cat, zip(*blocks)))
