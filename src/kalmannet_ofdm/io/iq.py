"""One antenna of an IQ recording, resampled piece by piece."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy.signal import resample_poly

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.files import PathLike
from kalmannet_ofdm.io.samples import Samples, open_samples

PIECE = 1 << 19
CHANNEL_WIDTHS = (20e6, 10e6, 5e6)
# An 802.11 signal fills 52 of its channel's 64 subcarriers.
_LEAST_RATE = 0.8


class Capture:
    """Iterating gives one antenna's samples in pieces, complex [sample], at `target_rate`.

    Attributes:
        sample_rate: that of the file.
    """

    def __init__(self, samples: Samples, target_rate: float, antenna: int = 0):
        self.samples, self.path, self.antenna = samples, samples.path, antenna
        self.sample_rate, self.target_rate = samples.sample_rate or target_rate, target_rate
        if not _LEAST_RATE * target_rate <= self.sample_rate <= 100 * target_rate:
            raise InputError(
                f"{self.path}: the sample rate must be {_LEAST_RATE * target_rate:g} to "
                f"{100 * target_rate:g} Hz for a channel of {target_rate / 1e6:g} MHz, "
                f"got {self.sample_rate:g}; give the true one with --sample-rate"
            )
        if not 0 <= antenna < samples.num_antennas:
            raise InputError(f"{self.path}: has {samples.num_antennas} antenna(s), counted from 0")
        self.ratio = Fraction(target_rate / self.sample_rate).limit_denominator(20_000)

    def __iter__(self) -> Iterator[np.ndarray]:
        up, down = self.ratio.numerator, self.ratio.denominator
        # Whole multiples of `down` keep every piece on the same output grid.
        size, margin = (-(-count // down) * down for count in (PIECE, 0 if up == down else 2000))
        for start in range(0, self.samples.length, size):
            piece = self.samples.read(start - margin, start + size + margin)[self.antenna]
            skipped = min(start, margin) * up // down
            yield resample_poly(piece, up, down)[skipped : skipped + size * up // down]


def read_iq(
    path: PathLike,
    format: str | None = None,
    sample_rate: float | None = None,
    target_rate: float = 20e6,
    *,
    antenna: int = 0,
) -> Capture:
    """Open a recording of an 802.11 channel.

    Args:
        path: WAV; SigMF; .npy; an .npz, .mat or HDF5 file with one array; a text table; or raw
            samples, I before Q. The content decides which.
        format: takes the file as raw int16, int8, uint8, complex64 or complex128, little-endian.
        sample_rate: in Hz; by default the file's own, else `target_rate`.
        target_rate: the channel's width in Hz: 20e6, or 802.11p's 10e6 or 5e6. Where the sample
            rate is too low for it, the widest of these that the rate can hold.
        antenna: which one, where the file has several.
    """
    samples = open_samples(path, format, sample_rate)
    if target_rate in CHANNEL_WIDTHS:
        widest = min(target_rate, (samples.sample_rate or target_rate) / _LEAST_RATE)
        target_rate = next((width for width in CHANNEL_WIDTHS if width <= widest), CHANNEL_WIDTHS[-1])
    return Capture(samples, target_rate, antenna)
