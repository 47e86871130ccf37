"""Receivers and predictors as files that run without this package. They are for inference only."""

import contextlib
import copy
import inspect
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import torch
from torch import Tensor, nn

from kalmannet_ofdm.errors import InputError, unknown_name
from kalmannet_ofdm.io.files import PathLike, replacing
from kalmannet_ofdm.io.portable_graph import follow_input_device
from kalmannet_ofdm.prediction.predictor import Forecast, Predictor, PredictorState
from kalmannet_ofdm.receivers.base import Receiver
from kalmannet_ofdm.receivers.blocks import BlockReceiver
from kalmannet_ofdm.receivers.continuous import ContinuousReceiver
from kalmannet_ofdm.receivers.oracles import Oracle

FORMATS = ("torchscript", "pt2")


def _warn_of_gradient(y: Tensor) -> None:
    if y.requires_grad and torch.is_grad_enabled():
        warnings.warn("an exported module is for inference: its outputs carry no gradient", stacklevel=1)


class _ScriptedReceiver(nn.Module):
    """Gives no gradients, since those of scripted complex code are wrong from its second call on.

    It returns a bare tuple, since a named one would tie the file to this package.
    """

    def __init__(self, receiver: nn.Module):
        super().__init__()
        self.receiver = receiver

    def forward(
        self, y: Tensor, noise_var: Tensor | float, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        _warn_of_gradient(y)
        with torch.no_grad():
            llr, channel, channel_var = self.receiver(y, noise_var, pilots)
        return llr, channel, channel_var


class _ScriptedBlindReceiver(_ScriptedReceiver):
    """The same for a receiver that can find the noise level itself."""

    def forward(
        self, y: Tensor, noise_var: Tensor | float | None = None, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        _warn_of_gradient(y)
        with torch.no_grad():
            llr, channel, channel_var = self.receiver(y, noise_var, pilots)
        return llr, channel, channel_var


class _ScriptedBlocks(_ScriptedReceiver):
    """The same for a `BlockReceiver`."""

    def forward(  # type: ignore[override]
        self, y: Tensor, noise_var: Tensor | float | None = None, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            bits, passed = self.receiver(y, noise_var, pilots)
        return bits, passed


class _ScriptedContinuous(nn.Module):
    """The same for a receiver with memory."""

    def __init__(self, receiver: nn.Module):
        super().__init__()
        self.receiver = receiver

    def forward(
        self,
        y: Tensor,
        noise_var: Tensor | float | None = None,
        state: list[Tensor] | None = None,
        pilots: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        _warn_of_gradient(y)
        with torch.no_grad():
            found, kept = self.receiver(y, noise_var, state, pilots)
        return found.llr, found.channel, found.channel_var, kept


class _ScriptedPredictor(nn.Module):
    """Gives no gradients, for the same reason."""

    def __init__(self, predictor: nn.Module):
        super().__init__()
        self.predictor = predictor

    def forward(self, y: Tensor, observed: Tensor | None = None) -> Forecast:
        _warn_of_gradient(y)
        with torch.no_grad():
            forecast = self.predictor(y, observed)
        return forecast


class _ScriptedStreamPredictor(_ScriptedPredictor):
    if TYPE_CHECKING:
        predictor: Predictor

    @torch.jit.export
    def start(self, batch: int = 1, shared: bool = True) -> PredictorState:
        return self.predictor.start(batch, shared)

    @torch.jit.export
    def step(
        self, y: Tensor, state: PredictorState, observed: Tensor | None = None
    ) -> tuple[Forecast, PredictorState]:
        _warn_of_gradient(y)
        with torch.no_grad():
            result = self.predictor.step(y, state, observed)
        return result


def export_receiver(
    receiver: Receiver | ContinuousReceiver, path: PathLike, format: str = "torchscript"
) -> Path:
    """Write a module that is called as `llr, channel, channel_var = module(y, noise_var)`.

    Load `torchscript` with `torch.jit.load(path)`, and `pt2` with `torch.export.load(path).module()`.
    Both take any number of frames, and follow `.to(device)`. A TorchScript module gives no gradients,
    and lets `noise_var` be left out where the receiver does. A `ContinuousReceiver` becomes TorchScript
    that is called as `llr, channel, channel_var, state = module(y, noise_var, state)`.
    """
    if isinstance(receiver, ContinuousReceiver):
        if _checked(receiver.receiver, format) != "torchscript":
            raise InputError("a receiver with memory exports as torchscript only")
        with _writing(path) as file:
            torch.jit.save(torch.jit.script(_ScriptedContinuous(_frozen_copy(receiver))), file)
        return Path(path)
    format = _checked(receiver, format)
    with _writing(path) as file:
        if format == "torchscript":
            is_blind = list(inspect.signature(receiver.forward).parameters.values())[1].default is None
            wrapper = _ScriptedBlindReceiver if is_blind else _ScriptedReceiver
            torch.jit.save(torch.jit.script(wrapper(_frozen_copy(receiver))), file)
        else:
            torch.export.save(_traced(_NoiseForEachFrame(_frozen_copy(receiver)).eval(), receiver), file)
    return Path(path)


def export_blocks(blocks: BlockReceiver, path: PathLike, format: str = "torchscript") -> Path:
    """Write a module that is called as `bits, passed = module(y, noise_var, pilots)`.

    TorchScript stops early, and lets `pilots` be left out. `pt2` always runs every turn, and needs
    a scalar `noise_var` and complex `pilots` [tx, symbol, tone] as tensors.
    """
    format, frozen = _checked(blocks.receiver, format), _frozen_copy(blocks)
    with _writing(path) as file:
        if format == "torchscript":
            torch.jit.save(torch.jit.script(_ScriptedBlocks(frozen)), file)
        else:
            pilots = torch.view_as_complex(blocks.receiver.detector.pilots).clone()
            torch.export.save(_traced(frozen, blocks.receiver, pilots), file)
    return Path(path)


def _checked(receiver: Receiver, format: str) -> str:
    if format.lower() not in FORMATS:
        raise unknown_name("export format", format.lower(), FORMATS)
    if isinstance(receiver, Oracle):
        raise InputError("an oracle needs the truth, so it cannot be exported")
    return format.lower()


def export_predictor(predictor: nn.Module, path: PathLike) -> Path:
    """Write any predictor as TorchScript: `channel, variance = torch.jit.load(path)(y, observed)`.

    A `Predictor` keeps its streaming methods `start` and `step`. The module gives no gradients.
    """
    wrapper = _ScriptedStreamPredictor if isinstance(predictor, Predictor) else _ScriptedPredictor
    with _writing(path) as file:
        torch.jit.save(torch.jit.script(wrapper(_frozen_copy(predictor))), file)
    return Path(path)


def _frozen_copy(module: nn.Module) -> nn.Module:
    return copy.deepcopy(module).eval().requires_grad_(False)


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
        llr, channel, channel_var = self.module(y, torch.zeros_like(y.real[:, 0, 0, 0]) + noise_var)
        return llr, channel, channel_var


def _traced(module: nn.Module, receiver: Receiver, *more: Tensor) -> torch.export.ExportedProgram:
    like = receiver.detector.pilots
    # Were the example a view, the program would demand one.
    y = torch.view_as_complex(like.new_ones(3, *receiver.detector.shape, 2)).clone()
    example, shapes = (
        (y, like.new_ones(()), *more),
        ({0: torch.export.Dim.DYNAMIC}, None, *[None] * len(more)),
    )
    program = torch.export.export(module, example, dynamic_shapes=shapes)
    follow_input_device(program)
    return program
