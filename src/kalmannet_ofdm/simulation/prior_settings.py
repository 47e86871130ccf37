"""The prior that a scenario gives its receivers."""

import functools
import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from kalmannet_ofdm._base.random import Random
from kalmannet_ofdm._base.settings import Caseless, OneOrMore, Settings
from kalmannet_ofdm.channels import DoublySelective, GaussMarkov, Jakes, SionnaChannel, Winner
from kalmannet_ofdm.channels.tapped import TappedChannel
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.priors import load_prior
from kalmannet_ofdm.phy import Grid
from kalmannet_ofdm.priors import Prior, fit_prior, yule_walker
from kalmannet_ofdm.priors.wide import band_width, wide_prior

if TYPE_CHECKING:
    from kalmannet_ofdm.simulation.scenario import Scenario

_FIT_FRAMES, _MAX_PRIOR_TONES = 8192, 4096


class PriorSettings(Settings):
    """How the receivers' prior is made.

    A tapped channel gives its own taps. Any other is sampled, apart from all test frames, and the
    prior is the eigenbasis of those samples. A scenario with nothing but a grid gets `wide_prior`.

    Attributes:
        max_delay_s, doppler_hz: bounds that stand in for the channel's statistics; see `wide_prior`.
        wide: take the default prior even where there is a channel model. A `file` goes before it.
        file: a stored prior. Training recordings, where given, are fitted instead, unless `keep_file`.
        basis: `eigen` reduces a tapped channel to its eigenbasis, and `taps` keeps its taps. By default it
            is reduced where the band cannot resolve many of them, as with a 3GPP profile: where it has over
            six, and that saves a quarter.
        bundles: the channel may jump every this many tones, or at each tone of this list, as where a
            precoder changes. Each bundle is then estimated alone.
        band: describe only this many tones. A wider grid is received in overlapping sub-bands.
        rank: eigenvectors to keep, for each user; by default all but 1e-5 of the power.
        order, loading: the Yule-Walker fit of the dynamics; by default Gauss-Markov fading has
            its own, and any other a loaded AR(2). Loading keeps the fit from trusting a band-limited
            process, which is almost perfectly predictable, more than a tracker can afford.
        reflection: reflection coefficients that replace that fit; one value is AR(1)'s α.
        spatial: fit the antennas' correlation and each link's mean too, where the prior is sampled.
        assume: changes to the channel model that only the receivers believe.
    """

    max_delay_s: PositiveFloat | None = None
    doppler_hz: Annotated[float, Field(ge=0)] | None = None
    wide: bool = False
    file: Path | None = None
    keep_file: bool = False
    basis: Annotated[Literal["auto", "eigen", "taps"], Caseless] = "auto"
    band: Annotated[int, Field(ge=4)] | None = None
    bundles: Annotated[int, Field(ge=4)] | tuple[PositiveInt, ...] | None = None
    rank: PositiveInt | None = None
    order: Annotated[int, Field(ge=1, le=16)] | None = None
    loading: Annotated[float, Field(ge=0)] = 1e-5
    reflection: Annotated[tuple[Annotated[float, Field(ge=-1, le=1)], ...], OneOrMore] | None = None
    spatial: bool = False
    assume: dict[str, Any] = Field(default_factory=dict)

    def bundle_edges(self, grid: Grid) -> tuple[int, ...] | None:
        """The first tone of each bundle, and the end of the last."""
        if self.bundles is None:
            return None
        starts = range(0, grid.num_tones, self.bundles) if isinstance(self.bundles, int) else self.bundles
        if max(starts, default=0) >= grid.num_tones or self.band is not None:
            raise InputError(f"prior.bundles must lie within the {grid.num_tones} tones, with no prior.band")
        return tuple(sorted({0, *starts, grid.num_tones}))

    def is_stated(self) -> bool:
        """Whether these settings make a prior by themselves."""
        return self.wide or (self.file, self.max_delay_s, self.doppler_hz) != (None, None, None)


