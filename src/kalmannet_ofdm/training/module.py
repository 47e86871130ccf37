"""The Lightning module that trains a receiver."""

import copy
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm._base.memory import kept_for_backward, memory_of, require_memory
from kalmannet_ofdm._base.random import Random
from kalmannet_ofdm._base.recompute import recomputing
from kalmannet_ofdm._base.tensors import never_waiting
from kalmannet_ofdm.errors import InputError, unknown_name
from kalmannet_ofdm.evaluation.metrics import decibels
from kalmannet_ofdm.evaluation.monte_carlo import run_point
from kalmannet_ofdm.io.checkpoint import KEY, UNNAMED, Checkpoint, load_weights, start_from
from kalmannet_ofdm.io.files import digest
from kalmannet_ofdm.networks.layers import Network
from kalmannet_ofdm.receivers.bands import innermost
from kalmannet_ofdm.receivers.base import Receiver
from kalmannet_ofdm.receivers.loading import (
    as_receiver,
    build_receiver,
    checkpoint_for,
    checkpoint_path,
    load_receiver,
)
from kalmannet_ofdm.receivers.plain import ModuleReceiver, gives_channel, in_mode
from kalmannet_ofdm.receivers.registry import entry
from kalmannet_ofdm.simulation.scenario import Scenario
from kalmannet_ofdm.training.config import CUSTOM_LOSS, TrainConfig
from kalmannet_ofdm.training.data import RecordedBatches, SimulatedBatches
from kalmannet_ofdm.training.hidden_pilots import can_hide_pilots, change_at_worst
from kalmannet_ofdm.training.losses import Loss, batch_loss
from kalmannet_ofdm.training.optimisation import StepwiseModule
from kalmannet_ofdm.training.saving import LAST
from kalmannet_ofdm.training.signal import LearnedSignal

# The least that a backward pass keeps for each link, symbol and tone, and far more than any of ours does.
_CELL_BYTES, _AMPLE_CELL_BYTES = 200, 200_000


def _log_ratio(key: str, ours: float, baseline: float) -> float:
    if key == "nmse_db":
        return (ours - max(baseline, -100.0)) * math.log(10) / 10
    return math.log((ours + 1e-6) / (baseline + 1e-6))


