"""Keeps TorchScript's optimiser away from a file, whoever loads it.

The optimiser inlines every call and then profiles the result, which takes `auto` over half a minute and
gains little. But torch runs `__setstate__` with it off, and a function keeps the plan of its first call.
So the file receives one frame while it is loaded.
"""

from typing import Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm._base.tensors import to_pairs

# Freezing copies a module through these methods too, with the optimiser on and `_is_loaded` set already.
# It renames the state's type only if that stands alone, so the frame travels within the receiver.
_METHODS = """
def __getstate__(self):
    return self.receiver

def __setstate__(self, receiver: {kind}) -> None:
    self.receiver = receiver
    self.training = receiver.training
    if self._is_loaded is None and not receiver._first_frame.is_meta:
        self.forward(torch.view_as_complex(receiver._first_frame), {noise_var})
    self._is_loaded = True
"""


class WarmStarting(nn.Module):
    """Its only state is `receiver`, and its `forward` starts with `y, noise_var`."""

    _is_loaded: bool | None

    def __init__(self, receiver: nn.Module):
        super().__init__()
        self.receiver: Any = receiver
        self._is_loaded = True


def script_warm(module: WarmStarting, y: Tensor, noise_var: float | None) -> Any:
    """`module` as TorchScript that calls itself with these arguments whenever it is loaded."""
    module.receiver.register_buffer("_first_frame", to_pairs(y).clone())
    script = torch.jit.script(module.eval())

    class Kind(nn.Module):
        """Names a scripted module's type, which no Python class has."""

        _jit_override_qualname = script.receiver._c._type().qualified_name()

    script.define(_METHODS.format(kind=Kind.__name__, noise_var=noise_var))
    return script
