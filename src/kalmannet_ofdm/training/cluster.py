"""Which devices and processes a run has: one, those that Lightning starts, or those of torchrun or srun."""

import contextlib
import inspect
import os
import signal
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch.nn.parallel import DistributedDataParallel

from kalmannet_ofdm._base.ranks import Launch, launch
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.training.config import Hardware


class _Launched(SLURMEnvironment):
    """Each process counts as a node with one device, which holds however the tasks are spread."""

    def __init__(self, place: Launch):
        self.place, self.auto_requeue = place, "SLURM_JOB_ID" in os.environ
        self.requeue_signal = getattr(signal, "SIGUSR1", None)

    @property
    def main_address(self) -> str:
        return self.place.address

    @property
    def main_port(self) -> int:
        return self.place.port

    def world_size(self) -> int:
        return self.place.size

    def global_rank(self) -> int:
        return self.place.rank

    def node_rank(self) -> int:
        return self.place.rank

    def local_rank(self) -> int:
        return 0

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass


def placement(hardware: Hardware) -> dict[str, Any]:
    """Arguments for Lightning's Trainer."""
    kind, place = accelerator(hardware), launch()
    visible = max(torch.cuda.device_count(), 1) if kind == "cuda" else 1
    asked = (visible if hardware.devices == "auto" else hardware.devices) * hardware.num_nodes
    devices: Any = hardware.devices
    if place is None or (place.size == 1 and asked > 1):
        environment, nodes, size = LightningEnvironment(), hardware.num_nodes, asked
    elif asked in (1, place.size) or hardware.devices == "auto":
        environment, nodes, size = _Launched(place), place.size, place.size  # type: ignore[assignment]
        devices = [place.gpu()] if kind == "cuda" else 1
    else:
        raise InputError(
            f"trainer: devices × num_nodes is {asked}, and {place.size} processes were started; "
            "start one for each device, or leave both keys out"
        )
    strategy = "auto" if size == 1 else _data_parallel()
    return {
        "accelerator": kind,
        "devices": devices,
        "num_nodes": nodes,
        "strategy": strategy,
        "plugins": [environment],
    }


def accelerator(hardware: Hardware) -> str:
    """Lightning's own choice could be Apple's MPS, which lacks the double precision that we need."""
    if hardware.accelerator == "mps":
        raise InputError("trainer: mps has no double precision or complex solver; use accelerator: cpu")
    chosen = {"auto": "cuda" if torch.cuda.is_available() else "cpu", "gpu": "cuda"}
    return chosen.get(hardware.accelerator, hardware.accelerator)


@contextlib.contextmanager
def torch_switches(hardware: Hardware) -> Iterator[None]:
    """Sets what torch holds for the whole process, and puts it back after the run."""
    with contextlib.ExitStack() as stack:
        if accelerator(hardware) == "cuda":
            _avoid_magma(stack)
        if hardware.deterministic and not torch.are_deterministic_algorithms_enabled():
            stack.callback(torch.use_deterministic_algorithms, False)
            stack.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
            # An operator that has no deterministic form is named in a warning.
            torch.use_deterministic_algorithms(True, warn_only=True)
            torch.backends.cudnn.benchmark = False
            os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
        yield


def _avoid_magma(stack: contextlib.ExitStack) -> None:
    """By default torch hands batched solves to MAGMA, which waits for the device. A user's choice stays."""
    prefer = torch.backends.cuda.preferred_linalg_library
    if prefer() == torch._C._LinalgBackend.Default:
        # It warns that it is experimental, and fails in a build that lacks cuSOLVER.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(RuntimeError):
            prefer("cusolver")
            stack.callback(prefer, "default")


def _data_parallel() -> DDPStrategy:
    # Buffers are constants, apart from validation metrics that each rank keeps for itself.
    is_renamed = "forward_sync_buffers" in inspect.signature(DistributedDataParallel).parameters
    buffers: dict[str, Any] = {"forward_sync_buffers" if is_renamed else "broadcast_buffers": False}
    return DDPStrategy(find_unused_parameters=True, **buffers)