class ReceiverModule(StepwiseModule):
    """A learned receiver with its data, loss and validation, as a `TrainConfig` describes them."""

    def __init__(self, config: TrainConfig, given: nn.Module | None = None, criterion: Loss | None = None):
        """`given` stands in for the config's receiver, and `criterion` for its loss."""
        super().__init__(config.steps, config.validation.every, config.learning_rate, config.seed)
        if (config.receiver == UNNAMED) != (given is not None) or (CUSTOM_LOSS in config.loss) != bool(
            criterion
        ):
            raise InputError(
                "this run needs its module and its loss function again, which only Python can give"
            )
        self.config = config
        scenarios = config.scenarios()
        self.scenario = scenarios[0]
        self.signal = LearnedSignal(self.scenario.grid, config.learn) if config.learn else None
        if self.signal is not None:
            scenarios = [self.scenario.replace(grid=self.signal.grid)]
        self.start = (
            None if config.init is None else Checkpoint.load(checkpoint_path(config.init, self.scenario))
        )
        self.is_fine_tuning = self.start is not None
        self.options = {**(self.start.options if self.start else {}), **config.options}
        self.label = config.receiver if given is None else type(given).__name__
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(config.seed)
            self.receivers = nn.ModuleList(self._built(scenario, given) for scenario in scenarios).train()
        # In a list, so that a loss that is a module adds no weights to the run.
        self.criterion = [self._checked(config.loss) if criterion is None else criterion]
        has_bits = self.scenario.grid.num_bits and config.loss.keys() != {"mse"}
        self.scored = "ber" if has_bits else "nmse_db"
        self._prepare_weights()

        if config.frames:
            first: Any = self.receivers[0]
            uses = (config.labels == "decisions", "mse" in config.loss)
            with in_mode(first, training=not isinstance(first, ModuleReceiver)):
                self.sources = nn.ModuleList([RecordedBatches(config.frames, config.layout, first, *uses)])
            self.is_fine_tuning |= bool(self.sources[0].hides_pilots)
        else:
            self.sources = nn.ModuleList(SimulatedBatches(s, config.snr_db) for s in scenarios)
            self.validation_frames = scenarios[0].simulator("validation")
            # The baseline keeps the signal that the run began with.
            self.baseline_frames = self.scenario.simulator("validation") if config.learn else None
        self.baseline = load_receiver(config.validation.baseline, self.scenario).requires_grad_(False)
        self.recordings = [
            digest(file)
            for file in (
                *self.scenario.recordings.train,
                *self.scenario.recordings.validation,
                *config.frames,
            )
        ]
        self._baseline_rows: dict[float, dict[str, Any]] = {}
        self._start_errors: Tensor | None = None  # on the hidden pilots, before the first step

    def _built(self, scenario: Scenario, given: nn.Module | None) -> Receiver:
        config = self.config
        if given is not None:
            if config.options:
                raise InputError("a module is built already, so it takes no options")
            if isinstance(given, Receiver) and (config.variations or config.learn):
                raise InputError(
                    "variations and learn rebuild the receiver, so give its name or a plain module"
                )
            return as_receiver(given, scenario)
        if config.variations and not entry(config.receiver).any_grid:
            raise InputError(f"{config.receiver} is tied to one grid, so it cannot train on variations")
        return build_receiver(config.receiver, scenario, torch.float32, self.options)[0]

    def _checked(self, terms: dict[str, float]) -> dict[str, float]:
        """The terms of the loss, once it is known that each has something to compare."""
        has_bits, has_channel = self.scenario.grid.num_bits > 0, gives_channel(self.receivers[0])
        if "bce" in terms and not has_bits:
            raise InputError("the loss bce needs data, and the grid has pilots alone; use mse")
        if not has_channel and ("mse" in terms or not has_bits):
            raise InputError(
                f"{self.label} gives no channel, so it needs data cells and the loss bce or auto"
            )
        # The known channel's LLRs are no fixed target once the signal itself moves.
        return {"bce": 1.0} if self.config.learn and has_bits and terms.keys() == {"auto"} else terms

    def _prepare_weights(self) -> None:
        first, start = innermost(self.receivers[0]), self.start
        if self.signal is None and not any(p.requires_grad for p in first.parameters()):
            raise InputError(f"{self.label} has no weights to train")
        if start is not None:
            if start.receiver != self.config.receiver and start.weights.keys() - first.state_dict().keys():
                raise InputError(f"init is a {start.receiver} checkpoint, and the receiver is {self.label}")
            start_from(first, start.weights, str(self.config.init))
        shared = {name for name, weight in first.named_parameters() if weight.requires_grad}
        parts = dict(first.named_modules())
        for name in self.config.frozen:
            if name not in parts:
                raise unknown_name("submodule", name, [part for part in parts if part.count(".") < 2])
            parts[name].requires_grad_(False)
        if not any(p.requires_grad for p in self.parameters()):
            raise InputError("every weight is frozen")
        for module in self.receivers.modules():
            if isinstance(module, Network | ModuleReceiver):
                module.half_precision = self.config.trainer.precision == "bf16-mixed"
        for other in self.receivers[1:]:
            for name, weight in first.named_parameters():
                if name in shared:
                    owner, _, leaf = name.rpartition(".")
                    setattr(innermost(other).get_submodule(owner), leaf, weight)

    def on_fit_start(self) -> None:
        for source in self.sources:
            if isinstance(source, SimulatedBatches):
                source.simulator.check_memory(self.config.batch_size, self.device, "training on", _CELL_BYTES)
        for index in range(len(self.receivers)):
            self._check_memory(index)
        super().on_fit_start()

    def _check_memory(self, index: int) -> None:
        """Where a step might not fit, count what two and three frames keep, and refuse it if it cannot."""
        receiver: Any = self.receivers[index]
        grid, frames = receiver.grid, self.config.batch_size
        cells = frames * grid.num_rx * grid.num_tx * grid.num_ofdm_symbols * grid.num_tones
        if cells * _AMPLE_CELL_BYTES < memory_of(self.device) or frames < 3:
            return
        # A user's module may count its batches, or draw at random.
        state = copy.deepcopy(receiver.state_dict())
        with torch.random.fork_rng(devices=[]):
            random = Random(self.seed, split="train", device=self.device)
            two, three = (kept_for_backward(partial(self._loss_of, index, n, random)) for n in (2, 3))
        receiver.load_state_dict(state)
        remedy = "lower batch_size" + (
            "" if self.config.trainer.recompute else ", or set trainer.recompute=true"
        )
        require_memory(two + (frames - 2) * (three - two), self.device, f"a step on {frames} frames", remedy)

    def _scenario_of(self, step: int) -> int:
        share, others = self.config.variation_share, len(self.receivers) - 1
        before = math.floor(step * share)
        return 1 + before % others if others and math.floor((step + 1) * share) > before else 0

    def loss(self, random: Random) -> Tensor:
        return self._loss_of(self._scenario_of(self.global_step), self.config.batch_size, random)

    def _loss_of(self, index: int, frames: int, random: Random) -> Tensor:
        source, receiver = self.sources[index], self.receivers[index]
        with torch.set_grad_enabled(self.signal is not None), never_waiting():
            if self.signal is None:
                batch = source(frames, random)
            else:
                self.signal.tell(source, receiver)
                batch = source(frames, random, self.signal.snr_cost_db())
        # A receiver that finds the noise itself must manage with and without the hint.
        hint = not receiver.finds_levels or self.global_step % 2 == 0
        with recomputing(self.config.trainer.recompute):
            return batch_loss(receiver, batch, hint=hint, loss=self.criterion[0])

    def score(self) -> dict[str, float]:
        """Bit or channel errors beside the baseline's; the score is their mean log ratio."""
        if self.config.frames:
            return self._score_recorded()
        settings, score = self.config.validation, 0.0
        figures: dict[str, float] = {}
        self.rows, cost_db = [], 0.0
        if self.signal is not None:
            self.signal.tell(self.validation_frames, self.receivers[0])
            cost_db = float(self.signal.snr_cost_db())
        run = partial(run_point, frames=settings.frames, seed=self.seed, split="validation")
        for snr in settings.snr_db:
            if snr not in self._baseline_rows:
                baseline, frames = (
                    f"{settings.baseline} (baseline)",
                    self.baseline_frames or self.validation_frames,
                )
                self._baseline_rows[snr] = run({baseline: self.baseline}, frames, snr)[0]
            (ours,) = run({self.label: self.receivers[0]}, self.validation_frames, snr - cost_db)
            ours, theirs = {**ours, "snr_db": snr}, self._baseline_rows[snr]
            self.rows += [ours, theirs]
            for row, label in ((ours, "val"), (theirs, "baseline")):
                known = (key for key in ("ber", "nmse_db") if row.get(key) is not None)
                figures |= {f"{label}/{key}_{snr:g}dB": row[key] for key in known}
            score += _log_ratio(self.scored, ours[self.scored], theirs[self.scored]) / len(settings.snr_db)
        return {**figures, "val/score": score}

    def _score_recorded(self) -> dict[str, float]:
        """On the frames that training never draws: against their labels, or else on hidden pilots."""
        source: Any = self.sources[0]
        receiver, frames = self.receivers[0], self.config.validation.frames
        random = partial(Random, self.seed, split="validation", device=self.device)
        if not source.hides_pilots:
            key = self.scored
            ours, theirs = (source.error(x, key, frames, random()) for x in (receiver, self.baseline))
            return {f"val/{key}": ours, f"baseline/{key}": theirs, "val/score": _log_ratio(key, ours, theirs)}
        scored = {"val": receiver} | ({"baseline": self.baseline} if can_hide_pilots(self.baseline) else {})
        errors = {name: source.hidden_errors(x, frames, random()) for name, x in scored.items()}
        if self._start_errors is None:
            self._start_errors = errors["val"]
        figures = {
            f"{name}/hidden_db": decibels(float(x[0, 0].sum() / x[0, 1].sum())) for name, x in errors.items()
        }
        return {**figures, "val/score": change_at_worst(errors["val"], self._start_errors)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._start_errors = checkpoint.get("start_errors")
        # The receiver's own weights keep their names from release to release; the rest is rebuilt.
        load_weights(innermost(self.receivers[0]), checkpoint[KEY]["weights"], LAST)
        stored, state = checkpoint["state_dict"], self.state_dict()
        trained = (
            name for name, weight in self.named_parameters(remove_duplicate=False) if weight.requires_grad
        )
        checkpoint["state_dict"] = state | {name: stored[name] for name in trained if name in stored}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        earlier = self.start.training if self.start else {}
        training: dict[str, Any] = {
            "scenario": self.scenario.name,
            "steps": self.global_step,
            "frames": self.global_step * self.config.batch_size * self.trainer.world_size,
            "cpu_seconds": round(self.cpu_seconds()),
            "recordings": sorted({*earlier.get("recordings", ()), *self.recordings}),
            "fine_tuned_from": earlier or None,
        }
        saved = checkpoint_for(self.receivers[0])  # type: ignore[arg-type]
        if self.signal is not None:
            saved, training["learned"] = (
                saved._replace(grid=self.signal.learned_grid()),
                list(self.config.learn),
            )
        if saved.receiver == UNNAMED:
            saved = saved._replace(training={**saved.training, **training})
        else:
            # Without the scenario's own options, which another scenario would replace.
            saved = saved._replace(options=self.options, training=training)
        checkpoint.update(saved.stored(), start_errors=self._start_errors)
