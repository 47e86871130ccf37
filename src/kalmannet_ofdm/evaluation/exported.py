"""An exported file as a module, so that what is deployed can be measured beside its source."""

import contextlib
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm._base.tensors import from_pairs, to_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.export.real_pairs import OUTPUTS
from kalmannet_ofdm.export.trial import onnx_session
from kalmannet_ofdm.io.files import PathLike, digest, existing_file, unreadable

_MARKS = {"/constants.pkl": "torchscript", "/archive_format": "pt2"}
_STATISTICS = ("basis", "reflection", "residual", "mean", "correlation", "switch_offset", "process_gain")


def _format(path: PathLike) -> str | None:
    file = Path(path).expanduser()
    if file.suffix.lower() == ".onnx":
        return "onnx"
    try:
        with zipfile.ZipFile(file) as archive:
            names = archive.namelist()
    except (OSError, ValueError, zipfile.BadZipFile, NotImplementedError):
        return None
    return next((form for mark, form in _MARKS.items() if any(x.endswith(mark) for x in names)), None)


def is_exported(name: Any) -> bool:
    return isinstance(name, str | os.PathLike) and _format(name) is not None


@contextlib.contextmanager
def _weights_only() -> Iterator[None]:
    """`torch.export.load` has no argument for this."""
    name = "TORCH_FORCE_WEIGHTS_ONLY_LOAD"
    before, os.environ[name] = os.environ.get(name, "0"), "1"
    try:
        yield
    finally:
        os.environ[name] = before


class Exported(nn.Module):
    """A TorchScript, pt2 or ONNX file. It is a program, which is run; no Python object in it is loaded."""

    def __init__(self, path: PathLike):
        super().__init__()
        file = existing_file(path)
        self.name, self.format, self.digest = file.name, _format(file), digest(file)
        with unreadable(file), warnings.catch_warnings(action="ignore"):
            program: Any = self._load(file)
        self.num_weights = None
        if isinstance(program, nn.Module):
            weights = (x for name, x in program.named_parameters() if not name.endswith(_STATISTICS))
            self.num_weights = sum(x.numel() * (1 + x.is_complex()) for x in weights)
        self.program = program

    def _load(self, file: Path) -> Any:
        if self.format == "onnx":
            return onnx_session(file)
        if self.format == "torchscript":
            return torch.jit.load(file, map_location="cpu")
        with zipfile.ZipFile(file) as archive:
            if any("/aotinductor/" in name for name in archive.namelist()):
                raise InputError(f"{file}: is machine code, which is never loaded; export as onnx instead")
            # torch hands these two kinds of constant to a pickle loader, whatever it is told.
            if any(re.search("(custom|opaque)_obj", name, re.I) for name in archive.namelist()):
                raise InputError(f"{file}: holds pickled Python objects, which are never loaded")
        with _weights_only(), file.open("rb") as stream:
            return torch.export.load(stream).module()

    def forward(self, y: Tensor, noise_var: Tensor) -> Any:
        try:
            if self.format == "onnx":
                inputs = {"y": to_pairs(y).cpu().numpy(), "noise_var": noise_var.cpu().numpy()}
                llr, *more = (torch.from_numpy(x).to(y.device) for x in self.program.run(None, inputs))
                is_ours = tuple(x.name for x in self.program.get_outputs()) == OUTPUTS
                return (llr, from_pairs(more[0]), more[1]) if is_ours else llr
            # The optimiser would recompile for each batch size, and gains next to nothing.
            with torch.jit.optimized_execution(False):
                return self.program(y, noise_var)
        except Exception as error:
            cause = (str(error).strip() or type(error).__name__).splitlines()[-1]
            raise InputError(f"{self.name} does not take this scenario's frames: {cause:.160}") from None
