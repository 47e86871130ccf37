"""Samples stored as plain numbers, I before Q: raw files, whose format is recognised, and WAV."""

import struct
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kalmannet_ofdm.errors import InputError, unknown_name

RAW_FORMATS = {"int16": "<i2", "int8": "i1", "uint8": "u1", "complex64": "<f4", "complex128": "<f8"}
_SUFFIXES = {
    **dict.fromkeys((".sc16", ".cs16", ".ci16"), "int16"),
    **dict.fromkeys((".cs8", ".ci8", ".sc8"), "int8"),
    ".cu8": "uint8",
    **dict.fromkeys((".cf32", ".fc32", ".cfile"), "complex64"),
    **dict.fromkeys((".cf64", ".fc64"), "complex128"),
}
_INT24 = "V3"
# By WAV's format tag (1 integer, 3 float) and bytes a value.
_WAV_TYPES = {(1, 1): "u1", (1, 2): "<i2", (1, 3): _INT24, (1, 4): "<i4", (3, 4): "<f4", (3, 8): "<f8"}
_WAV_EXTENSIBLE = 0xFFFE


class Source(NamedTuple):
    """An open recording, of whatever kind."""

    kind: str  # what it was taken for, as a message would say it
    length: int
    read: Callable[[int, int], np.ndarray]  # start, stop → complex [antenna, sample]
    num_antennas: int = 1
    sample_rate: float | None = None


def raw_source(file: Path, format: str | None = None) -> Source:
    """Without a `format`, the values decide where they can, and otherwise the suffix."""
    if format is None:
        guess, suffix = _guess_format(file), file.suffix.lower()
        named = None if guess in ("complex64", "complex128") else _SUFFIXES.get(suffix)
        format = named or guess or ("int16" if suffix == ".dat" else None)
    if format is None:
        raise InputError(
            f"{file}: not a known kind of IQ file; if it is raw, give --format {'|'.join(RAW_FORMATS)}"
        )
    if format not in RAW_FORMATS:
        raise unknown_name("sample format", format, RAW_FORMATS)
    part, size = np.dtype(RAW_FORMATS[format]), file.stat().st_size
    if size % (2 * part.itemsize):
        raise InputError(f"{file}: ends within a sample of {format}; it is cut short, or of another format")
    return _from_spans(file, f"raw {format}", part, [(0, size)], 1)


def _guess_format(file: Path) -> str | None:
    places = np.unique(np.linspace(0, file.stat().st_size // 4096, 64).astype(int)) * 4096
    probes = [np.fromfile(file, "u1", 4096, offset=place) for place in places]
    rows = np.concatenate([probe[: len(probe) // 16 * 16] for probe in probes]).reshape(-1, 16)
    rows = rows[rows.any(axis=1)]
    if len(rows) < 32:
        return None
    # Other bytes, read as floats, have exponents from all over the range.
    for format in ("complex64", "complex128"):
        values = rows.view(RAW_FORMATS[format])
        with np.errstate(invalid="ignore"):
            sizes = abs(values[values != 0])
            if values[:, ::2].any() and np.mean((sizes > 1e-20) & (sizes < 1e12)) > 0.98:
                return format
    # The two bytes of an int16 differ in their distributions; 8-bit I and Q do not.
    even, odd = (np.bincount(rows[:, i::2].ravel() // 8, minlength=32) / (rows.size / 2) for i in (0, 1))
    if abs(even - odd).sum() > 0.4:
        return "int16"
    # Bytes of any other file lie 64 from either centre, on average.
    spread = abs(rows - 127.5).mean()
    return "uint8" if spread < 32 else "int8" if spread > 96 else None


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def wav_source(file: Path) -> Source:
    """Each pair of channels is one antenna's I and Q.

    SciPy's reader does not do here: it maps no 24-bit file, and recorders leave files whose sizes were
    never filled in, or (KiwiSDR) whose samples are spread over many chunks.
    """
    size, about, spans, stated_size = file.stat().st_size, b"", [], None
    with file.open("rb") as stream:
        position = 12
        while position + 8 <= size:
            stream.seek(position)
            name, length = struct.unpack("<4sI", stream.read(8))
            position += 8
            if name == b"fmt ":
                about = stream.read(min(length, 40))
            elif name == b"ds64":
                stated_size = int.from_bytes(stream.read(16)[8:], "little")
            elif name == b"data":
                length = stated_size or (size if length in (0, 0xFFFFFFFF) else length)
                spans.append((position, min(length, size - position)))
            elif not name.isascii() or not name.decode().isprintable():
                break
            position += length + length % 2
    if len(about) < 16 or not spans:
        raise InputError(f"{file}: the WAV file is damaged or cut short")
    tag, channels, rate, _, block = struct.unpack_from("<HHIIH", about)
    tag = int.from_bytes(about[24:26], "little") if tag == _WAV_EXTENSIBLE else tag
    if channels == 0 or channels % 2:
        raise InputError(f"{file}: has {channels} audio channel(s), and I and Q need two")
    if (tag, block / channels) not in _WAV_TYPES:
        raise InputError(f"{file}: is compressed audio; save it as PCM or floating-point WAV")
    part = np.dtype(_WAV_TYPES[tag, block // channels])
    return _from_spans(file, "WAV", part, spans, channels // 2)._replace(sample_rate=float(rate) or None)


def _from_spans(
    file: Path, kind: str, part: np.dtype, spans: Sequence[tuple[int, int]], antennas: int
) -> Source:
    """`spans` are the offset and size of each run of samples, in bytes."""
    step = 2 * antennas * part.itemsize
    edges = np.cumsum([0, *(size // step for _, size in spans)])

    def read(start: int, stop: int) -> np.ndarray:
        raw = bytearray()
        with file.open("rb") as stream:
            for i in range(edges.searchsorted(start, "right") - 1, edges.searchsorted(stop)):
                first = max(start, edges[i])
                stream.seek(spans[i][0] + (first - edges[i]) * step)
                raw += stream.read((min(stop, edges[i + 1]) - first) * step)
        return _complex_values(raw, part).reshape(-1, antennas).T

    return Source(kind, int(edges[-1]), read, antennas)


def _complex_values(raw: bytearray, part: np.dtype) -> np.ndarray:
    if part == _INT24:
        values = np.pad(np.frombuffer(raw, "u1").reshape(-1, 3), [(0, 0), (1, 0)]).view("<i4").ravel() >> 8
    else:
        values = np.frombuffer(raw, part)
    if part.itemsize == 8:
        return values.view(np.complex128)
    return (values.astype(np.float32) - 128 * (part == "u1")).view(np.complex64)
