"""A scenario: a grid, what happens to it on the air, and what receivers may assume."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, PositiveInt, field_validator, model_validator
from torch import Tensor

from kalmannet_ofdm import _resources
from kalmannet_ofdm._random import Random, Split
from kalmannet_ofdm._settings import Caseless, OneOrMore, Settings, SnrList
from kalmannet_ofdm.channels import DoublySelective, GaussMarkov, Impairments, Jakes, SionnaChannel, Winner
from kalmannet_ofdm.channels.protocol import ChannelModel
from kalmannet_ofdm.channels.recordings import Replay
from kalmannet_ofdm.channels.tapped import TappedChannel
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.channels import read_recording
from kalmannet_ofdm.io.config import find_config, merged, read_config
from kalmannet_ofdm.io.files import PathLike, existing_file
from kalmannet_ofdm.io.layout import Layout
from kalmannet_ofdm.io.priors import load_prior
from kalmannet_ofdm.phy import Coding, Grid
from kalmannet_ofdm.priors import Prior, fit_prior, yule_walker
from kalmannet_ofdm.simulation.frames import Frames
from kalmannet_ofdm.simulation.simulator import Simulator, varies_within_symbol

FILE_KEYS = ("prior.file", "recordings.train", "recordings.validation", "recordings.test")
_FIT_FRAMES, _MAX_PRIOR_TONES = 8192, 4096
Files = Annotated[tuple[Path, ...], OneOrMore]
Channel = Annotated[
    GaussMarkov | Jakes | DoublySelective | Winner | SionnaChannel, Field(discriminator="model")
]


class Recordings(Settings):
    """Files of measured channels that replace the channel model, split by recording."""

    train: Files = ()
    validation: Files = ()
    test: Files = ()
    layout: Layout = Layout()

    @model_validator(mode="after")
    def _check_apart(self) -> Self:
        splits = [{file.resolve() for file in files} for files in (self.train, self.validation, self.test)]
        shared = splits[0] & splits[1] | splits[0] & splits[2] | splits[1] & splits[2]
        if shared:
            raise ValueError(f"{min(shared).name} is in two of train, validation and test")
        return self


class PriorSettings(Settings):
    """How the receivers' prior is made.

    A tapped channel gives its own taps. Any other is sampled, apart from all test frames, and the
    prior is the eigenbasis of those samples.

    Attributes:
        file: a stored prior. Training recordings, where given, are fitted instead, unless `keep_file`.
        basis: `eigen` reduces a tapped channel to its eigenbasis too.
        band: describe only this many tones. A wider grid is received in overlapping sub-bands.
        rank: eigenvectors to keep, for each user; by default all but 1e-5 of the power.
        order, loading: the Yule-Walker fit of the dynamics; by default Gauss-Markov fading has
            its own, and any other a loaded AR(2).
        reflection: reflection coefficients that replace that fit; one value is AR(1)'s α.
        assume: changes to the channel model that only the receivers believe.
    """

    file: Path | None = None
    keep_file: bool = False
    basis: Annotated[Literal["auto", "eigen"], Caseless] = "auto"
    band: Annotated[int, Field(ge=4)] | None = None
    rank: PositiveInt | None = None
    order: Annotated[int, Field(ge=1, le=16)] | None = None
    loading: Annotated[float, Field(ge=0)] = 1e-5
    reflection: Annotated[tuple[Annotated[float, Field(ge=-1, le=1)], ...], OneOrMore] | None = None
    assume: dict[str, Any] = Field(default_factory=dict)


class Scenario(Settings):
    """Everything that a benchmark or a training run needs to draw frames and build receivers.

    Attributes:
        time_domain: simulate by IFFT, prefix, convolution and FFT in place of Y = H·X.
        timing_search_s: receivers first look for each frame's delay within ± this value, for
            frames whose timing may fall outside the prior.
        receivers: default options by receiver name; see `load_receiver`.
        checkpoints: which shipped checkpoints the names of learned receivers stand for.
        compare, snr_db: what `benchmark` runs by default.
    """

    name: str = "custom"
    description: str = ""
    grid: Grid = Grid()
    channel: Channel | None = None
    recordings: Recordings = Recordings()
    impairments: Impairments | None = None
    coding: Coding | None = None
    time_domain: bool = False
    prior: PriorSettings = PriorSettings()
    timing_search_s: Annotated[float, Field(ge=0)] = 0.0
    receivers: dict[Annotated[str, Caseless], dict[str, Any]] = Field(default_factory=dict)
    checkpoints: Annotated[Literal["winner", "winner-impaired", "measured"], Caseless] = "winner"
    compare: Annotated[tuple[str, ...], OneOrMore] = ("ls", "kalman", "em", "ep", "perfect")
    snr_db: SnrList = (5.0, 10.0, 15.0, 20.0, 25.0)

    @field_validator("channel", mode="before")
    @classmethod
    def _model_name(cls, value: Any) -> Any:
        if isinstance(value, dict) and isinstance(value.get("model"), str):
            return {**value, "model": value["model"].strip().lower().replace("_", "-")}
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.channel is not None:
            self.channel.check(self.grid)
        if varies_within_symbol(self.channel) and (
            self.impairments or self.grid.users or self.grid.subcarriers
        ):
            raise ValueError(
                "a channel that varies within a symbol takes no impairments, users or subcarriers"
            )
        sample_spaced = isinstance(self.channel, TappedChannel) and self.channel.is_sample_spaced
        replayed = self.recordings != Recordings()
        if self.time_domain and (replayed or not sample_spaced or self.grid.subcarriers is not None):
            raise ValueError("time_domain needs evenly spaced tones and a channel of sample-spaced taps")
        return self

    @classmethod
    def load(cls, source: PathLike, overrides: Mapping[str, Any] | None = None) -> "Scenario":
        """A preset by name or a YAML file, with `overrides` such as {"grid.num_rx": 4}."""
        path = find_config(source, _resources.SCENARIOS, "scenario")
        values = read_config(path, _resources.SCENARIOS, "scenario", FILE_KEYS)
        try:
            return cls(**merged({"name": path.stem, **values}, overrides or {}))
        except InputError as error:
            raise InputError(f"scenario {source}: {error}") from None

    def simulate(
        self,
        num_frames: int,
        snr_db: Tensor | float,
        seed: int = 0,
        *,
        split: Split = "test",
        device: torch.device | str = "cpu",
    ) -> Frames:
        """Draw frames at `snr_db`, a scalar or [frame]. The splits never share a draw."""
        snr = torch.as_tensor(snr_db)
        if snr.shape not in ((), (num_frames,)) or not (snr.abs() <= 300).all():
            raise InputError("snr_db must be within ±300, as a scalar or one value a frame")
        random = Random(seed, split=split, device=device)
        return self.simulator(split).to(device)(num_frames, snr, random)

    def simulator(self, split: Split = "test") -> Simulator:
        """The module behind `simulate`, for callers that draw many batches."""
        return Simulator(
            self.grid, self._channel_model(split), self.impairments, self.coding, self.time_domain
        )

    def _channel_model(self, split: Split) -> ChannelModel:
        key = "train" if split == "prior" else split
        files = getattr(self.recordings, key)
        if files:
            stamps = tuple((file, existing_file(file).stat().st_mtime_ns) for file in files)
            return _replay(stamps, self.grid.model_dump_json(), self.recordings.layout.model_dump_json())
        if self.channel is None:
            how = "pass --channels FILE… or set" if split == "test" else "set"
            raise InputError(f"scenario {self.name} replays measured channels: {how} recordings.{key}")
        return self.channel

    def build_prior(self, dtype: torch.dtype = torch.float32, **changes: Any) -> Prior:
        """The receivers' prior, on the whole grid or on its `band`; `changes` are keys of `PriorSettings`."""
        settings = self.prior.replace(**changes)
        if settings.assume and self.channel is None:
            raise InputError("prior.assume needs a channel model to change")
        tones = min(settings.band or self.grid.num_tones, self.grid.num_tones)
        if tones > _MAX_PRIOR_TONES:
            raise InputError(
                f"a prior has at most {_MAX_PRIOR_TONES} tones, and the grid has {tones}; set prior.band"
            )
        channel = self.channel and self.channel.replace(**settings.assume)
        timing = self.impairments and (self.impairments.timing_offset_s or self.impairments.carrier_offset)
        if settings.file is None:
            sampled = self.recordings.train or timing or not isinstance(channel, TappedChannel)
        else:
            sampled = self.recordings.train and not settings.keep_file
        if sampled:
            fitted = self.model_copy(update={"channel": channel})
            prior = _fitted(
                fitted.model_dump_json(include={"name", "grid", "channel", "recordings", "impairments"}),
                tones,
            )
        elif settings.file is not None:
            prior = load_prior(settings.file, torch.float64)
        else:
            assert isinstance(channel, TappedChannel)
            prior = _tap_prior(self.grid, channel)
        if tones < self.grid.num_tones == prior.num_tones:
            prior = prior.on_tones(range(tones))
        if prior.num_tones != tones or tones == self.grid.num_tones:
            prior.check(self.grid)

        correlation = prior.parts().get("time_correlation")
        refit = settings.order is not None or settings.file is None
        if settings.reflection is not None:
            prior = prior.replace(reflection=settings.reflection)
        elif correlation is not None and refit:
            prior = prior.replace(reflection=yule_walker(correlation, settings.order or 2, settings.loading))
        if self.grid.users is None and (settings.rank is not None or settings.basis == "eigen"):
            prior = prior.on_tones(range(tones), settings.rank)
        return prior.replace(dtype=dtype)


