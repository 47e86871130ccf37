"""Finds the compiled kernels, says when they may stand in for torch, and calls them."""

import ctypes
import os
from array import array
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.native import compiler

SWITCH = "KALMANNET_OFDM_NATIVE"
MAX_AXES = 6
_OPERATORS = torch.library.Library("kalmannet_ofdm", "FRAGMENT")


def _open() -> tuple[ctypes.CDLL | None, str]:
    """The library with the widest vectors that torch itself uses here, and a description of it."""
    names, widest = list(compiler.INSTRUCTION_SETS), torch.backends.cpu.get_cpu_capability().lower()
    reason = "the kernels are not built; `python -m kalmannet_ofdm.native` needs a C++ compiler"
    for name in reversed(names[: names.index(widest) + 1] if widest in names else names[:1]):
        path = compiler.FOLDER / compiler.library_name(name)
        if path.exists():
            try:
                return ctypes.CDLL(str(path)), f"compiled kernels ({name} instructions)"
            except OSError as error:
                reason = f"the kernels do not load: {error}"
    return None, f"torch alone ({reason})"


_library, _description = _open()
_is_built = _library is not None


def available() -> bool:
    """Whether the kernels are built, and `KALMANNET_OFDM_NATIVE=0` has not turned them off."""
    return _is_built and os.environ.get(SWITCH, "1").lower() not in ("0", "false", "no", "off")


def status() -> str:
    """Which path inference on a CPU takes, in words."""
    return _description if available() or not _is_built else f"torch alone ({SWITCH} turns the kernels off)"


@torch.jit.unused
def applies(tensors: list[Tensor]) -> bool:
    """Whether a kernel may take these: on a CPU, of one precision, with no gradient and no export.

    TorchScript cannot run this or a kernel, so ask `not torch.jit.is_scripting() and applies(...)`.
    """
    if not available() or torch.compiler.is_exporting() or torch.jit.is_tracing():
        return False
    if forward_ad._current_level >= 0:
        return False
    single, double = (torch.float32, torch.complex64), (torch.float64, torch.complex128)
    allowed, tracking = double if tensors[0].dtype in double else single, torch.is_grad_enabled()
    return all(
        x.is_cpu and x.dtype in allowed and x.numel() > 0 and not (tracking and x.requires_grad)
        for x in tensors
    )


def operator(schema: str, outputs: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Registers a function as `torch.ops.kalmannet_ofdm.<name>`. `outputs` allocates its results."""

    def register(function: Callable[..., Any]) -> Any:
        name = function.__name__
        _OPERATORS.define(name + schema)
        _OPERATORS.impl(name, function, "CPU")
        torch.library.register_fake(f"kalmannet_ofdm::{name}", outputs, lib=_OPERATORS)
        return getattr(torch.ops.kalmannet_ofdm, name).default

    return register


Argument = tuple[Tensor | None, torch.dtype, Sequence[int]]


def real_type(x: Tensor) -> torch.dtype:
    return torch.float64 if x.dtype in (torch.float64, torch.complex128) else torch.float32


def complex_type(x: Tensor) -> torch.dtype:
    return torch.complex128 if x.dtype in (torch.float64, torch.complex128) else torch.complex64


def result(tensor: Tensor) -> Argument:
    """A tensor for a kernel to fill. An empty one is not wanted."""
    return tensor if tensor.numel() else None, tensor.dtype, tensor.shape


def call(kernel: str, arguments: Sequence[Argument], options: Sequence[int]) -> None:
    """Run a kernel on tensors, each with the dtype it must have and the shape it must broadcast to.

    Kernels trust what they are told, so this check is what keeps them inside their memory.
    """
    if _library is None:
        raise RuntimeError(f"cannot run '{kernel}' with {_description}")
    words = array("q", options)
    for tensor, dtype, shape in arguments:
        words.extend([0] * (1 + 2 * MAX_AXES) if tensor is None else _describe(tensor, dtype, shape))
    start = words.buffer_info()[0]
    arrays = ctypes.c_void_p(start + words.itemsize * len(options))
    if getattr(_library, kernel)(arrays, ctypes.c_void_p(start), torch.get_num_threads()):
        raise MemoryError(f"no memory is left for the kernel '{kernel}'")


def _describe(tensor: Tensor, dtype: torch.dtype, shape: Sequence[int]) -> list[int]:
    """An `Array` of lanes.h."""
    sizes, unit = tensor.shape, 2 if dtype.is_complex else 1
    strides = [
        0 if size == 1 else unit * stride
        for size, wanted, stride in zip(sizes, shape, tensor.stride())
        if size == 1 or size == wanted
    ]
    if tensor.dtype != dtype or not len(strides) == len(sizes) == len(shape):
        raise InputError(f"expected {dtype} of shape {list(shape)}, got {tensor.dtype} of {list(sizes)}")
    padding = [0] * (MAX_AXES - len(shape))
    return [tensor.data_ptr(), *shape, *padding, *strides, *padding]
