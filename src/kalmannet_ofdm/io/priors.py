"""Priors on disk: the constructor's arrays by name, with a format version."""

import numpy as np
import torch

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.arrays import open_arrays, write_arrays
from kalmannet_ofdm.io.files import PathLike, check_format
from kalmannet_ofdm.priors.prior import Prior

PRIOR_FORMAT = 1
_PARTS = ("basis", "reflection", "residual", "mean", "rx_correlation", "tx_correlation", "time_correlation")


def save_prior(prior: Prior, path: PathLike, **notes: object) -> None:
    """Write an .npz, .mat, .h5 or .pt file. `notes` are further arrays, which `load_prior` ignores."""
    write_arrays(path, {**notes, "format": PRIOR_FORMAT, **prior.parts()})


def load_prior(path: PathLike, dtype: torch.dtype = torch.float32) -> Prior:
    with open_arrays(path) as file:
        if not {"format", "basis", "reflection"} <= set(file.entries):
            raise InputError(f"{file.path}: not a prior; it holds {file.contents()}")
        version = file.read("format")
        check_format(version.item() if version.size == 1 else None, PRIOR_FORMAT, str(file.path))
        parts = {name: file.read(name) for name in _PARTS if name in file.entries}
    for name in ("residual", "mean", "time_correlation"):
        # MATLAB has no vectors, only columns.
        if name in parts and parts[name].ndim == 2:
            parts[name] = parts[name].reshape(-1)
    try:
        return Prior(
            **{name: torch.tensor(np.ascontiguousarray(x)) for name, x in parts.items()}, dtype=dtype
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
