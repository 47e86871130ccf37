"""Arrays that grow on disk, for results that need not fit in memory."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from torch import Tensor

from kalmannet_ofdm.io.files import naming_full_disk


class Spool:
    """Named arrays that grow along their first axis. Get one from `spool`."""

    def __init__(self, folder: Path, stack: contextlib.ExitStack):
        self._folder, self._stack = folder, stack
        self._files: dict[str, IO[bytes]] = {}
        self._rows: dict[str, np.dtype] = {}

    def append(self, **pieces: Tensor | None) -> None:
        for name, piece in pieces.items():
            if piece is not None:
                array = piece.numpy()
                if name not in self._files:
                    self._files[name] = self._stack.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
                    self._rows[name] = np.dtype((array.dtype, array.shape[1:]))
                self._files[name].write(array.tobytes())

    def arrays(self) -> dict[str, np.ndarray]:
        """All that was appended, mapped from disk."""
        for file in self._files.values():
            file.flush()
        return {name: np.memmap(file, self._rows[name], "r") for name, file in self._files.items()}


@contextlib.contextmanager
def spool(folder: Path) -> Iterator[Spool]:
    """Its files lie in `folder`, and vanish however the program ends."""
    with naming_full_disk(folder), contextlib.ExitStack() as stack:
        yield Spool(folder, stack)
