"""Running a training config: the Trainer, its checkpoints and its log."""

import json
import logging
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.files import PathLike, output_folder, replacing
from kalmannet_ofdm.io.torch_files import load_weights_only
from kalmannet_ofdm.training.config import Hardware, TrainConfig, load_config
from kalmannet_ofdm.training.module import ReceiverModule
from kalmannet_ofdm.training.optimisation import StepwiseModule
from kalmannet_ofdm.training.predictor import PredictorModule


def train(config: PathLike, out: PathLike, overrides: Mapping[str, Any] | None = None) -> Path:
    """Train a receiver or predictor, or go on from `out`/last.ckpt, and return the path of best.ckpt.

    Args:
        config: the name of a shipped training config, or a YAML file.
        out: the folder for both checkpoints and TensorBoard's log.
        overrides: changes to the config, such as {"steps": 500, "trainer.devices": 2}.
    """
    settings = load_config(config, overrides)
    # These may change between restarts without making it another run.
    identity = {k: v for k, v in settings.plain().items() if k not in ("trainer", "steps")}
    module = ReceiverModule(settings) if isinstance(settings, TrainConfig) else PredictorModule(settings)
    return fit(module, out, settings.trainer, settings.gradient_clip, identity)


def fit(
    module: StepwiseModule, out: PathLike, hardware: Hardware, gradient_clip: float, identity: dict[str, Any]
) -> Path:
    """Run or resume `module`. A folder that holds a run of another `identity` is refused."""
    folder = output_folder(out).resolve()
    last = folder / "last.ckpt"
    if last.exists():
        _check_same_run(last, identity)
    saving: dict[str, Any] = {
        "dirpath": folder,
        "enable_version_counter": False,
        "save_on_train_epoch_end": True,
    }
    callbacks = [
        _Report(identity),
        ModelCheckpoint(filename="best", monitor="val/score", **saving),
        ModelCheckpoint(filename="last", **saving),
    ]
    if sys.stdout.isatty():
        callbacks.append(TQDMProgressBar())
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        for harmless in (
            ".*many workers",
            ".*exists and is not empty",
            ".*in eval mode",
            ".*LeafSpec",
            ".*logging interval",
            ".*dirpath has changed",
            ".*could not find the monitored key",
        ):
            warnings.filterwarnings("ignore", harmless)
        try:
            trainer = lightning.Trainer(
                accelerator=hardware.accelerator,
                devices=hardware.devices,
                num_nodes=hardware.num_nodes,
                strategy=_strategy(hardware),
                max_steps=module.steps,
                max_epochs=-1,
                gradient_clip_val=gradient_clip,
                logger=TensorBoardLogger(folder, name="", version="tensorboard", default_hp_metric=False),
                callbacks=callbacks,
                plugins=[_SafeCheckpointIO()],
                log_every_n_steps=10,
                num_sanity_val_steps=0,
                reload_dataloaders_every_n_epochs=1,
                use_distributed_sampler=False,
                enable_model_summary=False,
                enable_progress_bar=sys.stdout.isatty(),
            )
        except (MisconfigurationException, ValueError) as error:
            raise InputError(f"trainer: {error}") from None
        trainer.fit(module, ckpt_path=last if last.exists() else None)
    return folder / "best.ckpt"


def _strategy(hardware: Hardware) -> DDPStrategy | str:
    devices = max(torch.cuda.device_count(), 1) if hardware.devices == "auto" else hardware.devices
    if devices * hardware.num_nodes == 1:
        return "auto"
    # Buffers are constants, apart from validation metrics that each rank keeps for itself.
    return DDPStrategy(broadcast_buffers=False, find_unused_parameters=True)


def _check_same_run(last: Path, identity: dict[str, Any]) -> None:
    content = load_weights_only(last)
    if not isinstance(content, dict) or not isinstance(content.get("run"), str):
        raise InputError(f"{last}: not a checkpoint that training can resume from")
    earlier, now = json.loads(content["run"]), json.loads(json.dumps(identity))
    for key in earlier:
        if earlier[key] != now.get(key):
            raise InputError(
                f"{last.parent} holds a run with another `{key}`; "
                f"choose another folder, or restore {earlier[key]!s:.80}"
            )


class _SafeCheckpointIO(TorchCheckpointIO):
    """Writes atomically, never writes non-finite weights, and never unpickles."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if not all(torch.isfinite(x).all() for x in checkpoint["state_dict"].values()):
            raise InputError("the weights are no longer finite; the last checkpoint is kept")
        with replacing(path) as temporary, temporary.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return load_weights_only(path)


class _Report(Callback):
    """Prints each validation, and marks each checkpoint with its run."""

    def __init__(self, identity: dict[str, Any]):
        self.identity = json.dumps(identity)

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        figures = {k: float(v) for k, v in trainer.callback_metrics.items()}
        parts = []
        for key, value in figures.items():
            if key.startswith("val/"):
                beside = figures.get(key.replace("val/", "baseline/"))
                parts.append(
                    f"{key[4:]} {value:.4g}" + ("" if beside is None else f" (baseline {beside:.4g})")
                )
        if figures.get("train/skipped_steps"):
            parts.append(f"{figures['train/skipped_steps']:.0f} steps skipped")
        if trainer.is_global_zero:
            print(f"step {trainer.global_step}: {', '.join(parts)}", flush=True)

    def on_save_checkpoint(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["run"] = self.identity
