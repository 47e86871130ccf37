"""Running a training config: the Trainer, its checkpoints and its log."""

import logging
import signal
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.files import PathLike, output_folder
from kalmannet_ofdm.training.config import Hardware, TrainConfig, load_config
from kalmannet_ofdm.training.module import ReceiverModule
from kalmannet_ofdm.training.optimisation import StepwiseModule
from kalmannet_ofdm.training.predictor import PredictorModule
from kalmannet_ofdm.training.reporting import Board, Terminal
from kalmannet_ofdm.training.saving import BEST, LAST, SafeCheckpointIO, Saver, check_same_run, identity_of

_HARMLESS = (
    ".*many workers",
    ".*in eval mode",
    ".*LeafSpec",
    ".*logging interval",
    ".*callbacks used to create the checkpoint",
    "GPU available but not used",
)


def train(config: PathLike, out: PathLike, overrides: Mapping[str, Any] | None = None) -> Path:
    """Train a receiver or predictor, or go on from `out`/last.ckpt, and return the path of best.ckpt.

    Args:
        config: the name of a shipped training config, or a YAML file; or a file of received frames,
            to fine-tune `auto` on.
        out: the folder for both checkpoints and TensorBoard's log.
        overrides: changes to the config, such as {"steps": 500, "trainer.devices": 2}.
    """
    settings = load_config(config, overrides)
    check_same_run(output_folder(out, BEST, LAST), settings)
    module = ReceiverModule(settings) if isinstance(settings, TrainConfig) else PredictorModule(settings)
    return fit(module, out, settings.trainer, settings.gradient_clip, identity_of(settings))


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
        try:
            trainer = lightning.Trainer(
                accelerator=_accelerator(hardware),
                devices=hardware.devices,
                num_nodes=hardware.num_nodes,
                strategy=_strategy(hardware),
                max_steps=module.steps,
                max_epochs=-1,
                gradient_clip_val=gradient_clip,
                logger=TensorBoardLogger(folder, "tensorboard", folder.name, default_hp_metric=False),
                callbacks=[Terminal(), board, saver],
                plugins=[SafeCheckpointIO()],
                num_sanity_val_steps=0,
                reload_dataloaders_every_n_epochs=1,
                use_distributed_sampler=False,
                enable_model_summary=False,
                enable_progress_bar=False,
            )
        except (MisconfigurationException, ValueError) as error:
            raise InputError(f"trainer: {error}") from None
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
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        # Lightning turns Ctrl-C into an exit, and leaves the key dead in a session that goes on.
        signal.signal(signal.SIGINT, on_ctrl_c)
        raise KeyboardInterrupt from None


def _accelerator(hardware: Hardware) -> str:
    """Lightning's own choice could be Apple's MPS, which lacks the double precision that we need."""
    if hardware.accelerator == "mps":
        raise InputError("trainer: mps has no double precision or complex solver; use accelerator: cpu")
    chosen = {"auto": "cuda" if torch.cuda.is_available() else "cpu", "gpu": "cuda"}
    return chosen.get(hardware.accelerator, hardware.accelerator)


def _strategy(hardware: Hardware) -> DDPStrategy | str:
    devices = max(torch.cuda.device_count(), 1) if hardware.devices == "auto" else hardware.devices
    if devices * hardware.num_nodes == 1:
        return "auto"
    # Buffers are constants, apart from validation metrics that each rank keeps for itself.
    return DDPStrategy(broadcast_buffers=False, find_unused_parameters=True)
