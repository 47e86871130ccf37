"""Runs an exported file beside the receiver that it came from."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from kalmannet_ofdm._base.tensors import from_pairs, to_pairs
from kalmannet_ofdm.errors import InputError, needs_extra
from kalmannet_ofdm.export.examples import as_taken, example
from kalmannet_ofdm.export.real_pairs import INPUTS
from kalmannet_ofdm.native.library import switched_off
from kalmannet_ofdm.receivers.base import Receiver
from kalmannet_ofdm.receivers.plain import in_mode

# Rounding stays well below this, and a wrong graph far above.
TOLERANCE = 1e-2
# Of each output's error. `channel_var` comes from differences that magnify rounding at a high SNR.
_WEIGHTS = (1.0, 1.0, 0.1)


class Trial(NamedTuple):
    """Times are in seconds, for one frame."""

    error: float  # the largest relative error of an output, that of `channel_var` counting a tenth
    load: float
    first_call: float
    later_call: float

    def require_agreement(self) -> None:
        if not self.error <= TOLERANCE:
            raise InputError(
                f"the export differs from the receiver by {self.error:.1e} on other frames than it was made "
                "from; a path that depends on the values or the number of frames exports as torchscript only"
            )


def onnx_session(file: Path) -> Any:
    runtime = needs_extra("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    # It would warn of every input that has a default.
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    return runtime.InferenceSession(file, options, ["CPUExecutionProvider"])


def load_export(file: Path, format: str) -> Callable[..., Any]:
    """A file of our own as a function of complex tensors."""
    if format == "onnx":
        session = onnx_session(file)
        return _on_pairs(
            lambda *given: session.run(None, {name: x.numpy() for name, x in zip(INPUTS, given)})
        )
    with warnings.catch_warnings(action="ignore"), file.open("rb") as stream:
        if format == "aoti":
            from torch._inductor import aoti_load_package

            return _on_pairs(aoti_load_package(stream))
        return torch.jit.load(stream) if format == "torchscript" else torch.export.load(stream).module()


def _on_pairs(real: Callable[..., Any]) -> Callable[..., Any]:
    def run(*arguments: Tensor) -> tuple[Tensor, ...]:
        found = real(*((to_pairs(x) if x.is_complex() else x).detach().cpu().contiguous() for x in arguments))
        llr, channel, channel_var = map(torch.as_tensor, found)
        return llr, from_pairs(channel), channel_var

    return run


@torch.no_grad()
def try_export(
    module: nn.Module,
    file: Path,
    format: str,
    inputs: Sequence[str] = INPUTS,
) -> Trial:
    """On one frame and on three. `module` is a receiver, or one that holds it and a state or a decoder."""
    receiver: Any = module if isinstance(module, Receiver) else module.receiver
    start, exported = time.perf_counter(), load_export(file, format)
    seconds = [time.perf_counter() - start]
    errors: list[float] = []
    for frames, noise in ((1, 0.01), (1, 0.003), (3, 0.02)):
        given = dict(zip(INPUTS, example(receiver, frames, 1.0, noise)))
        given = {name: given[name] for name in inputs}
        if module is not receiver:
            given = _for_holder(module, given)
        start, found = time.perf_counter(), exported(*given.values())
        seconds.append(time.perf_counter() - start)
        # The frames are made up, so what the receiver thinks of them says nothing. And a decoder that
        # fails on them would magnify the rounding of the kernels, which no export holds.
        with in_mode(module, training=False), warnings.catch_warnings(action="ignore"), switched_off():
            wanted = module(**given)
        # A state comes after the results, in a form of its own.
        each = map(_error, found, wanted if isinstance(wanted[0], Tensor) else wanted[0])
        errors += [error * weight for error, weight in zip(each, _WEIGHTS)]
    return Trial(max(errors), *seconds[:3])


def _for_holder(module: Any, given: dict[str, Tensor]) -> dict[str, Tensor]:
    """One noise level and one set of pilots; for a stream, one block."""
    return {name: as_taken(module, x) if name == "y" else x[0] for name, x in given.items()}


def _error(found: Tensor, wanted: Tensor) -> float:
    if found.shape != wanted.shape:
        return math.inf
    found, wanted = (x.cpu().to(torch.complex128) for x in (found, wanted))
    return float(((found - wanted).norm() / wanted.norm().clamp(min=1e-30)).nan_to_num(math.inf))
