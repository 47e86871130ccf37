"""What a training config may say."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator
from torch import Tensor

from kalmannet_ofdm._base import resources
from kalmannet_ofdm._base.settings import Caseless, OneOrMore, Range, Settings, SnrList
from kalmannet_ofdm.channels.winner import Winner
from kalmannet_ofdm.errors import InputError, unknown_name
from kalmannet_ofdm.evaluation.frame_files import open_frames
from kalmannet_ofdm.io.checkpoint import UNNAMED
from kalmannet_ofdm.io.config import find_config, merged, read_config
from kalmannet_ofdm.io.files import PathLike
from kalmannet_ofdm.io.layout import Layout
from kalmannet_ofdm.io.own_grid import is_array_file
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.receivers.registry import entry
from kalmannet_ofdm.simulation.scenario import FILE_KEYS, Recordings, Scenario

_LOSSES = ("auto", "bce", "mse")
_FILE_KEYS = (
    "init",
    "frames",
    "scenario",
    "scenario.base",
    *FILE_KEYS,
    *(f"scenario.{key}" for key in FILE_KEYS),
)


CUSTOM_LOSS = "<function>"


def _terms(value: Any) -> Any:
    if isinstance(value, str):
        value = {value: 1.0}
    if not isinstance(value, dict):
        return value
    terms = {str(name).strip().lower(): weight for name, weight in value.items()}
    if unknown := terms.keys() - {*_LOSSES, CUSTOM_LOSS}:
        raise unknown_name("loss", min(unknown), _LOSSES)
    return terms


class Validation(Settings):
    """Every `every` steps, the receiver and `baseline` run on the same `frames` at each SNR."""

    every: PositiveInt = 500
    frames: PositiveInt = 1000
    snr_db: SnrList = (15.0, 25.0)
    baseline: str = "ep"


class Hardware(Settings):
    """Passed to Lightning's Trainer. Mixed precision covers the networks and never the algebra.

    `recompute` runs each turn again in the backward pass, which saves most of a step's memory.
    `deterministic` asks torch for algorithms that repeat bit for bit, which only a GPU needs.
    """

    accelerator: Annotated[str, Caseless] = "auto"
    devices: PositiveInt | Literal["auto"] = 1
    num_nodes: PositiveInt = 1
    precision: Annotated[Literal["32", "bf16-mixed"], Caseless] = "32"
    recompute: bool = False
    deterministic: bool = False

    @model_validator(mode="before")
    @classmethod
    def _precision_as_text(cls, values: Any) -> Any:
        is_number = isinstance(values, dict) and isinstance(values.get("precision"), int)
        return {**values, "precision": str(values["precision"])} if is_number else values


class RunConfig(Settings):
    """What every kind of training has.

    Attributes:
        batch_size: frames or series a step, on each rank.
        snr_db: the range that each simulated one's SNR is drawn from.
        learning_rate: the peak of Adam's one-cycle schedule.
    """

    steps: PositiveInt = 3000
    batch_size: PositiveInt = 24
    snr_db: Range = (3.0, 30.0)
    learning_rate: PositiveFloat = 4e-3
    gradient_clip: PositiveFloat = 0.5
    seed: NonNegativeInt = 0
    trainer: Hardware = Hardware()


class PredictorOptions(Settings):
    """The sizes of a `LearnedPredictor`."""

    order: PositiveInt = 8
    window: PositiveInt = 128
    hop: Annotated[int, Field(ge=1, le=4096)] = 16
    width: Annotated[int, Field(ge=1, le=1024)] = 16


class PredictorConfig(RunConfig):
    """Trains the learned predictor; a config with a `predictor` section is one of these.

    Attributes:
        channel, num_tones, spacing_hz, step_s: the simulated series.
        recordings: measured series, which take every third step.
        horizons: the steps ahead that the loss covers. Any other can be asked for afterwards.
    """

    predictor: PredictorOptions = PredictorOptions()
    channel: Winner = Winner()
    num_tones: Annotated[int, Field(ge=1, le=256)] = 16
    spacing_hz: PositiveFloat = 156250.0
    step_s: PositiveFloat = 345.6e-6
    recordings: Recordings = Recordings()
    horizons: Annotated[tuple[PositiveInt, ...], OneOrMore, Field(min_length=1)] = (1, 2, 5, 8)
    validate_every: PositiveInt = 250

    def grid(self, length: int) -> Grid:
        """A grid whose symbols are the steps of a series."""
        return Grid(
            num_tones=self.num_tones,
            num_ofdm_symbols=length,
            subcarrier_spacing_hz=self.spacing_hz,
            prefix_s=self.step_s - 1 / self.spacing_hz,
            pilots=(0,),
        )


class TrainConfig(RunConfig):
    """Trains a receiver.

    Attributes:
        receiver, options: a learned receiver's name, and its options.
        scenario: a preset, a file, or a mapping of changes with `base`.
        variations: changes to the scenario, each making a further one. They take turns on
            `variation_share` of the steps, and teach one set of weights other grids.
        init: a checkpoint, or the name of a shipped receiver, to fine-tune.
        frozen: submodules whose weights stay as they are, such as `networks.prior`.
        frames: files of recorded frames, used in place of simulated ones.
        layout: how those files depart from our conventions.
        labels: what recorded frames teach from: their `bits` or symbols; or, as `decisions`, pilots that are
            hidden from the receiver, with its own earlier decisions.
        loss: `bce`, the bits' cross-entropy; `mse`, the channel's squared error; `auto`, which covers all
            that the receiver gives; or their weights, as in {bce: 1, mse: 0.02}.
        learn: parts of the signal to learn too, at a fixed Eb/N0: `pilots`, `pilot_power`, `points`.
    """

    receiver: Annotated[str, Caseless] = "unrolled"
    options: dict[str, Any] = Field(default_factory=dict)
    scenario: str | dict[str, Any] = "winner"
    variations: tuple[dict[str, Any], ...] = ()
    variation_share: Annotated[float, Field(ge=0, le=1)] = 0.25
    init: str | None = None
    frozen: Annotated[tuple[str, ...], OneOrMore] = ()
    frames: Annotated[tuple[Path, ...], OneOrMore] = ()
    layout: Layout = Layout()
    labels: Annotated[Literal["bits", "decisions"], Caseless] = "bits"
    validation: Validation = Validation()
    loss: Annotated[dict[str, PositiveFloat], BeforeValidator(_terms), Field(min_length=1)] = Field(
        default_factory=lambda: {"auto": 1.0}
    )
    learn: Annotated[
        tuple[Annotated[Literal["pilots", "pilot_power", "points"], Caseless], ...], OneOrMore
    ] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.frames and self.variations:
            raise ValueError("recorded frames have one grid, so they cannot have variations")
        if self.labels == "decisions" and not self.frames:
            raise ValueError("labels: decisions is for recorded frames; list them under `frames`")
        if self.learn and (self.frames or self.variations):
            raise ValueError("learn needs simulated frames of one grid, so no `frames` or `variations`")
        return self

    def scenarios(self) -> list[Scenario]:
        """The main scenario, then its variations."""
        main = {"base": self.scenario} if isinstance(self.scenario, str) else self.scenario
        found = []
        for changes in ({}, *self.variations):
            values = dict(changes) if "base" in changes else merged(main, changes)
            base = values.pop("base", None)
            found.append(Scenario(**values) if base is None else Scenario.load(base, values))
        return found


def _fine_tuning(file: PathLike, changes: dict[str, Any]) -> TrainConfig:
    """A short, gentle run from shipped weights on a file of received frames."""
    stated = changes.pop("scenario", {})
    stated = dict(stated) if isinstance(stated, dict) else {"base": str(stated)}
    layout = TrainConfig(layout=changes.get("layout", {})).layout
    frames, scenario, *_ = open_frames(file, layout, stated.pop("base", None), stated)
    receiver, is_blind = changes.get("receiver", "auto"), frames.bits is None and frames.symbols is None
    is_blind = is_blind and scenario.grid.num_bits > 0 and changes.get("loss") != "mse"
    defaults = {
        "receiver": receiver,
        "init": receiver if receiver != UNNAMED and entry(str(receiver).lower()).shipped else None,
        "frames": [Path(file).expanduser().resolve()],
        "labels": "decisions" if is_blind else "bits",
        "steps": 100,
        "batch_size": 4,
        "learning_rate": 1e-3,
        "validation": {"every": 25, "baseline": "em"},
    }
    return TrainConfig(**merged(defaults, changes), scenario=scenario.plain())


def _as_written(values: Mapping[str, Any]) -> dict[str, Any]:
    """Python's objects as a YAML file would give them."""

    def written(value: Any) -> Any:
        if isinstance(value, Settings):
            return value.plain()
        if isinstance(value, Mapping):
            return _as_written(value)
        if isinstance(value, list | tuple):
            return [written(item) for item in value]
        if isinstance(value, Tensor | np.ndarray) and np.iscomplexobj(items := value.tolist()):
            return [[item.real, item.imag] for item in np.ravel(items).tolist()]
        if isinstance(value, complex):
            return [value.real, value.imag]
        if isinstance(value, Tensor | np.ndarray | np.generic):
            return value.tolist()
        return str(value) if isinstance(value, Path) else value

    return {key: written(value) for key, value in values.items()}


