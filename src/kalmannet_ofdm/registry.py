"""Receivers by name: the table of builders, and `load_receiver`."""

import inspect
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from kalmannet_ofdm import _resources
from kalmannet_ofdm.checkpoint import Checkpoint, load_weights
from kalmannet_ofdm.errors import InputError, unknown_name
from kalmannet_ofdm.io.config import parse_overrides
from kalmannet_ofdm.io.files import PathLike
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.priors.prior import Prior
from kalmannet_ofdm.receivers.adaptive import AdaptiveReceiver
from kalmannet_ofdm.receivers.bands import in_bands
from kalmannet_ofdm.receivers.base import Receiver
from kalmannet_ofdm.receivers.blockwise import EmLeastSquaresReceiver, EmMmseReceiver
from kalmannet_ofdm.receivers.imm import ImmReceiver
from kalmannet_ofdm.receivers.learned.cnn import CnnReceiver
from kalmannet_ofdm.receivers.learned.kalmannet import KalmanNetReceiver
from kalmannet_ofdm.receivers.learned.unrolled import UnrolledReceiver
from kalmannet_ofdm.receivers.linear import LeastSquaresReceiver, WienerReceiver
from kalmannet_ofdm.receivers.loop import KalmanReceiver
from kalmannet_ofdm.receivers.oracles import GenieOracle, ImmGenieOracle, PerfectOracle
from kalmannet_ofdm.receivers.timing import with_timing_search
from kalmannet_ofdm.scenario import PriorSettings, Scenario
from kalmannet_ofdm.sionna import SionnaReceiver

Builder = Callable[..., Receiver]


class Entry(NamedTuple):
    build: Builder
    summary: str
    shipped: bool = False  # the name stands for a shipped checkpoint
    any_grid: bool = False  # trained weights serve other grids


def _lmmse(grid: Grid, prior: Prior) -> Receiver:
    # Where the dynamics are exactly AR, the smoother is the Wiener filter.
    if prior.time_correlation is None:
        return KalmanReceiver(grid, prior, rule="em", iterations=0)
    return WienerReceiver(grid, prior)


def _genie(grid: Grid, prior: Prior, modes: Any = None) -> Receiver:
    return GenieOracle(grid, prior) if modes is None else ImmGenieOracle(grid, prior, modes=modes)


def _loop(**options: Any) -> Builder:
    return partial(KalmanReceiver, **options)


RECEIVERS: dict[str, Entry] = {
    "ls": Entry(
        lambda grid, prior: LeastSquaresReceiver(grid, prior.basis.dtype),
        "least squares at the pilots, interpolated",
    ),
    "lmmse": Entry(_lmmse, "2-D Wiener filter on the pilots"),
    "kalman": Entry(_loop(rule="em", iterations=0), "Kalman smoother on the pilots"),
    "em": Entry(_loop(rule="em"), "EM around the forward-backward Kalman filter"),
    "em-helix": Entry(_loop(rule="em", schedule="helix"), "EM within each block, then a backward sweep"),
    "em-forward": Entry(_loop(rule="em", schedule="forward"), "EM within each block, causal"),
    "em-ls": Entry(EmLeastSquaresReceiver, "EM with a least-squares fit to each block"),
    "em-mmse": Entry(EmMmseReceiver, "hard decisions with an MMSE fit to each block"),
    "ep": Entry(_loop(rule="ep"), "expectation propagation: EM without self-confirmation"),
    "ep-adaptive": Entry(AdaptiveReceiver, "ep that re-estimates each frame's statistics"),
    "factor-graph": Entry(
        _loop(rule="em", schedule="tracking", iterations=5), "decision-directed tracking, then EM"
    ),
    "imm": Entry(ImmReceiver, "tracks fading within a symbol, with several models at once", any_grid=True),
    "unrolled": Entry(UnrolledReceiver, "ep corrected by small networks", shipped=True, any_grid=True),
    "kalmannet": Entry(KalmanNetReceiver, "EM with Kalman gains from GRUs", shipped=True),
    "cnn": Entry(
        lambda grid, prior, **options: CnnReceiver(grid, prior.basis.dtype, **options),
        "a convolutional network, with no channel model",
        shipped=True,
    ),
    "sionna-ls": Entry(
        lambda grid, prior: SionnaReceiver(grid, prior), "Sionna's LS estimator; needs that extra"
    ),
    "sionna-lmmse": Entry(
        lambda grid, prior, filters="f-t": SionnaReceiver(grid, prior, filters),
        "Sionna's LMMSE estimator, likewise",
    ),
    "genie": Entry(_genie, "oracle: knows every other symbol"),
    "perfect": Entry(lambda grid, prior: PerfectOracle(grid, prior.basis.dtype), "oracle: knows the channel"),
}


