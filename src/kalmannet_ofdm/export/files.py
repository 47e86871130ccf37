"""Receivers and predictors as files that run without this package. They are for inference only."""

import contextlib
import copy
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn

from kalmannet_ofdm.errors import InputError, needs_extra, unknown_name
from kalmannet_ofdm.export.compiled import compiled_package, require_compiler
from kalmannet_ofdm.export.onnx_file import onnx_model
from kalmannet_ofdm.export.program import blocks_program, receiver_program
from kalmannet_ofdm.export.real_pairs import INPUTS, OUTPUTS, real_program
from kalmannet_ofdm.export.script import scripted
from kalmannet_ofdm.export.trial import try_export
from kalmannet_ofdm.io.files import PathLike, output_file, replacing
from kalmannet_ofdm.receivers.base import Receiver, required_noise
from kalmannet_ofdm.receivers.baselines.oracles import Oracle
from kalmannet_ofdm.receivers.blocks import BlockReceiver
from kalmannet_ofdm.receivers.continuous import ContinuousReceiver
from kalmannet_ofdm.receivers.stream import StreamingReceiver

FORMATS = ("torchscript", "pt2", "onnx", "aoti")
_BY_SUFFIX = {".pt2": "pt2", ".onnx": "onnx"}
M = TypeVar("M", bound=nn.Module)


def export_receiver(
    receiver: Receiver | ContinuousReceiver | StreamingReceiver,
    path: PathLike,
    format: str | None = None,
    *,
    inputs: Sequence[str] | None = None,
) -> Path:
    """Write a module that gives `llr, channel, channel_var` for any number of frames.

    The suffix `.onnx` or `.pt2` picks that `format`, and any other picks `torchscript`.

    - `torchscript` is called as the receiver is, after `torch.jit.load(path)`, and gives no gradients.
      A plain module, or a subclass that does not script, is traced, and the trace is checked on other frames.
    - `pt2`, after `torch.export.load(path).module()`, takes exactly its `inputs`: `y`, and then any of
      `noise_var` and `pilots` [tx, symbol, tone]. By default they are `y` and `noise_var`.
    - `onnx` takes `y`, `noise_var` and, optionally, `pilots`, with complex values as pairs on a last axis.
    - `aoti` is that graph compiled by AOTInductor. It takes all three for each frame, and warns if
      compiling will take minutes.

    A `ContinuousReceiver` or a `StreamingReceiver` becomes TorchScript that is called as
    `llr, channel, channel_var, state = module(y, noise_var, state)`, where `state` is a list of tensors,
    or None to start. A stream's `module.finish(state)` lists those three results for each block held back.
    """
    format, path = format_of(path, format), output_file(path)
    if inputs is not None and format != "pt2":
        raise InputError(f"only pt2 needs its inputs chosen; {format} has its own")
    if isinstance(receiver, ContinuousReceiver | StreamingReceiver):
        _check(receiver.receiver)
        if format != "torchscript":
            raise InputError(f"a {type(receiver).__name__} exports as torchscript only, not as {format}")
        return _save_scripted(receiver, path)
    _check(receiver)
    if format == "torchscript":
        return _save_scripted(receiver, path)
    if format != "pt2":
        return _save_real(_frozen_copy(receiver).cpu(), path, format)
    with _quietly():
        program = receiver_program(_frozen_copy(receiver), _checked_inputs(receiver, inputs))
        return _save(program, path, torch.export.save)


def export_blocks(blocks: BlockReceiver, path: PathLike, format: str | None = None) -> Path:
    """Write a module that is called as `bits, passed = module(y, noise_var, pilots)`.

    TorchScript stops early, and lets `pilots` be left out. `pt2` always runs every turn, and needs
    a scalar `noise_var` and complex `pilots` [tx, symbol, tone] as tensors.
    """
    _check(blocks.receiver)
    output_file(path)
    if (format := format_of(path, format)) == "torchscript":
        return _save_scripted(blocks, path)
    if format != "pt2":
        raise InputError(f"a receiver that returns blocks exports as torchscript or pt2, not as {format}")
    with _quietly():
        return _save(blocks_program(_frozen_copy(blocks)), path, torch.export.save)


def export_predictor(predictor: nn.Module, path: PathLike) -> Path:
    """Write any predictor as TorchScript: `channel, variance = torch.jit.load(path)(y, observed)`.

    A `Predictor` keeps its streaming methods `start` and `step`. The module gives no gradients.
    """
    if (format := format_of(path, None)) != "torchscript":
        raise InputError(f"a predictor exports as torchscript only, not as {format}")
    return _save_scripted(predictor, path)


def format_of(path: PathLike, format: str | None) -> str:
    """`format`, or else the one that the suffix of `path` stands for."""
    if format is None:
        return _BY_SUFFIX.get(Path(path).suffix.lower(), "torchscript")
    if format.lower() not in FORMATS:
        raise unknown_name("export format", format.lower(), FORMATS)
    if Path(path).suffix.lower() == ".onnx" and format.lower() != "onnx":
        raise InputError(f"{path} would not be ONNX; leave the format out, or choose another suffix")
    return format.lower()


def _check(receiver: Receiver) -> None:
    if not isinstance(receiver, Receiver):
        raise InputError("a plain module needs its grid to be exported: give load_receiver(module, scenario)")
    if isinstance(receiver, Oracle):
        raise InputError("an oracle needs the truth, so it cannot be exported")


def _checked_inputs(receiver: Receiver, inputs: Sequence[str] | None) -> Sequence[str]:
    inputs = INPUTS[:2] if inputs is None else inputs
    if list(inputs) != [name for name in INPUTS if name in inputs or name == "y"]:
        raise InputError(
            f"inputs must be y and then any of noise_var and pilots, in that order; got {inputs}"
        )
    if "noise_var" not in inputs and not receiver.finds_levels:
        required_noise(None)
    return inputs


def _save(content: Any, path: PathLike, write: Callable[..., None]) -> Path:
    # After a failed write to a file, the writer of pt2 aborts the whole process.
    write(content, buffer := io.BytesIO())
    with replacing(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())
    return Path(path).expanduser()


def _save_scripted(module: nn.Module, path: PathLike) -> Path:
    with _quietly():
        return _save(scripted(_frozen_copy(module)), path, torch.jit.save)


def _save_real(receiver: Receiver, path: PathLike, format: str) -> Path:
    if format == "onnx":
        needs_extra("onnx", "onnx")
        needs_extra("onnxruntime", "onnx")
    else:
        require_compiler()
    with _quietly(), replacing(path) as temporary:
        program = real_program(receiver, has_solver=format == "aoti")
        if format == "onnx":
            model = onnx_model(program, INPUTS, OUTPUTS, {"pilots": receiver.layout.pilots[None]})
            temporary.write_bytes(model.SerializeToString())
        else:
            temporary.write_bytes(compiled_package(program))
        # The graph was recorded on other frames and batch sizes than these.
        try_export(receiver, temporary, format).require_agreement()
    return Path(path)


def _frozen_copy(module: M) -> M:
    return copy.deepcopy(module).eval().requires_grad_(False)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(torch.jit|TorchScript|LeafSpec)")
        yield
