"""Training batches, drawn on the model's device as a function of (seed, rank, step)."""

import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm._base.random import Random
from kalmannet_ofdm._base.tensors import from_pairs, to_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.evaluation.metrics import ErrorRate, Nmse, channel_sums
from kalmannet_ofdm.io.frames import read_frames
from kalmannet_ofdm.io.layout import Layout
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.receivers.base import Receiver
from kalmannet_ofdm.receivers.baselines.oracles import PerfectOracle
from kalmannet_ofdm.receivers.diagnosis import some_frames
from kalmannet_ofdm.receivers.levels import find_levels
from kalmannet_ofdm.receivers.loading import load_receiver
from kalmannet_ofdm.receivers.plain import ModuleReceiver
from kalmannet_ofdm.receivers.signal_checks import wrong_labels
from kalmannet_ofdm.simulation.frames import Truth
from kalmannet_ofdm.simulation.scenario import Scenario
from kalmannet_ofdm.training import hidden_pilots
from kalmannet_ofdm.training.batch import Batch

_CERTAIN = 30.0


class SimulatedBatches(nn.Module):
    """Fresh frames at random SNRs.

    The target is the posterior given the true channel. Its cross-entropy has the same mean
    gradient as that against the bits, with far less noise.
    """

    def __init__(self, scenario: Scenario, snr_db: tuple[float, float]):
        super().__init__()
        self.simulator = scenario.simulator("train")
        self.oracle = PerfectOracle(scenario.grid)
        self.snr_db = snr_db

    def forward(self, size: int, random: Random, cost_db: Tensor | float = 0.0) -> Batch:
        """`cost_db` is taken off each SNR."""
        snr_db = random.uniform(size, low=self.snr_db[0], high=self.snr_db[1])
        frames = self.simulator(size, snr_db - cost_db, random)
        with torch.no_grad():
            target = self.oracle(frames.y, frames.noise_var, truth=frames.truth).llr
        return Batch(frames.y, frames.noise_var, None, target, frames.channel, frames.bits)


