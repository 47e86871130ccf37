"""IQ recordings, read piece by piece and resampled on the way."""

import json
import re
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.signal import resample_poly

from kalmannet_ofdm.errors import InputError, needs_extra, unknown_name
from kalmannet_ofdm.io.arrays import open_arrays, unreadable
from kalmannet_ofdm.io.config import decode_text
from kalmannet_ofdm.io.files import PathLike, existing_file

PIECE = 1 << 19
MAX_TEXT_BYTES = 64 << 20
_RAW = {"int16": "<i2", "int8": "i1", "complex64": "<f4"}
_SUFFIXES = {
    **dict.fromkeys((".dat", ".sc16", ".cs16", ".ci16"), "int16"),
    **dict.fromkeys((".cs8", ".ci8"), "int8"),
    **dict.fromkeys((".cf32", ".fc32", ".cfile"), "complex64"),
}
_CONTAINERS = (b"PK\x03\x04", b"\x89HDF\r\n", b"MATLAB", b"\x80\x04\x95", b"\x80\x05\x95")


class _Source(NamedTuple):
    length: int
    read: Callable[[int, int], np.ndarray]  # start, stop
    sample_rate: float | None = None


class Capture:
    """Iterating gives the samples in pieces, complex, at `target_rate`.

    Attributes:
        sample_rate: that of the file.
    """

    def __init__(self, path: Path, source: _Source, sample_rate: float, target_rate: float):
        if not 0.8 * target_rate <= sample_rate <= 100 * target_rate:
            raise InputError(
                f"{path}: the sample rate must be {0.8 * target_rate:g} to {100 * target_rate:g} Hz, "
                f"got {sample_rate:g}"
            )
        self.path, self._source, self.sample_rate = path, source, sample_rate
        self.ratio = Fraction(target_rate / sample_rate).limit_denominator(20_000)

    def _read(self, start: int, stop: int) -> np.ndarray:
        with unreadable(self.path):
            piece = self._source.read(max(start, 0), min(stop, self._source.length))
        if not np.isfinite(piece).all():
            raise InputError(f"{self.path}: holds NaN or infinite samples; is its format right?")
        return piece

    def __iter__(self) -> Iterator[np.ndarray]:
        up, down = self.ratio.numerator, self.ratio.denominator
        # Whole multiples of `down` keep every piece on the same output grid.
        size, margin = (-(-count // down) * down for count in (PIECE, 0 if up == down else 2000))
        for start in range(0, self._source.length, size):
            piece = self._read(start - margin, start + size + margin)
            skipped = min(start, margin) * up // down
            yield resample_poly(piece, up, down)[skipped : skipped + size * up // down]


def read_iq(
    path: PathLike, format: str | None = None, sample_rate: float | None = None, target_rate: float = 20e6
) -> Capture:
    """Open a recording of one antenna.

    Args:
        path: SigMF (either of its files, or an archive); .npy; an .npz, .mat or HDF5 file with one
            array; text with columns I, Q or index, I, Q; or raw samples, I before Q.
        format: of raw samples: int16, int8 or complex64, little-endian. By default the suffix
            decides, and .dat is int16.
        sample_rate: in Hz; by default SigMF's own, else `target_rate`.
    """
    file = existing_file(path)
    source = _raw(file, format.lower()) if format else _recognised(file)
    if source.length == 0:
        raise InputError(f"{file}: holds no samples")
    rate = sample_rate if sample_rate is not None else source.sample_rate or target_rate
    return Capture(file, source, rate, target_rate)


def _recognised(file: Path) -> _Source:
    with file.open("rb") as stream:
        head, suffix = stream.read(4096), file.suffix.lower()
    if suffix.startswith(".sigmf"):
        return _sigmf(file)
    if head.startswith(b"\x93NUMPY"):
        with open_arrays(file) as arrays, unreadable(file):
            if b"'|O'" in head[:128]:
                arrays.read(file.stem)
            return _array(file, lambda: np.load(file, mmap_mode="r", allow_pickle=False))
    if head.startswith(_CONTAINERS) or suffix in (".pkl", ".pickle"):
        with open_arrays(file) as arrays:
            names = [name for name, entry in arrays.entries.items() if np.prod(entry.shape) > 1]
            if len(names) != 1:
                raise InputError(f"{file}: should hold one array of samples, and holds {arrays.contents()}")
            loaded = arrays.read(names[0])
        return _array(file, lambda: loaded)
    if suffix in (".txt", ".csv") or re.fullmatch(rb"[-+.,;eE\d\s]{64,}", head):
        return _text(file)
    if suffix not in _SUFFIXES:
        raise InputError(f"{file}: not a known kind of IQ file; if it is raw, give --format {'|'.join(_RAW)}")
    return _raw(file, _SUFFIXES[suffix])


def _raw(file: Path, format: str) -> _Source:
    if format not in _RAW:
        raise unknown_name("sample format", format, _RAW)
    part = np.dtype(_RAW[format])
    length, left = divmod(file.stat().st_size, 2 * part.itemsize)
    if left:
        raise InputError(f"{file}: ends within a sample of {format}; it is cut short, or of another format")

    def read(start: int, stop: int) -> np.ndarray:
        values = np.fromfile(file, part, 2 * (stop - start), offset=2 * start * part.itemsize)
        return values.astype(np.float32).view(np.complex64)

    return _Source(length, read)


def _array(file: Path, load: Callable[[], np.ndarray]) -> _Source:
    """`load` runs for each piece, so that a mapped file's pages are let go."""
    shape, kind = load().squeeze().shape, load().dtype.kind
    if not ((kind == "c" and len(shape) == 1) or (kind in "if" and shape[1:] == (2,))):
        raise InputError(f"{file}: samples must be complex [sample] or real [sample, 2], got {list(shape)}")

    def read(start: int, stop: int) -> np.ndarray:
        piece = load().squeeze()[start:stop]
        return np.array(piece if kind == "c" else piece[:, 0] + 1j * piece[:, 1], np.complex128)

    return _Source(shape[0], read)


def _text(file: Path) -> _Source:
    try:
        lines = decode_text(existing_file(file, MAX_TEXT_BYTES).read_bytes()).strip().splitlines()
        # A header has a letter other than an exponent's.
        lines = lines[bool(lines and re.search(r"[a-df-zA-DF-Z]", lines[0])) :]
        comma_separates = not any(";" in line or "\t" in line for line in lines[:9])
        rows = [
            line.replace(",", " " if comma_separates else ".").replace(";", " ").split() for line in lines
        ]
        table = np.array([row for row in rows if row], dtype=float)
    except InputError:
        raise
    except ValueError:
        table = np.empty(0)
    if table.ndim != 2 or table.shape[1] not in (2, 3):
        raise InputError(f"{file}: text samples need the numeric columns I, Q or index, I, Q")
    return _array(file, lambda: table[:, -2:])


def _sigmf(file: Path) -> _Source:
    sigmf = needs_extra("sigmf", "formats")
    with unreadable(file):
        if file.suffix.lower() == ".sigmf":
            recording = sigmf.fromfile(str(file), skip_checksum=True)
        else:
            text = decode_text(existing_file(file.with_suffix(".sigmf-meta"), MAX_TEXT_BYTES).read_bytes())
            samples = existing_file(file.with_suffix(".sigmf-data"))
            recording = sigmf.SigMFFile(json.loads(text), str(samples), skip_checksum=True)
        about = recording.get_global_info()
        if not about["core:datatype"].startswith("c") or about.get("core:num_channels", 1) != 1:
            raise InputError(f"{file}: must be one channel of complex samples")
        return _Source(
            recording.sample_count,
            lambda start, stop: recording.read_samples(start, stop - start),
            float(about.get("core:sample_rate", 0)),
        )