def _changed(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A loss, and a scenario that is given whole, replace the earlier ones."""
    whole = {key for key, x in changes.items() if key == "loss" or isinstance(x, Scenario)}
    kept = {key: x for key, x in values.items() if key not in whole}
    if isinstance(kept.get("loss"), str) and any(key.startswith("loss.") for key in changes):
        kept["loss"] = _terms(kept["loss"])
    return merged(kept, _as_written(changes))


def load_config(
    source: PathLike | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> TrainConfig | PredictorConfig:
    """From a shipped config, a YAML file, a mapping of the same keys, or a file of received frames."""
    changes, name = {}, "" if isinstance(source, Mapping) else f" {source}"
    if isinstance(source, Mapping):
        changes = {key: value for key, value in source.items() if key != "base"}
        source = source.get("base", "")
    elif is_array_file(source):
        return _fine_tuning(source, _changed({}, overrides or {}))
    values = {}
    if name or source:
        path = find_config(source, resources.TRAINING, "training config")  # type: ignore[arg-type]
        values = read_config(path, resources.TRAINING, "training config", _FILE_KEYS)
    try:
        values = _changed(_changed(values, changes), overrides or {})
        return PredictorConfig(**values) if "predictor" in values else TrainConfig(**values)
    except InputError as error:
        raise InputError(f"training config{name}: {error}") from None