class RecordedBatches(nn.Module):
    """Frames from files. Every tenth frame is kept for validation.

    They need no channel truth, unless they hold pilots alone or the receiver is to learn `from_channel`.

    With `use_decisions`, the labels are `receiver`'s soft decisions before training, and no bits are needed.
    Each batch then hides an eighth of its pilots. Where it cannot, it gets 2 to 8 dB more noise, so that
    there is something to learn: to decide as on the cleaner signal.
    """

    y: Tensor
    noise_var: Tensor
    pilots: Tensor
    target_llr: Tensor
    channel: Tensor

    def __init__(
        self,
        files: Sequence[Path],
        layout: Layout,
        receiver: Receiver,
        use_decisions: bool,
        from_channel: bool = False,
    ):
        super().__init__()
        self.has_channel, self.layout = from_channel or not receiver.grid.num_bits, receiver.layout
        self.hides_pilots = use_decisions and not self.has_channel and hidden_pilots.can_hide_pilots(receiver)
        self.adds_noise = use_decisions and not self.hides_pilots
        if self.adds_noise and not self.has_channel:
            warnings.warn(
                "no pilots can be hidden from this receiver on this grid, so it learns from its own "
                "decisions alone, which can make it worse; compare it with benchmark on another recording",
                stacklevel=1,
            )
        parts = [_prepared(file, layout, receiver, use_decisions, self.has_channel) for file in files]
        for name, pieces in zip(("y", "noise_var", "pilots", "target_llr", "channel"), zip(*parts)):
            self.register_buffer(name, torch.cat(pieces), persistent=False)
        self.num_validation = len(self.y) // 10
        if self.num_validation == 0:
            raise InputError(f"training needs at least 10 recorded frames, got {len(self.y)}")

    def forward(self, size: int, random: Random) -> Batch:
        index = random.integers(len(self.y) - self.num_validation, size)
        batch = self._batch(index + index // 9, random)
        if not self.hides_pilots:
            return batch
        return hidden_pilots.without(batch, hidden_pilots.draw_folds(self.layout, size, random) == 0)

    def error(self, receiver: nn.Module, key: str, frames: int, random: Random) -> float:
        """The `ber` or `nmse_db` against the labels of up to `frames` of those kept for validation."""
        metric: Any = (ErrorRate() if key == "ber" else Nmse()).to(random.device)
        for batch in self._held_out(frames, random):
            found = receiver(batch.y, batch.noise_var, batch.pilots)
            if key == "ber":
                metric.update((found.llr > 0) != (batch.target_llr > 0))
            else:
                assert batch.channel is not None
                metric.update(*channel_sums(*(x[..., self.layout.used] for x in (*found[1:], batch.channel))))
        return float(metric.compute())

    def hidden_errors(self, receiver: nn.Module, frames: int, random: Random) -> Tensor:
        """`held_out_errors` on those frames. Where they are few, every pilot is hidden in turn."""
        count = min(math.ceil(256 / min(frames, self.num_validation)), hidden_pilots.FOLDS)
        parts = []
        for batch in self._held_out(frames, random):
            folds = hidden_pilots.draw_folds(self.layout, len(batch.y), random)
            parts.append(hidden_pilots.held_out_errors(receiver, batch, folds, count))
        return torch.cat(parts, dim=2)

    def _held_out(self, frames: int, random: Random) -> Iterator[Batch]:
        index = 9 + 10 * torch.arange(min(frames, self.num_validation), device=random.device)
        return (self._batch(part, random) for part in index.split(64))

    def _batch(self, index: Tensor, random: Random) -> Batch:
        y, noise_var = from_pairs(self.y[index]), self.noise_var[index]
        if self.adds_noise:
            extra = noise_var * (10 ** random.uniform(len(index), low=0.2, high=0.8) - 1)
            y = y + extra.sqrt()[:, None, None, None] * random.complex_normal(*y.shape)
            noise_var = noise_var + extra
        channel = from_pairs(self.channel[index]) if self.has_channel else None
        return Batch(y, noise_var, from_pairs(self.pilots[index]), self.target_llr[index], channel)


@torch.no_grad()
def _prepared(
    file: Path, layout: Layout, receiver: Receiver, use_decisions: bool, with_channel: bool
) -> tuple[Tensor, ...]:
    frames = read_frames(file, receiver.grid, layout)
    if with_channel and frames.channel is None:
        raise InputError(f"{file}: has no `channel`, which is all that this training can learn from")
    # An untrained module's channel would say nothing about the noise.
    gauge = receiver
    if isinstance(receiver, ModuleReceiver) and frames.noise_var is None:
        gauge = load_receiver("auto", receiver.grid).to(receiver.layout.pilots.device)
    gain, noise_var = find_levels(gauge, frames.y, frames.mean_noise(), frames.pilots)
    y, noise_var = (frames.y / gain[:, None, None, None]).to(torch.complex64), noise_var.float()
    pilots = receiver.grid.pilot_grid()[None] if frames.pilots is None else frames.pilots
    pilots = pilots.to(torch.complex64).expand(len(y), -1, -1, -1)
    channel = y[:, :0]
    if with_channel and frames.channel is not None:
        channel = (frames.channel / gain[:, None, None, None, None]).to(y)
    if with_channel and not use_decisions and frames.bits is None and frames.symbols is None:
        # Nothing is known of the bits.
        target = y.real.new_zeros(len(y), receiver.grid.num_bits)
    elif not use_decisions and frames.bits is not None:
        target = _CERTAIN * (2.0 * frames.bits - 1)
        some = some_frames(len(y), 8)
        decided = load_receiver("ep", receiver.grid)(y[some], noise_var[some], pilots[some]).llr
        for cause in wrong_labels(receiver.grid, decided, frames.bits[some]):
            warnings.warn(f"{file}: {cause}", stacklevel=1)
    elif use_decisions or frames.symbols is not None:
        batches = zip(y.split(128), noise_var.split(128), pilots.split(128))
        target = torch.cat([receiver(*batch).llr for batch in batches])
        if not use_decisions and frames.symbols is not None:
            target = _where_known(frames.symbols, receiver.grid, target)
    else:
        raise InputError(f"{file}: has no `bits`; to train without them, set labels: decisions")
    return to_pairs(y), noise_var, to_pairs(pilots), target, to_pairs(channel)


def _where_known(symbols: Tensor, grid: Grid, otherwise: Tensor) -> Tensor:
    """LLRs that are certain of the bits of `symbols` [frame, tx, symbol, tone], where those are not 0."""
    wired = torch.eye(grid.num_tx, dtype=symbols.dtype)[None, :, :, None, None]
    truth = Truth(wired.expand(len(symbols), -1, -1, *symbols.shape[2:]), None)
    llr = PerfectOracle(grid.replace(num_rx=grid.num_tx))(symbols, 1e-4, truth=truth).llr
    block, tone = grid.bit_mask().nonzero()[:, :2].unbind(1)
    is_known = (symbols != 0).any(dim=1)[:, block * grid.num_slots, tone]
    return torch.where(is_known, _CERTAIN * llr.sign(), otherwise)