def register_receiver(name: str, build: Builder, summary: str = "", *, any_grid: bool = False) -> None:
    """Make `build(grid, prior, **options)` available by name to `load_receiver` and the commands.

    Set `any_grid` if weights trained on one grid may be loaded for another.
    """
    if not re.fullmatch(r"[a-z0-9][a-z0-9_-]*", name):
        raise InputError(f"a receiver's name holds lower-case letters, digits, - and _, got '{name}'")
    if name in RECEIVERS and RECEIVERS[name].build is not build:
        raise InputError(f"a receiver named '{name}' exists already")
    RECEIVERS[name] = Entry(build, summary, any_grid=any_grid)


def entry(name: str) -> Entry:
    if name not in RECEIVERS:
        raise unknown_name("receiver", name, RECEIVERS)
    return RECEIVERS[name]


def load_receiver(
    name: PathLike, scenario: Scenario | None = None, *, dtype: torch.dtype = torch.float32, **options: Any
) -> Receiver:
    """A receiver, in evaluation mode, from its name or from a checkpoint file.

    A checkpoint file brings its own prior, which is used on its own grid. The name of a learned
    receiver means shipped weights with the scenario's prior, as the classical receivers get it.

    Args:
        name: as listed by `kalmannet-ofdm list`, or a path. Options may follow, as in
            "em:iterations=1:symbols=hard".
        scenario: gives the grid and the prior. A checkpoint file can do without.
        dtype: the real precision.
        options: the receiver's own, such as `iterations`; keys of the scenario's `prior` section,
            such as `rank`; and `turbo=True` to decode the scenario's code inside the loop.
    """
    head, *assignments = _split(name)
    options = {**parse_overrides(assignments), **options}
    if scenario is not None and not isinstance(scenario, Scenario):
        raise InputError(
            f"scenario must be a Scenario, such as Scenario.load('winner'), got {scenario!r:.40}"
        )
    kind = head.lower()
    if _is_path(head) or entry(kind).shipped:
        own_prior = _is_path(head) or not entry(kind).any_grid
        return _restore(checkpoint_path(head, scenario), scenario, dtype, options, own_prior)
    if scenario is None:
        raise InputError(f"{kind} needs a scenario")
    return build_receiver(kind, scenario, dtype, options)[0].eval()


def _split(name: PathLike) -> list[str]:
    return re.split(r":(?=[\w.]+=)", str(name).strip())


def checkpoint_of(name: str, scenario: Scenario | None) -> Checkpoint | None:
    """The checkpoint behind a name for `load_receiver`, if there is one."""
    head = _split(name)[0]
    return (
        Checkpoint.load(checkpoint_path(head, scenario))
        if _is_path(head) or entry(head.lower()).shipped
        else None
    )


def _is_path(name: str) -> bool:
    return name.lower() not in RECEIVERS and bool(Path(name).suffix or Path(name).is_file())