def _tap_prior(grid: Grid, channel: TappedChannel) -> Prior:
    rx, tx = channel.correlations(grid)
    mean = (
        None
        if channel.rician_k_db is None
        else torch.full((grid.num_tones,), channel.line_of_sight(), dtype=torch.float64)
    )
    parts: dict[str, Any] = {"mean": mean, "rx_correlation": rx, "tx_correlation": tx, "dtype": torch.float64}
    reflection = channel.reflection() if isinstance(channel, GaussMarkov) else 1.0
    if isinstance(channel, Jakes | DoublySelective):
        parts["time_correlation"] = channel.time_correlation(grid)
    return Prior.from_taps(grid, channel.delays(grid), channel.powers(), reflection, **parts)


@functools.lru_cache(maxsize=8)
def _fitted(scenario_json: str, tones: int) -> Prior:
    scenario = Scenario.model_validate_json(scenario_json)
    grid, model = scenario.grid, scenario._channel_model("prior")
    if isinstance(model, Winner):
        # Every link has the same statistics, and a second antenna would add little to them.
        grid = grid.replace(num_rx=1)
    if isinstance(model, Winner | SionnaChannel) and tones < grid.num_tones:
        # Every stretch of tones has them too.
        grid = grid.replace(num_tones=tones, pilots=0, null_tones=(), differential=False)
    size = max(1, min(512, (1 << 20) // (grid.num_tones * grid.num_ofdm_symbols)))

    def batch(index: int) -> Tensor:
        random = Random(index, split="prior")
        channel = model.sample(grid, size, random)
        if scenario.impairments is not None:
            channel = channel * scenario.impairments.offsets(grid, size, random)
        return channel[..., :: grid.num_slots, :tones]

    return fit_prior(map(batch, range(min(_FIT_FRAMES // size, 64))), dtype=torch.float64)


@functools.lru_cache(maxsize=8)
def _replay(files: tuple[tuple[Path, int], ...], grid_json: str, layout_json: str) -> Replay:
    layout = Layout.model_validate_json(layout_json)
    return Replay([read_recording(file, layout) for file, _ in files], Grid.model_validate_json(grid_json))
