"""Shortens the first calls of a TorchScript file, whoever loads it.

The optimiser inlines every call and then profiles the result, which takes `auto` over half a minute and
gains little. But a function that first runs with the optimiser off never has its calls inlined, and torch
runs `__setstate__` with it off. So the file receives one frame while it is loaded.
"""

from typing import Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm._base.tensors import to_pairs

NOISE_VAR = 0.03
# Freezing copies a module through these methods too, with the optimiser on and `_is_loaded` set already.
# It renames the state's type only if that stands alone, so the frame travels within the receiver.
_METHODS = f"""
def __getstate__(self):
    return self.receiver

def __setstate__(self, receiver: Kind) -> None:
    self.receiver = receiver
    self.training = receiver.training
    frame = receiver._first_frame
    if self._is_loaded is None and frame.numel() > 0 and not frame.is_meta:
        self.forward(torch.view_as_complex(frame), {NOISE_VAR})
    self._is_loaded = True
"""


class WarmStarting(nn.Module):
    """Its only state is `receiver`, and its `forward` starts with `y, noise_var`."""

    _is_loaded: bool | None

    def __init__(self, receiver: nn.Module):
        super().__init__()
        self.receiver: Any = receiver
        self._is_loaded = True


def script_warm(module: WarmStarting, y: Tensor) -> Any:
    """`module` as TorchScript that receives `y` whenever it is loaded. The noise of `y` is `NOISE_VAR`."""
    module.receiver.register_buffer("_first_frame", to_pairs(y).clone())
    script = torch.jit.script(module.eval())

    class Kind(nn.Module):
        """Names a scripted module's type, which no Python class has. `define` looks for it here."""

        _jit_override_qualname = script.receiver._c._type().qualified_name()

    # Like modules share their type, and so its methods.
    if not script._c._has_method("__setstate__"):
        script.define(_METHODS)
    try:
        with torch.jit.optimized_execution(False), torch.no_grad():
            script(y, NOISE_VAR)
    except (RuntimeError, torch.jit.Error):
        # A user's receiver may refuse this frame, and its file must load all the same.
        script.receiver._first_frame = to_pairs(y[:0])
    return script