def checkpoint_path(name: str, scenario: Scenario | None) -> Path:
    """The file that a path or the name of a shipped receiver stands for."""
    if _is_path(name):
        return Path(name)
    kind = name.lower()
    if not entry(kind).shipped:
        raise InputError(f"no checkpoint of {kind} is shipped")
    path = _resources.CHECKPOINTS / f"{kind}-{'winner' if scenario is None else scenario.checkpoints}.pt"
    return path if path.is_file() else _resources.CHECKPOINTS / f"{kind}-winner.pt"


def build_receiver(
    kind: str,
    scenario: Scenario,
    dtype: torch.dtype,
    options: dict[str, Any],
    prior: Prior | None = None,
    after: Callable[[Receiver], None] = lambda receiver: None,
) -> tuple[Receiver, Prior]:
    """An untrained receiver and its prior. `after` sees each single-user receiver once built."""
    build, grid = entry(kind).build, scenario.grid
    options = {**scenario.receivers.get(kind, {}), **options}
    about_prior = {key: options.pop(key) for key in list(options) if key in PriorSettings.model_fields}
    if "order" in about_prior or "loading" in about_prior:
        about_prior.setdefault("reflection", None)
    if options.pop("turbo", False):
        if scenario.coding is None:
            raise InputError("turbo needs a coded scenario: set coding.rate")
        options["coding"] = scenario.coding
    try:
        inspect.signature(build).bind(grid, prior, **options)
    except TypeError as error:
        raise InputError(f"{kind}: {error}") from None
    prior = scenario.build_prior(dtype, **about_prior) if prior is None else prior.replace(dtype=dtype)

    def single(grid: Grid, prior: Prior) -> Receiver:
        try:
            receiver = build(grid, prior, **options)
        except InputError as error:
            raise InputError(str(error) if kind in str(error).split() else f"{kind}: {error}") from None
        after(receiver)
        if scenario.timing_search_s == 0 or kind in ("ls", "perfect"):
            return receiver
        return with_timing_search(receiver, prior, scenario.timing_search_s)

    is_wide = about_prior.get("band", scenario.prior.band) is not None and prior.num_tones < grid.num_tones
    if (grid.users is None and (not is_wide or kind == "ls")) or kind == "perfect":
        return single(grid, prior), prior
    if is_wide and options.get("coding"):
        raise InputError("turbo needs the whole codeword, so it cannot run in sub-bands; unset prior.band")
    return in_bands(grid, prior, single, about_prior.get("rank", scenario.prior.rank)), prior


def _restore(
    path: Path, scenario: Scenario | None, dtype: torch.dtype, options: dict[str, Any], own_prior: bool
) -> Receiver:
    saved = Checkpoint.load(path)
    scenario = scenario or Scenario(
        grid=saved.grid,
        prior=PriorSettings(band=saved.prior.num_tones),
        timing_search_s=saved.timing_search_s,
    )
    changed = _difference(saved.grid, scenario.grid)
    if changed and not entry(saved.receiver).any_grid:
        raise InputError(f"{path.name} is a {saved.receiver} checkpoint for another grid: {changed}")
    has_prior = scenario.channel is not None or scenario.prior.file or scenario.recordings.train
    if changed and not has_prior:
        raise InputError(
            f"{path.name} is a checkpoint for another grid ({changed}), and the scenario has no prior"
        )
    asks = any(key in PriorSettings.model_fields for key in options)
    prior = saved.prior if not changed and not asks and (own_prior or not has_prior) else None
    fill = partial(load_weights, weights=saved.weights, source=str(path))
    receiver, _ = build_receiver(saved.receiver, scenario, dtype, {**saved.options, **options}, prior, fill)
    return receiver.eval()


def _difference(trained: Grid, wanted: Grid) -> str:
    """The first setting in which two grids differ, or nothing."""
    old, new = trained.plain(), wanted.plain()
    for key in old:
        if old[key] != new[key]:
            return f"its {key} is {old[key]!s:.40}, and the scenario's is {new[key]!s:.40}"
    return ""
