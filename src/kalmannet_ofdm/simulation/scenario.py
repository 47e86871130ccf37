"""A scenario: a grid, what happens to it on the air, and what receivers may assume."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, field_validator, model_serializer, model_validator
from torch import Tensor

from kalmannet_ofdm._base import resources
from kalmannet_ofdm._base.random import Random, Split
from kalmannet_ofdm._base.settings import Caseless, OneOrMore, Settings, SnrList
from kalmannet_ofdm.channels import DoublySelective, GaussMarkov, Impairments, Jakes, SionnaChannel, Winner
from kalmannet_ofdm.channels.hardware import Hardware
from kalmannet_ofdm.channels.protocol import ChannelModel
from kalmannet_ofdm.channels.rays import RandomPaths, RandomRays
from kalmannet_ofdm.channels.recordings import Replay
from kalmannet_ofdm.channels.tapped import TappedChannel
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.channels import read_recording
from kalmannet_ofdm.io.config import find_config, merged, read_config
from kalmannet_ofdm.io.files import PathLike, existing_file
from kalmannet_ofdm.io.layout import Layout
from kalmannet_ofdm.phy import Coding, Grid
from kalmannet_ofdm.priors import Prior
from kalmannet_ofdm.simulation.frames import Frames
from kalmannet_ofdm.simulation.harq import Harq
from kalmannet_ofdm.simulation.prior_settings import PriorSettings, build_prior
from kalmannet_ofdm.simulation.simulator import Simulator, channel_users, varies_within_symbol

FILE_KEYS = ("prior.file", "recordings.train", "recordings.validation", "recordings.test")
Files = Annotated[tuple[Path, ...], OneOrMore]
Channel = Annotated[
    GaussMarkov | Jakes | DoublySelective | Winner | SionnaChannel | RandomRays | RandomPaths,
    Field(discriminator="model"),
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


class Scenario(Settings):
    """Everything that a benchmark or a training run needs to draw frames and build receivers.

    Attributes:
        hardware: simulate sample by sample, through these radios.
        harq: 5G NR grants, of which `benchmark` reports the throughput with retransmissions.
        time_domain: simulate by IFFT, prefix, convolution and FFT in place of Y = H·X, for taps at whole
            samples only.
        timing_search_s: receivers first look for each frame's delay within ± this value, for
            frames whose timing may fall outside the prior.
        receivers: default options by receiver name; see `load_receiver`.
        checkpoints: which shipped checkpoints the names of learned receivers stand for: `winner`,
            `winner-impaired` or `measured`.
        compare, snr_db: what `benchmark` runs by default.
    """

    name: str = "custom"
    description: str = ""
    grid: Grid = Grid()
    channel: Channel | None = None
    recordings: Recordings = Recordings()
    impairments: Impairments | None = None
    hardware: Hardware | None = None
    coding: Coding | None = None
    harq: Harq | None = None
    time_domain: bool = False
    prior: PriorSettings = PriorSettings()
    timing_search_s: Annotated[float, Field(ge=0)] = 0.0
    receivers: dict[Annotated[str, Caseless], dict[str, Any]] = Field(default_factory=dict)
    checkpoints: Annotated[Literal["winner", "winner-impaired", "measured"], Caseless] = "winner"
    compare: Annotated[tuple[str, ...], OneOrMore] = ("ls", "kalman", "em", "ep", "auto", "perfect")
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
        if self.hardware is not None:
            if varies_within_symbol(self.channel):
                raise ValueError(
                    "hardware moves the channel within a symbol itself: take jakes, or winner without "
                    "within_symbol"
                )
            self.hardware.check(self.grid, channel_users(self.channel))
        sample_spaced = isinstance(self.channel, TappedChannel) and self.channel.is_sample_spaced
        replayed = self.recordings != Recordings()
        if self.time_domain and (replayed or not sample_spaced or self.grid.subcarriers is not None):
            raise ValueError("time_domain needs evenly spaced tones and a channel of sample-spaced taps")
        return self

    @model_serializer(mode="wrap")
    def _without_unset_hardware(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """Older releases refuse the key, and can read all that is stored without it."""
        return {key: value for key, value in dump(self).items() if key != "hardware" or value is not None}

    @classmethod
    def load(cls, source: PathLike, overrides: Mapping[str, Any] | None = None) -> "Scenario":
        """A preset by name or a YAML file, with `overrides` such as {"grid.num_rx": 4}."""
        path = find_config(source, resources.SCENARIOS, "scenario")
        values = read_config(path, resources.SCENARIOS, "scenario", FILE_KEYS)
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
        channel = self._channel_model(split)
        return Simulator(self.grid, channel, self.impairments, self.coding, self.time_domain, self.hardware)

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
        return build_prior(self, self.prior.replace(**changes)).replace(dtype=dtype)


@functools.lru_cache(maxsize=8)
def _replay(files: tuple[tuple[Path, int], ...], grid_json: str, layout_json: str) -> Replay:
    layout = Layout.model_validate_json(layout_json)
    return Replay([read_recording(file, layout) for file, _ in files], Grid.model_validate_json(grid_json))