def build_prior(scenario: "Scenario", settings: PriorSettings) -> Prior:
    """In double precision, on the whole grid or on one band."""
    grid, is_bounded = scenario.grid, settings.max_delay_s is not None or settings.doppler_hz is not None
    if settings.assume and scenario.channel is None:
        raise InputError("prior.assume needs a channel model to change")
    if is_bounded and settings.file is not None:
        raise InputError("give prior.file or the bounds prior.max_delay_s and prior.doppler_hz, not both")
    knows_nothing = scenario.channel is None and not scenario.recordings.train
    is_wide = settings.file is None and (settings.wide or is_bounded or knows_nothing)
    tones = settings.band or (band_width(grid, settings.max_delay_s) if is_wide else grid.num_tones)
    if edges := settings.bundle_edges(grid):
        tones = max(end - start for start, end in itertools.pairwise(edges))
    tones = min(tones, grid.num_tones)
    if tones > _MAX_PRIOR_TONES:
        raise InputError(
            f"a prior has at most {_MAX_PRIOR_TONES} tones, and the grid has {tones}; set prior.band"
        )
    if is_wide:
        prior = wide_prior(grid, tones, settings.max_delay_s, settings.doppler_hz)
    else:
        prior = _from_statistics(scenario, settings, tones)

    correlation = prior.parts().get("time_correlation")
    refit = settings.order is not None or settings.file is None
    if settings.reflection is not None:
        prior = prior.replace(reflection=settings.reflection)
    elif correlation is not None and refit:
        prior = prior.replace(reflection=yule_walker(correlation, settings.order or 2, settings.loading))
    if grid.users is None and (settings.rank is not None or settings.basis == "eigen"):
        return prior.on_tones(range(tones), settings.rank)
    is_tapped = not is_wide and settings.file is None and isinstance(scenario.channel, TappedChannel)
    by_tap = [x for x in (prior.reflection, prior.rx_correlation, prior.tx_correlation) if x is not None]
    if grid.users is None and settings.basis == "auto" and is_tapped and max(map(len, by_tap)) == 1:
        # The smoother's cost is cubic in the columns. A few taps are cheap, and exact.
        reduced = prior.on_tones(range(tones)) if prior.rank > 6 else prior
        return reduced if reduced.rank <= 0.75 * prior.rank else prior
    return prior


def _from_statistics(scenario: "Scenario", settings: PriorSettings, tones: int) -> Prior:
    grid = scenario.grid
    if tones < grid.num_tones and (grid.tone_positions() or [])[:tones] != list(range(tones)):
        raise InputError("sub-bands need evenly spaced tones")
    channel = scenario.channel and scenario.channel.replace(**settings.assume)
    timing = scenario.impairments and (
        scenario.impairments.timing_offset_s or scenario.impairments.carrier_offset
    )
    if settings.file is None:
        sampled = scenario.recordings.train or timing or not isinstance(channel, TappedChannel)
    else:
        sampled = scenario.recordings.train and not settings.keep_file
    if sampled:
        fitted = scenario.model_copy(update={"channel": channel})
        prior = _fitted(
            type(scenario),
            fitted.model_dump_json(include={"name", "grid", "channel", "recordings", "impairments"}),
            tones,
            settings.spatial,
        )
    elif settings.file is not None:
        prior = load_prior(settings.file, torch.float64)
    else:
        assert isinstance(channel, TappedChannel)
        prior = _tap_prior(grid, channel)
    if tones < grid.num_tones == prior.num_tones:
        prior = prior.on_tones(range(tones))
    if prior.num_tones != tones or tones == grid.num_tones:
        prior.check(grid)
    return prior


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
def _fitted(kind: "type[Scenario]", scenario_json: str, tones: int, spatial: bool) -> Prior:
    scenario = kind.model_validate_json(scenario_json)
    grid, model = scenario.grid, scenario._channel_model("prior")
    if isinstance(model, Winner) and not spatial:
        # Every link has the same statistics, and a second antenna would add little to them.
        grid = grid.replace(num_rx=1)
    if isinstance(model, Winner | SionnaChannel) and tones < grid.num_tones:
        # Every stretch of tones has them too.
        grid = grid.replace(num_tones=tones, pilots=0, null_tones=(), differential=False)
    frames = _FIT_FRAMES
    if isinstance(model, SionnaChannel) and model.is_system_level:
        # A drop takes milliseconds, and one user's will do.
        grid = grid.replace(space_time_code="single", modulation="qpsk", pilots=0, pilot_symbols=None)
        model, frames = model.replace(users=model.users[:1]), 1024
    size = max(1, min(512, (1 << 20) // (grid.num_tones * grid.num_ofdm_symbols)))

    def batch(index: int) -> Tensor:
        random = Random(index, split="prior")
        channel = model.sample(grid, size, random)
        if scenario.impairments is not None:
            channel = channel * scenario.impairments.offsets(grid, size, random)
        return channel[..., :: grid.num_slots, :tones]

    return fit_prior(map(batch, range(min(frames // size, 64))), dtype=torch.float64, spatial=spatial)
