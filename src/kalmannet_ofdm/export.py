"""Receivers and predictors as files that run without this package. They are for inference only."""

import contextlib
import copy
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import torch
from torch import Tensor, nn

from kalmannet_ofdm.errors import InputError, unknown_name
from kalmannet_ofdm.io.files import PathLike, replacing
from kalmannet_ofdm.receivers.base import Receiver
from kalmannet_ofdm.receivers.oracles import Oracle

FORMATS = ("torchscript", "pt2")


class _PlainOutputs(nn.Module):
    """Returns a bare tuple, since a named one would tie the file to this package."""

    def __init__(self, receiver: nn.Module):
        super().__init__()
        self.receiver = receiver

    def forward(
        self, y: Tensor, noise_var: Tensor | float, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        llr, channel, channel_var = self.receiver(y, noise_var, pilots)
        return llr, channel, channel_var


def export_receiver(receiver: Receiver, path: PathLike, format: str = "torchscript") -> Path:
    """Write a module that is called as `llr, channel, channel_var = module(y, noise_var)`.

    Load `torchscript` with `torch.jit.load(path)`, and `pt2` with `torch.export.load(path).module()`.
    Both take any number of frames.
    """
    format = format.lower()
    if format not in FORMATS:
        raise unknown_name("export format", format, FORMATS)
    if isinstance(receiver, Oracle):
        raise InputError("an oracle needs the truth, so it cannot be exported")
    module = _PlainOutputs(copy.deepcopy(receiver)).eval().requires_grad_(False)
    with _writing(path) as file:
        if format == "torchscript":
            torch.jit.save(torch.jit.script(module), file)
        else:
            torch.export.save(_program(module, receiver), file)
    return Path(path)


def export_predictor(predictor: nn.Module, path: PathLike) -> Path:
    """Write any predictor as TorchScript: `channel, variance = torch.jit.load(path)(y, observed)`.

    A `Predictor` keeps its streaming methods `start` and `step`.
    """
    with _writing(path) as file:
        torch.jit.save(torch.jit.script(copy.deepcopy(predictor).eval().requires_grad_(False)), file)
    return Path(path)


@contextlib.contextmanager
def _writing(path: PathLike) -> Iterator[BinaryIO]:
    with warnings.catch_warnings(), replacing(path) as temporary, temporary.open("wb") as file:
        warnings.filterwarnings("ignore", ".*(torch.jit|TorchScript|LeafSpec)")
        yield file


class _NoiseForEachFrame(nn.Module):
    """A traced graph has one shape for each input; broadcasting first lets it take both."""

    def __init__(self, module: nn.Module):
        super().__init__()
        self.module = module

    def forward(self, y: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.module(y, torch.zeros_like(y.real[:, 0, 0, 0]) + noise_var)


def _program(module: nn.Module, receiver: Receiver) -> torch.export.ExportedProgram:
    like = receiver.detector.pilots
    # Were the example a view, the program would demand one.
    y = torch.view_as_complex(like.new_ones(3, *receiver.detector.shape, 2)).clone()
    example = (y, like.new_ones(()))
    return torch.export.export(
        _NoiseForEachFrame(module), example, dynamic_shapes=({0: torch.export.Dim.DYNAMIC}, None)
    )
