"""Finds the compiled kernels, says when they may stand in for torch, and calls them."""

import contextlib
import ctypes
import functools
import os
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.native import compiler

SWITCH = "KALMANNET_OFDM_NATIVE"
MAX_AXES = 6
_ABSENT = array("q", [0] * (1 + 2 * MAX_AXES))
_SINGLE, _DOUBLE = (torch.float32, torch.complex64), (torch.float64, torch.complex128)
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


@contextlib.contextmanager
def switched_off() -> Iterator[None]:
    """Torch does everything meanwhile, in every thread."""
    global _is_built
    was_built, _is_built = _is_built, False
    try:
        yield
    finally:
        _is_built = was_built


def status() -> str:
    """Which path inference on a CPU takes, in words."""
    return _description if available() or not _is_built else f"torch alone ({SWITCH} turns the kernels off)"


@torch.jit.unused
def applies(tensors: list[Tensor]) -> bool:
    """Whether a kernel may take these: on a CPU, of one precision, with no gradient, export or FLOP count.

    TorchScript cannot run this or a kernel, so ask `not torch.jit.is_scripting() and applies(...)`.
    """
    if not available() or torch.compiler.is_exporting() or torch.jit.is_tracing():
        return False
    if forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active():
        return False
    has_modes = not torch.compiler.is_compiling() and torch._C._len_torch_dispatch_stack()
    if has_modes and any(map(_counts_flops, _get_current_dispatch_mode_stack())):
        return False
    allowed, tracking = _DOUBLE if tensors[0].dtype in _DOUBLE else _SINGLE, torch.is_grad_enabled()
    for x in tensors:
        if not x.is_cpu or x.dtype not in allowed or x.numel() == 0 or (tracking and x.requires_grad):
            return False
    return True


def _counts_flops(mode: Any) -> bool:
    """A counter cannot see inside a kernel."""
    return type(mode).__module__ == "torch.utils.flop_counter" or getattr(mode, "counts_flops", False)


def operator(schema: str, outputs: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Registers a function as `torch.ops.kalmannet_ofdm.<name>`. `outputs` allocates its results."""

    def register(function: Callable[..., Any]) -> Any:
        name = function.__name__
        _OPERATORS.define(name + schema)
        _OPERATORS.impl(name, function, "CPU")
        torch.library.register_fake(f"kalmannet_ofdm::{name}", outputs, lib=_OPERATORS)
        registered = getattr(torch.ops.kalmannet_ofdm, name).default

        @functools.wraps(function)
        def run(*arguments: Any) -> Any:
            # The dispatcher costs more than a small kernel, so it is used only where something watches it.
            is_watched = torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack() > 0
            return (registered if is_watched else function)(*arguments)

        return run

    return register


Argument = tuple[Tensor | None, torch.dtype, tuple[int, ...]]


def broadcast(size: int, other: int) -> int:
    return other if size == 1 else size


def real_type(x: Tensor) -> torch.dtype:
    return torch.float64 if x.dtype in _DOUBLE else torch.float32


def complex_type(x: Tensor) -> torch.dtype:
    return torch.complex128 if x.dtype in _DOUBLE else torch.complex64


def call(
    kernel: str, inputs: Sequence[Argument], outputs: Sequence[Tensor | None], options: Sequence[int] = ()
) -> None:
    """Run a kernel. Each input comes with the dtype it must have and the shape it must broadcast to.

    Kernels trust what they are told, so this check is what keeps them inside their memory. Outputs
    are new tensors, of which an empty one is not wanted.
    """
    if _library is None:
        raise RuntimeError(f"cannot run '{kernel}' with {_description}")
    words, resolved = array("q", options), []
    for tensor, dtype, shape in inputs:
        if tensor is None:
            words += _ABSENT
        elif tensor.dtype != dtype:
            raise InputError(f"expected a tensor of {dtype}, got {tensor.dtype}")
        else:
            if tensor.is_conj() or tensor.is_neg():
                tensor = tensor.resolve_conj().resolve_neg()
                resolved.append(tensor)  # which must outlive the call
            words.append(tensor.data_ptr())
            words += _layout(tensor.shape, tensor.stride(), shape, dtype)
    for tensor in outputs:
        if tensor is None or tensor.numel() == 0:
            words += _ABSENT
        else:
            words.append(tensor.data_ptr())
            words += _layout(tensor.shape, tensor.stride(), tensor.shape, tensor.dtype)
    start, is_double = words.buffer_info()[0], inputs[0][1] in _DOUBLE
    arrays = ctypes.c_void_p(start + words.itemsize * len(options))
    if getattr(_library, f"run_{kernel}")(arrays, ctypes.c_void_p(start), torch.get_num_threads(), is_double):
        raise MemoryError(f"no memory is left for the kernel '{kernel}'")


@functools.lru_cache(4096)
def _layout(
    sizes: tuple[int, ...], strides: tuple[int, ...], shape: tuple[int, ...], dtype: torch.dtype
) -> array:
    """The sizes and strides of an `Array` of lanes.h."""
    missing, unit = len(shape) - len(sizes), 2 if dtype.is_complex else 1
    if missing < 0 or any(size not in (1, wanted) for size, wanted in zip(sizes, shape[missing:])):
        raise InputError(f"expected a tensor of shape {list(shape)}, got {list(sizes)}")
    steps = [0] * missing + [0 if size == 1 else unit * stride for size, stride in zip(sizes, strides)]
    padding = [0] * (MAX_AXES - len(shape))
    return array("q", [*shape, *padding, *steps, *padding])
