"""Trained receivers and predictors on disk: plain values and tensors, loadable with `weights_only`.

The description is under the key `kalmannet_ofdm`. It has format 2 if it is of `auto`, or has radios, no
prior, no data, `bits_per_cell`, `tone_pairs`, or other points or labels than 3GPP's; otherwise format 1.
"""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from kalmannet_ofdm._base import resources
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.files import PathLike, check_format, replacing
from kalmannet_ofdm.io.torch_files import load_weights_only
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.phy.points import is_3gpp
from kalmannet_ofdm.prediction.learned import LearnedPredictor
from kalmannet_ofdm.priors.prior import Prior

# What the first release can read is written as 1, and so has none of the later keys.
CHECKPOINT_FORMAT = 2
_LATER_GRID_KEYS = {"bits_per_cell", "tone_pairs"}
# The description sits under one key, so that a Lightning checkpoint can carry it as well.
KEY = "kalmannet_ofdm"
SHIPPED_PREDICTOR = "predictor"
# In place of a name: the user brings the module, and the checkpoint has its weights.
UNNAMED = "<module>"


class Checkpoint(NamedTuple):
    receiver: str  # a registered name, or `UNNAMED`
    options: dict[str, Any]
    grid: Grid
    prior: Prior | None
    weights: dict[str, Tensor]
    training: dict[str, Any]  # scenario, steps, frames, seconds, and the recordings that it saw
    timing_search_s: float = 0.0  # as in its scenario

    def stored(self) -> dict[str, Any]:
        prior = self.prior and {
            name: part.detach().cpu().clone() for name, part in self.prior.parts().items()
        }
        grid = {key: x for key, x in self.grid.plain().items() if x or key not in _LATER_GRID_KEYS}
        values = {**self._asdict(), "grid": grid, "prior": prior}
        is_later = grid.keys() & _LATER_GRID_KEYS or self.receiver == "auto" or "radios" in self.options
        is_first = prior and is_3gpp(self.grid) and self.grid.num_bits and not is_later
        return {KEY: {"format": 1 if is_first else CHECKPOINT_FORMAT, **values}}

    def save(self, path: PathLike) -> None:
        _save(self.stored(), path)

    @classmethod
    def load(cls, path: PathLike) -> "Checkpoint":
        with _reading(path, "receiver") as values:
            return cls(
                str(values["receiver"]),
                dict(values["options"]),
                Grid(**values["grid"]),
                None if values["prior"] is None else Prior(**values["prior"]),
                values["weights"],
                dict(values["training"]),
                float(values.get("timing_search_s", 0.0)),
            )


class PredictorCheckpoint(NamedTuple):
    predictor: dict[str, int]  # the sizes of a `LearnedPredictor`
    weights: dict[str, Tensor]
    training: dict[str, Any]

    def stored(self) -> dict[str, Any]:
        return {KEY: {"format": 1, **self._asdict()}}

    def save(self, path: PathLike) -> None:
        _save(self.stored(), path)

    @classmethod
    def load(cls, path: PathLike) -> "PredictorCheckpoint":
        """From a file, or the shipped one by the name `learned`."""
        if str(path).lower() == "learned":
            path = resources.CHECKPOINTS / f"{SHIPPED_PREDICTOR}.pt"
        with _reading(path, "predictor") as values:
            sizes = {key: int(values["predictor"][key]) for key in ("order", "window", "hop", "width")}
            return cls(sizes, values["weights"], dict(values["training"]))


def load_predictor(name: PathLike = "learned", steps: int = 1, noise_var: float = 1.0) -> LearnedPredictor:
    """The shipped learned predictor, or the one in a checkpoint file, in evaluation mode."""
    saved = PredictorCheckpoint.load(name)
    predictor = LearnedPredictor(steps, noise_var, **saved.predictor)
    load_weights(predictor, saved.weights, str(name))
    return predictor.eval()


def _save(content: dict[str, Any], path: PathLike) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        torch.save(content, file)


@contextlib.contextmanager
def _reading(path: PathLike, kind: str) -> Iterator[dict[str, Any]]:
    content = load_weights_only(path)
    values = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(values, dict):
        raise InputError(f"{path}: not a kalmannet_ofdm checkpoint")
    check_format(values.get("format"), CHECKPOINT_FORMAT, str(path))
    if kind not in values:
        raise InputError(f"{path}: not the checkpoint of a {kind}")
    try:
        finite = all(bool(torch.isfinite(weight).all()) for weight in values["weights"].values())
        if finite:
            yield values
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{path}: the checkpoint is damaged ({error})") from None
    if not finite:
        raise InputError(f"{path}: the checkpoint holds NaN or infinite weights")


def weight_names(receiver: nn.Module) -> list[str]:
    priors = tuple(
        f"{name}."
        for name, module in receiver.named_modules(remove_duplicate=False)
        if isinstance(module, Prior)
    )
    return [name for name in receiver.state_dict() if not name.startswith(priors)]


def load_weights(
    receiver: nn.Module, weights: dict[str, Tensor], source: str, parts: Iterable[nn.Module] = ()
) -> None:
    """Fill in `weights`. The `parts` that a user handed in keep any of their own that those lack."""
    state = receiver.state_dict(keep_vars=True)
    own = {id(x) for part in parts for x in part.state_dict(keep_vars=True).values()}
    names = [name for name in weight_names(receiver) if name in weights or id(state[name]) not in own]
    wanted = {name: state[name].shape for name in [*names, *(weights.keys() & state.keys())]}
    given = {name: weight.shape for name, weight in weights.items()}
    if wanted != given:
        name = min(name for name in wanted | given if wanted.get(name) != given.get(name))
        raise InputError(f"{source}: the weights do not fit the options or prior ({name} differs)")
    receiver.load_state_dict(weights, strict=False)


def start_from(receiver: nn.Module, weights: dict[str, Tensor], source: str) -> None:
    """Fill in `weights`, and warn of the receiver's further ones, which stay as they are."""
    state = receiver.state_dict()
    fresh = [name for name in weight_names(receiver) if name not in weights]
    load_weights(receiver, {**{name: state[name] for name in fresh}, **weights}, source)
    if fresh:
        listed = ", ".join(fresh[:8]) + (f" and {len(fresh) - 8} more" if len(fresh) > 8 else "")
        warnings.warn(f"{Path(source).name} lacks {listed}, which start afresh", stacklevel=2)


def read_weights(path: PathLike) -> dict[str, Tensor]:
    """The weights of a checkpoint, or of a file that holds a bare state dict."""
    content = load_weights_only(path)
    if isinstance(content, dict) and content and all(isinstance(x, Tensor) for x in content.values()):
        if not all(x.isfinite().all() for x in content.values()):
            raise InputError(f"{path}: holds NaN or infinite weights")
        return content
    return Checkpoint.load(path).weights
