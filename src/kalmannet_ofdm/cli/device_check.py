"""Proves a device: receivers, a training step and exports on it, against a CPU in double precision."""

import copy
import importlib.util
import math
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kalmannet_ofdm._base.random import Random
from kalmannet_ofdm._base.tensors import to_double
from kalmannet_ofdm.evaluation.monte_carlo import default_batch_size
from kalmannet_ofdm.export.files import export_receiver
from kalmannet_ofdm.receivers.loading import load_receiver
from kalmannet_ofdm.simulation.scenario import Scenario
from kalmannet_ofdm.training.config import TrainConfig
from kalmannet_ofdm.training.data import Batch
from kalmannet_ofdm.training.losses import batch_loss
from kalmannet_ofdm.training.module import ReceiverModule

# Single precision stays well below this, and a wrong kernel far above.
TOLERANCE = 1e-2
RECEIVERS = {
    "winner": ("ls", "lmmse", "em", "ep", "auto", "unrolled", "kalmannet", "cnn"),
    "doubly-selective": ("imm",),
}
FORMATS = ("torchscript", "pt2")  # those that torch runs
_FRAMES, _SNR_DB = 4, 20.0


class Finding(NamedTuple):
    name: str
    difference: float  # the largest relative error of an output; infinite if it did not run
    frames_per_second: float
    error: str = ""

    @property
    def passed(self) -> bool:
        return self.difference <= TOLERANCE


def check_device(device: torch.device, batch_size: int | None = None) -> Iterator[Finding]:
    """One finding for each check. `batch_size` is for the timings, and by default suits the device."""
    checks = {
        name: partial(_receiver, name, scenario, device, batch_size)
        for scenario, names in RECEIVERS.items()
        for name in names
    }
    if importlib.util.find_spec("sionna"):
        checks["uplink"] = partial(_uplink, device, batch_size)
    checks["training step"] = partial(_training_step, device, batch_size)
    checks.update({f"export, {form}": partial(_export, form, device, batch_size) for form in FORMATS})
    for name, run in checks.items():
        try:
            yield Finding(name, *run())
        except RuntimeError as error:
            yield Finding(name, math.inf, math.nan, str(error).strip().partition("\n")[0])


def _receiver(name: str, preset: str, device: torch.device, batch_size: int | None) -> tuple[float, float]:
    scenario = Scenario.load(preset, {"grid.num_ofdm_symbols": 8} if preset == "doubly-selective" else {})
    receiver = load_receiver(name, scenario)
    return _against_double(copy.deepcopy(receiver).to(device), receiver, scenario, device, batch_size)


@torch.no_grad()
def _uplink(device: torch.device, batch_size: int | None) -> tuple[float, float]:
    """The share of wrong bits in slots that are easy to decode."""
    from kalmannet_ofdm.nr import Grant, SlotReceiver, transmit

    grant, random = Grant(slot=4, first_rb=0, rb_count=2, rnti=1, mcs_index=10), Random(0)
    bits, receiver = random.bits(batch_size or _FRAMES, grant.tb_bits), SlotReceiver().to(device)
    sent = transmit(grant, bits)
    y = (sent + 0.1 * random.complex_normal(*sent.shape)).to(device)
    wrong = float((receiver(y, [grant])[0].bits.cpu() != bits).float().mean())
    return wrong, len(y) / _seconds(lambda: receiver(y, [grant])[0].bits)


def _export(form: str, device: torch.device, batch_size: int | None) -> tuple[float, float]:
    scenario = Scenario.load("siso")
    receiver = load_receiver("ep", scenario, iterations=1)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = export_receiver(receiver, Path(folder) / f"receiver.{form}", form)
        module = torch.export.load(path).module() if form == "pt2" else torch.jit.load(path)
    return _against_double(module.to(device), receiver, scenario, device, batch_size)


@torch.no_grad()
def _against_double(
    module: Any, reference: Any, scenario: Scenario, device: torch.device, batch_size: int | None
) -> tuple[float, float]:
    frames = scenario.simulate(_FRAMES, _SNR_DB)
    wanted = reference.double()(frames.y.to(torch.complex128), frames.noise_var.double())
    y, noise_var = frames.y.to(device), frames.noise_var[0].to(device)
    difference = _difference(module(y, noise_var), wanted)
    count = batch_size or default_batch_size(scenario.grid, device)
    many = y.repeat(math.ceil(count / _FRAMES), 1, 1, 1)[:count]
    return difference, count / _seconds(lambda: module(many, noise_var)[0])


def _training_step(device: torch.device, batch_size: int | None) -> tuple[float, float]:
    count = batch_size or (24 if device.type == "cpu" else 256)
    module = ReceiverModule(TrainConfig(init="unrolled", batch_size=count))
    own = module.receivers[0]
    reference = copy.deepcopy(own).double()

    def gradient(receiver: Any, loss: Tensor) -> Tensor:
        weights = [weight for weight in receiver.parameters() if weight.requires_grad]
        parts = torch.autograd.grad(loss, weights, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts])

    with torch.no_grad():
        batch = module.sources[0](_FRAMES, Random(0, split="train"))

    def on_batch(receiver: Any, convert: Callable[[Tensor], Tensor]) -> list[Tensor]:
        parts: list[Any] = [None if part is None else convert(part) for part in batch]
        return [gradient(receiver, batch_loss(receiver, Batch(*parts)))]

    module.to(device)
    difference = _difference(on_batch(own, lambda part: part.to(device)), on_batch(reference, to_double))
    random = Random(0, split="train", device=device)
    return difference, count / _seconds(lambda: gradient(own, module.loss(random)))


def _difference(found: Sequence[Tensor], wanted: Sequence[Tensor]) -> float:
    errors = [(a.cpu() - b).norm() / b.norm().clamp(min=1e-30) for a, b in zip(found, wanted)]
    return float(torch.stack(errors).nan_to_num(math.inf, math.inf).max())


def _seconds(run: Callable[[], Tensor]) -> float:
    """The faster of two calls. Reading a value waits for the device."""

    def once() -> float:
        start = time.perf_counter()
        run().flatten()[0].item()
        return time.perf_counter() - start

    return min(once(), once())
