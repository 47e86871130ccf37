"""Why a recording gave no packet: a stretch of it is tried again under other assumptions."""

import contextlib
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy.signal import resample_poly

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.binary_samples import RAW_FORMATS
from kalmannet_ofdm.io.iq import CHANNEL_WIDTHS, Capture
from kalmannet_ofdm.io.samples import Samples, open_samples
from kalmannet_ofdm.wifi.decoder import decode

_STRETCH, _SEARCHED, _LEAD = 1 << 16, 1 << 23, 2000
_SHORTEST_PACKET = 480
_USUAL_RATES = (20e6, 25e6, 30.72e6, 40e6, 50e6, 56e6, 61.44e6, 80e6, 100e6)


def likely_cause(capture: Capture) -> str:
    """One sentence, with the option that mends it where a trial has found one."""
    samples = capture.samples
    if samples.length * capture.ratio < _SHORTEST_PACKET:
        return f"its {samples.length} samples are fewer than the shortest packet has"
    stretch = _first_burst(samples, capture.antenna)
    if not stretch.any():
        return "the recording starts with nothing but zeros"
    if found := list(decode(_resampled(stretch, capture.ratio), "ls")):
        snr_db = np.median([packet.snr_db for packet in found])
        return (
            f"there are packets, but at an SNR of {snr_db:.0f} dB they are too weak, distorted or cut short"
        )
    for cause, trial, ratio in _trials(capture, stretch):
        if any(
            packet.crc_ok or packet.is_ht
            for packet in decode(_resampled(trial, ratio), "ls", include_ht=True)
        ):
            return cause
    return (
        f"read as {samples.kind} at {capture.sample_rate / 1e6:g} Msample/s, it has no preamble of a "
        f"{capture.target_rate / 1e6:g} MHz OFDM channel. Check --format and --sample-rate, and that the "
        "channel lies within 600 kHz of the centre; 802.11b is not OFDM"
    )


def _first_burst(samples: Samples, antenna: int) -> np.ndarray:
    piece = samples.read(0, _SEARCHED)[antenna]
    levels = abs(piece[: len(piece) // 64 * 64]).reshape(-1, 64).mean(axis=1, dtype=float)
    start = max(0, 64 * int(np.argmax(levels >= levels.max() / 2)) - _LEAD) if len(levels) else 0
    return piece[start : start + _STRETCH].astype(complex)


def _resampled(stretch: np.ndarray, ratio: Fraction) -> np.ndarray:
    return resample_poly(stretch, ratio.numerator, ratio.denominator)


def _trials(capture: Capture, stretch: np.ndarray) -> Iterator[tuple[str, np.ndarray, Fraction]]:
    samples, ratio = capture.samples, capture.ratio
    yield "I and Q are swapped, or the spectrum is mirrored; conjugate the samples", stretch.conj(), ratio
    for width in CHANNEL_WIDTHS:
        if samples.sample_rate and width < capture.target_rate:
            cause = f"the channel is {width / 1e6:g} MHz wide; give --bandwidth {width / 1e6:g}"
            yield cause, stretch, ratio * Fraction(width / capture.target_rate).limit_denominator(100)
    for rate in _USUAL_RATES:
        if rate != capture.sample_rate:
            cause = f"the sample rate is another; for a 20 MHz channel give --sample-rate {rate / 1e6:g}e6"
            yield cause, stretch, Fraction(20e6 / rate).limit_denominator(1000)
    for format in RAW_FORMATS if samples.kind.startswith("raw") else ():
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            other = _first_burst(open_samples(samples.path, format), 0)
            if abs(other).max() < 1e30:
                yield f"the samples are not {samples.kind}; give --format {format}", other, ratio
