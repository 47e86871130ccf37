"""Keeping a caller's reduced precision out of the algebra."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Suspends autocast and TF32, whose 8 and 10 bits would ruin a Kalman update. Also a decorator.

    torch holds the TF32 switch for the whole process, so other threads lose it meanwhile.
    """
    with contextlib.ExitStack() as stack:
        if not torch.compiler.is_compiling():
            for device in ("cpu", "cuda"):
                if torch.is_autocast_enabled(device):
                    stack.enter_context(torch.autocast(device, enabled=False))
            _suspend_tf32(stack)
        yield


def _suspend_tf32(stack: contextlib.ExitStack) -> None:
    backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    settings = [backend.fp32_precision for backend in backends]
    if set(settings) <= {"ieee", "none"}:
        return
    for backend, setting in zip(backends, settings):
        stack.callback(setattr, backend, "fp32_precision", setting)
    # torch has an older switch too, which must agree with these. It cannot be read where it does not.
    with contextlib.suppress(RuntimeError):
        stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")
