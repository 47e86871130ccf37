"""The numeric arrays in MATLAB's version 5 to 7 files, whatever else lies beside them."""

import io
import struct
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from kalmannet_ofdm.errors import InputError

NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER_BYTES, _DESCRIPTION_BYTES = 128, 1 << 17

# Its name; and its shape and a loader, or what it is instead of a numeric array.
Variable = tuple[str, tuple[tuple[int, ...], Callable[[], Any]] | str]


def variables(file: Path) -> Iterator[Variable]:
    """A struct's fields are named struct/field, to any depth.

    SciPy is shown one variable at a time, since its listing of a file fails at the first object.
    """
    size = file.stat().st_size
    with file.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
        tag = struct.Struct("<4xI" if header[126:] == b"IM" else ">4xI")
        while (start := stream.tell()) + tag.size <= size:
            length = tag.size + tag.unpack(stream.read(tag.size))[0]
            if start + length > size:
                raise InputError(f"{file}: the file is cut short")
            stream.seek(start + length)
            yield from _variable(partial(_alone, file, header, start), length)


def _alone(file: Path, header: bytes, start: int, length: int) -> io.BytesIO:
    with file.open("rb") as stream:
        stream.seek(start)
        return io.BytesIO(header + stream.read(length))


def _variable(alone: Callable[[int], io.BytesIO], length: int) -> Iterator[Variable]:
    try:
        ((name, shape, kind),) = scipy.io.whosmat(alone(min(length, _DESCRIPTION_BYTES)))
    except TypeError:
        # An object, such as a string or a table, has no dimensions.
        return

    def load() -> Any:
        with warnings.catch_warnings(action="ignore"):
            return _dense(scipy.io.loadmat(alone(length))[name])

    if name.startswith("__"):
        return
    if kind == "struct" and shape == (1, 1):
        yield from _fields(name, load())
    else:
        yield name, "empty" if 0 in shape else (shape, load) if kind in NUMERIC_CLASSES else kind


def _fields(name: str, value: np.ndarray) -> Iterator[Variable]:
    if value.size == 0:
        yield name, "empty"
    elif value.dtype.kind in "biufc":
        yield name, (value.shape, lambda: value)
    elif type(value) is np.ndarray and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}/{field}", np.asanyarray(_dense(value.flat[0][field])))
    else:
        yield name, "not numeric"


def _dense(value: Any) -> Any:
    return value.toarray() if scipy.sparse.issparse(value) else value
