"""Reading torch files without running anything that they hold."""

import warnings
import zipfile
from typing import Any

import torch

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.files import PathLike, existing_file

MAX_UNPACKED_BYTES = 8 << 30


def load_weights_only(path: PathLike) -> Any:
    """The tensors and plain values of a `torch.save` file, on the CPU."""
    file = existing_file(path)
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError):
        raise InputError(f"{file}: not a file written by torch.save, or cut short") from None
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        raise InputError(f"{file}: unpacks to over {MAX_UNPACKED_BYTES >> 30} GiB")
    if any(member.filename.endswith("/constants.pkl") for member in members):
        raise InputError(f"{file}: is an exported TorchScript module; load it with torch.jit.load")
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:
        if "Weights only load failed" in str(error):
            raise InputError(f"{file}: holds pickled Python objects, which are never loaded") from None
        raise InputError(f"{file}: not a file written by torch.save, or damaged") from None
