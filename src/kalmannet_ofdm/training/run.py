"""Running a training config: the Trainer, its checkpoints and its log."""

import contextlib
import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.checkpoint import UNNAMED, Checkpoint, load_weights
from kalmannet_ofdm.io.files import PathLike, output_folder, write_text
from kalmannet_ofdm.receivers.bands import innermost
from kalmannet_ofdm.receivers.plain import in_mode
from kalmannet_ofdm.training.cluster import placement, torch_switches
from kalmannet_ofdm.training.config import CUSTOM_LOSS, Hardware, TrainConfig, load_config
from kalmannet_ofdm.training.module import ReceiverModule
from kalmannet_ofdm.training.optimisation import StepwiseModule
from kalmannet_ofdm.training.predictor import PredictorModule
from kalmannet_ofdm.training.reporting import Board, Terminal
from kalmannet_ofdm.training.saving import (
    BEST,
    LAST,
    SafeCheckpointIO,
    Saver,
    check_same_run,
    claimed,
    identity_of,
)

SCENARIO = "scenario.yaml"
_HARMLESS = (
    ".*many workers",
    ".*in eval mode",
    ".*LeafSpec",
    ".*logging interval",
    ".*callbacks used to create the checkpoint",
    "GPU available but not used",
)


def train(
    config: PathLike | Mapping[str, Any],
    out: PathLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    receiver: nn.Module | str | None = None,
) -> Path:
    """Train a receiver or predictor, or go on from `out`/last.ckpt, and return the path of best.ckpt.

    Args:
        config: the name of a shipped training config, a YAML file, or a dict of the same keys; or a file of
            received frames, to fine-tune `auto` on. In a dict, `scenario` may be a `Scenario`, and `loss` a
            function of a `Reception` and its batch.
        out: the folder for both checkpoints and TensorBoard's log.
        overrides: changes to the config, such as {"steps": 500, "trainer.devices": 2}.
        receiver: in place of the config's. Any module is trained in place, and ends with the best weights.
    """
    changes = {**(overrides or {}), **({} if receiver is None else {"receiver": receiver})}
    config = dict(config) if isinstance(config, Mapping) else config
    given = _taken_out("receiver", UNNAMED, config, changes)
    criterion = _taken_out("loss", CUSTOM_LOSS, config, changes)
    if given is not None and not isinstance(given, nn.Module):
        raise InputError(f"the receiver must be a name or a module that is built already, got {given!r:.60}")
    settings = load_config(config, changes)
    with claimed(out) as folder, _borrowed(given):
        check_same_run(folder, settings)
        module: StepwiseModule
        if isinstance(settings, TrainConfig):
            module = ReceiverModule(settings, given, criterion)
        else:
            module = PredictorModule(settings)
            if settings.trainer.precision != "32":
                warnings.warn(
                    "the predictor trains in single precision, whatever `precision` is", stacklevel=2
                )
        best = fit(module, out, settings.trainer, settings.gradient_clip, identity_of(settings))
    # Other ranks may not see the folder.
    if isinstance(module, ReceiverModule) and module.trainer.is_global_zero:
        if given is not None:
            load_weights(innermost(given), Checkpoint.load(best).weights, BEST)
        if module.signal is not None:
            learned = module.scenario.replace(grid=Checkpoint.load(best).grid).plain()
            write_text(
                best.with_name(SCENARIO), yaml.safe_dump(learned, default_flow_style=None, sort_keys=False)
            )
    return best


def _taken_out(key: str, mark: str, *configs: Any) -> Any:
    """The last value of `key`, if it is code. No file can hold that, so the configs get `mark` instead."""
    found = None
    for config in configs:
        if isinstance(config, dict) and key in config:
            found = config[key] if callable(config[key]) else None
            config[key] = config[key] if found is None else mark
    return found


@contextlib.contextmanager
def _borrowed(module: nn.Module | None) -> Iterator[None]:
    """A user's module gets back its mode, its device, and the weights that `frozen` has held."""
    if module is None:
        yield
        return
    trainable = [(weight, weight.requires_grad) for weight in module.parameters()]
    device = trainable[0][0].device if trainable else torch.device("cpu")
    try:
        with in_mode(module, training=True):
            yield
    finally:
        for weight, was_trainable in trainable:
            if weight.requires_grad != was_trainable:
                weight.requires_grad_(was_trainable)
        module.to(device)


def fit(
    module: StepwiseModule, out: PathLike, hardware: Hardware, gradient_clip: float, identity: dict[str, Any]
) -> Path:
    """Run or resume `module`, and mark its checkpoints with `identity`."""
    folder = output_folder(out).resolve()
    saver = Saver(folder, identity)
    board = Board({**identity, "steps": module.steps, "trainer": hardware.plain()})
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        for message in _HARMLESS:
            warnings.filterwarnings("ignore", message)
        placed = placement(hardware)
        placed["plugins"].append(SafeCheckpointIO())
        try:
            trainer = lightning.Trainer(
                **placed,
                # Under SLURM, Lightning resumes whatever hpc_ckpt it finds here.
                default_root_dir=folder,
                max_steps=module.steps,
                max_epochs=-1,
                gradient_clip_val=gradient_clip,
                logger=TensorBoardLogger(folder, "tensorboard", folder.name, default_hp_metric=False),
                callbacks=[Terminal(), board, saver],
                num_sanity_val_steps=0,
                reload_dataloaders_every_n_epochs=1,
                use_distributed_sampler=False,
                enable_model_summary=False,
                enable_progress_bar=False,
            )
        except (MisconfigurationException, ValueError) as error:
            raise InputError(f"trainer: {error}") from None
        with torch_switches(hardware):
            _run(trainer, module, saver)
    if trainer.is_global_zero and module.is_fine_tuning and saver.best_step == 0:
        warnings.warn("no step scored better than `init`, so best.ckpt holds its weights", stacklevel=1)
    return folder / BEST


def _run(trainer: lightning.Trainer, module: StepwiseModule, saver: Saver) -> None:
    last, on_ctrl_c = saver.folder / LAST, signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, ckpt_path=last if last.exists() else None)
    except SystemExit as stop:
        if trainer.is_global_zero:
            kept = f"resumes from step {saver.last_step}, in {last}" if last.exists() else "starts again"
            when = "" if last.exists() else ", before the first checkpoint"
            print(
                f"Interrupted at step {trainer.global_step}{when}. The same command {kept}.", file=sys.stderr
            )
        if trainer.received_sigterm:
            # Lightning's own status is 0, which a scheduler takes for a finished job.
            raise SystemExit(128 + signal.SIGTERM) from None
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        # Lightning turns Ctrl-C into an exit, and leaves the key dead in a session that goes on.
        signal.signal(signal.SIGINT, on_ctrl_c)
        raise KeyboardInterrupt from None
