"""TorchScript by tracing, for users' receivers whose Python does not script."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import kalmannet_ofdm
from kalmannet_ofdm._base.tensors import from_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.export.examples import example
from kalmannet_ofdm.phy.detection.observation import check_samples, noise_levels
from kalmannet_ofdm.receivers.base import Receiver, required_noise
from kalmannet_ofdm.receivers.plain import ModuleReceiver

_TOLERANCE = 1e-2


class _AsTuple(nn.Module):
    def __init__(self, receiver: Receiver):
        super().__init__()
        self.receiver = receiver

    def forward(self, y: Tensor, noise_var: Tensor, pilots: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.receiver(y, noise_var, pilots))


class Traced(nn.Module):
    """A trace has one form for each argument and no checks, so this part, which scripts, sees to both."""

    pilots: Tensor

    def __init__(self, receiver: Receiver):
        """`receiver` is used up."""
        super().__init__()
        self.shape, self.finds_levels = receiver.layout.shape, receiver.finds_levels
        self.register_buffer("pilots", receiver.layout.pilots.clone())
        # Another size, scale and noise than the trace sees.
        checks = [example(receiver, 1, 0.3, 1e-3), example(receiver, 5, 2.0, 0.3)]
        with torch.no_grad():
            wanted = [receiver(*arguments) for arguments in checks]
            self.graph = _trace(receiver)
            if not all(_agrees(self.graph, *check) for check in zip(checks, wanted)):
                raise InputError(
                    "the receiver neither scripts nor traces: its path depends on the values or the number "
                    "of frames. Choose with torch.where, or write it so that torch.jit.script takes it"
                )

    def forward(
        self, y: Tensor, noise_var: Tensor | float | None = None, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        check_samples(y, self.shape)
        own = from_pairs(self.pilots)
        y = y.to(own.dtype)
        if self.finds_levels and noise_var is None:
            noise = noise_levels(0.0, y)
        else:
            noise = noise_levels(required_noise(noise_var), y)
        if noise.numel() != noise.shape[0]:
            raise InputError("this export takes noise_var as a scalar or [frame]")
        sent = (own if pilots is None else pilots.to(own.dtype)).expand([y.shape[0]] + list(own.shape))
        with torch.no_grad():
            llr, channel, channel_var = self.graph(y, noise.flatten().expand(y.shape[0]), sent)
        return llr, channel, channel_var


def _trace(receiver: Receiver) -> Any:
    if isinstance(receiver, ModuleReceiver):
        # A module that scripts keeps its branches inside the trace.
        with contextlib.suppress(Exception):
            receiver.module = torch.jit.script(receiver.module)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        graph = torch.jit.trace(_AsTuple(receiver), example(receiver, 3, 1.0, 0.03), check_trace=False)
    libraries = [Path(package.__path__[0]) for package in (kalmannet_ofdm, torch)]
    for warning in raised:
        file = Path(warning.filename)
        if warning.category is torch.jit.TracerWarning and not any(map(file.is_relative_to, libraries)):
            warnings.warn(
                f"the export is a trace, which holds fixed a value that {file.name} reads in line "
                f"{warning.lineno}",
                stacklevel=2,
            )
    return graph


def _agrees(graph: Any, arguments: tuple[Tensor, ...], wanted: tuple[Tensor, ...]) -> bool:
    try:
        with torch.jit.optimized_execution(False):
            found = graph(*arguments)
    except RuntimeError:
        return False
    return all(a.shape == b.shape and (a - b).norm() <= _TOLERANCE * b.norm() for a, b in zip(found, wanted))
