"""A run's folder: best.ckpt, last.ckpt, and the check that a run which resumes there is the same."""

import contextlib
import json
import math
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

import filelock
import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from kalmannet_ofdm._base.ranks import is_first_rank
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.files import PathLike, output_folder, replacing
from kalmannet_ofdm.io.torch_files import load_weights_only
from kalmannet_ofdm.training.config import RunConfig

BEST, LAST = "best.ckpt", "last.ckpt"


@contextlib.contextmanager
def claimed(path: PathLike) -> Iterator[Path]:
    """The folder, which no other run can claim meanwhile. A run that is killed loses its claim."""
    folder = output_folder(path, BEST, LAST)
    with contextlib.ExitStack() as stack:
        if is_first_rank():
            try:
                stack.enter_context(filelock.FileLock(folder / ".lock", timeout=0))
            except filelock.Timeout:
                raise InputError(f"another run is training in {folder}; choose another folder") from None
        yield folder


def identity_of(config: RunConfig) -> dict[str, Any]:
    """The config without the keys that may change between restarts."""
    return {key: value for key, value in config.plain().items() if key not in ("trainer", "steps")}


def check_same_run(folder: Path, config: RunConfig) -> None:
    """Refuse a folder whose last.ckpt is of a run with another config."""
    if not (folder / LAST).exists():
        return
    content = load_weights_only(folder / LAST)
    if not isinstance(content, dict) or not isinstance(content.get("run"), str):
        raise InputError(f"{folder / LAST}: not a checkpoint that training can resume from")
    try:
        # Parsing it again gives the keys that an older release lacked their defaults.
        earlier = identity_of(type(config)(**json.loads(content["run"])))
    except (ValueError, TypeError):
        raise InputError(f"{folder} holds another kind of run; choose another folder") from None
    for key, value in identity_of(config).items():
        if not _same(earlier[key], value):
            raise InputError(
                f"{folder} holds a run with another `{key}`; "
                f"choose another folder, or restore {earlier[key]!s:.80}"
            )


def _same(old: Any, new: Any) -> bool:
    """Equal, but for files that have moved."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_same(old[key], new[key]) for key in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, str) and isinstance(new, str) and old != new:
        has_moved = not Path(old).exists() or (Path(new).exists() and Path(old).samefile(new))
        return PurePath(old).name == PurePath(new).name and has_moved
    return old == new


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes atomically, never writes non-finite weights, and never unpickles."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if not all(torch.isfinite(x).all() for x in checkpoint["state_dict"].values()):
            raise InputError("the weights are no longer finite; the last checkpoint is kept")
        with replacing(path) as temporary, temporary.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return load_weights_only(path)


class Saver(Checkpoint):
    """Writes last.ckpt after each validation, and best.ckpt if the score is the lowest so far.

    The score to beat is read from best.ckpt itself, so it survives a move of the folder.
    """

    def __init__(self, folder: Path, identity: dict[str, Any]):
        self.folder, self.identity = folder, json.dumps(identity)
        self.best_score: float | None = None
        self.best_step = self.last_step = 0
        if (folder / LAST).exists() and (folder / BEST).exists():
            best = load_weights_only(folder / BEST)
            self.best_score, self.best_step = _stored_score(best), best.get("global_step", 0)

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.last_step = trainer.global_step
        if module.figures:
            self._save_if_best(trainer, module)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        # An epoch that ends as soon as it is resumed has had no validation.
        if trainer.global_step > self.last_step:
            self._save_if_best(trainer, module)
            trainer.save_checkpoint(self.folder / LAST)
            self.last_step = trainer.global_step

    def _save_if_best(self, trainer: lightning.Trainer, module: Any) -> None:
        score = module.figures["val/score"]
        score = math.inf if math.isnan(score) else score
        if trainer.strategy.broadcast(self.best_score is None or score < self.best_score):
            self.best_score, self.best_step = score, trainer.global_step
            trainer.save_checkpoint(self.folder / BEST)

    def on_save_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(run=self.identity, best_score=self.best_score)


def _stored_score(best: dict[str, Any]) -> float | None:
    # The first release left the score with Lightning's own callback.
    scores = [
        best.get("best_score"),
        *(state.get("best_model_score") for state in best.get("callbacks", {}).values()),
    ]
    return next((float(score) for score in scores if score is not None), None)
