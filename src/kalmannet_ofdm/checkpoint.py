"""Trained receivers on disk: plain values and tensors, loadable with `weights_only`."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.files import PathLike, check_format, replacing
from kalmannet_ofdm.io.torch_files import load_weights_only
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.priors.prior import Prior
from kalmannet_ofdm.receivers.users import single_user

CHECKPOINT_FORMAT = 1
# The description sits under one key, so that a Lightning checkpoint can carry it as well.
KEY = "kalmannet_ofdm"


class Checkpoint(NamedTuple):
    receiver: str  # a registered name
    options: dict[str, Any]
    grid: Grid
    prior: Prior
    weights: dict[str, Tensor]
    training: dict[str, Any]  # scenario, steps, frames, seconds, and the recordings that it saw

    def stored(self) -> dict[str, Any]:
        prior = {name: part.detach().cpu().clone() for name, part in self.prior.parts().items()}
        values = {**self._asdict(), "grid": self.grid.plain(), "prior": prior}
        return {KEY: {"format": CHECKPOINT_FORMAT, **values}}

    def save(self, path: PathLike) -> None:
        with replacing(path) as temporary, temporary.open("wb") as file:
            torch.save(self.stored(), file)

    @classmethod
    def load(cls, path: PathLike) -> "Checkpoint":
        content = load_weights_only(path)
        values = content.get(KEY) if isinstance(content, dict) else None
        if not isinstance(values, dict):
            raise InputError(f"{path}: not a kalmannet_ofdm checkpoint")
        check_format(values.get("format"), CHECKPOINT_FORMAT, str(path))
        try:
            grid, prior, weights = (
                Grid(**values["grid"]),
                Prior(**values["prior"]),
                values["weights"],
            )
            finite = all(bool(torch.isfinite(weight).all()) for weight in weights.values())
            found = cls(
                str(values["receiver"]),
                dict(values["options"]),
                grid,
                prior,
                weights,
                dict(values["training"]),
            )
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"{path}: the checkpoint is damaged ({error})") from None
        if not finite:
            raise InputError(f"{path}: the checkpoint holds NaN or infinite weights")
        return found


def _weight_names(receiver: nn.Module) -> list[str]:
    priors = tuple(
        f"{name}."
        for name, module in receiver.named_modules(remove_duplicate=False)
        if isinstance(module, Prior)
    )
    return [name for name in receiver.state_dict() if not name.startswith(priors)]


def weights_of(receiver: nn.Module) -> dict[str, Tensor]:
    """A receiver's state without its prior, which is stored apart so that it can be exchanged."""
    receiver = single_user(receiver)
    state = receiver.state_dict()
    return {name: state[name].detach().cpu().clone() for name in _weight_names(receiver)}


def load_weights(receiver: nn.Module, weights: dict[str, Tensor], source: str) -> None:
    state = receiver.state_dict()
    wanted = {name: state[name].shape for name in _weight_names(receiver)}
    given = {name: weight.shape for name, weight in weights.items()}
    if wanted != given:
        name = min(name for name in wanted | given if wanted.get(name) != given.get(name))
        raise InputError(
            f"{source}: the weights do not fit this receiver's options or prior ({name} differs)"
        )
    receiver.load_state_dict(weights, strict=False)
