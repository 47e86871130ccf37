"""Options that several commands share, and their translation."""

import contextlib
import functools
import importlib
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from kalmannet_ofdm.errors import InputError

if TYPE_CHECKING:
    import torch

    from kalmannet_ofdm.io.layout import Layout
    from kalmannet_ofdm.simulation.scenario import Scenario


def _import_plugins(context: click.Context, parameter: click.Parameter, modules: Sequence[str]) -> None:
    for module in modules:
        file = Path(module)
        sys.path.append(str(file.parent.resolve() if file.suffix == ".py" else Path.cwd()))
        try:
            importlib.import_module(file.stem if file.suffix == ".py" else module)
        except ModuleNotFoundError as error:
            raise InputError(f"--import {module}: {error}") from None


class _Count(click.IntRange):
    """Takes 1e6 too."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        with contextlib.suppress(ValueError):
            if isinstance(value, str) and not value.isdigit() and float(value).is_integer():
                value = int(float(value))
        return super().convert(value, param, ctx)


COUNT = _Count(min=1)
channels = click.option(
    "--channels", multiple=True, metavar="FILE...", help="Measured channels in place of the scenario's."
)
overrides = click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="Change a config key, such as grid.num_rx=4. Repeatable.",
)
plugins = click.option(
    "--import",
    multiple=True,
    metavar="MODULE",
    expose_value=False,
    callback=_import_plugins,
    help="Import your own module first, so that it can register receivers.",
)
modulation = click.option(
    "--modulation", metavar="NAME", help="Of the data, such as 16qam; with it, a file's pilots give its grid."
)
frames_scenario = click.option(
    "--scenario",
    "frames_scenario",
    metavar="NAME",
    help="For received frames that do not describe their grid: gives the grid and the prior.",
)
device = click.option("--device", default="cpu", help="A torch device, such as cuda.")
seed = click.option("--seed", type=click.IntRange(min=0), default=0, help="Names the random draws.")


def layout(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds --var, --axes, --tone-order and --matlab, which reach the command as one `layout`."""

    @functools.wraps(command)
    def bundled(
        variables: Sequence[str], axes: Sequence[str], tone_order: str, matlab: bool, **rest: Any
    ) -> Any:
        return command(layout=_to_layout(variables, axes, tone_order).replace(matlab=matlab), **rest)

    for option in (
        click.option(
            "--matlab", is_flag=True, help="Read and write arrays as [subcarrier, symbol, antenna, frame]."
        ),
        click.option(
            "--tone-order",
            type=click.Choice(["ascending", "fft"], case_sensitive=False),
            default="ascending",
            help="fft where the file has DC first.",
        ),
        click.option(
            "--axes",
            multiple=True,
            metavar="ARRAY=AXES",
            help="An array's axes as stored, such as y=tone,symbol,rx,frame.",
        ),
        click.option(
            "--var",
            "variables",
            multiple=True,
            metavar="ARRAY=NAME",
            help="The file's name for an array, such as y=rxGrid or y=re,im.",
        ),
    ):
        option(bundled)
    return bundled


def _to_layout(variables: Sequence[str], axes: Sequence[str], tone_order: str) -> "Layout":
    from kalmannet_ofdm.io.layout import Layout

    def by_array(option: str, items: Sequence[str]) -> dict[str, Any]:
        pairs = [item.partition("=") for item in items]
        if not all(equals for _, equals, _ in pairs):
            raise InputError(f"{option} takes ARRAY=VALUE, such as y={items[0]}")
        return {role.strip().lower(): value for role, _, value in pairs}

    chosen: dict[str, Any] = {
        "variables": by_array("--var", variables),
        "axes": by_array("--axes", axes),
        "tone_order": tone_order,
    }
    return Layout(**chosen)


def replayed(channels: Sequence[str], layout: "Layout") -> dict[str, Any]:
    """The changes to a scenario that --channels asks for."""
    return {"recordings.test": list(channels), "recordings.layout": layout.plain()} if channels else {}


def to_scenario(name: str, assignments: Sequence[str], **changes: Any) -> "Scenario":
    from kalmannet_ofdm.io.config import parse_overrides
    from kalmannet_ofdm.simulation.scenario import Scenario

    return Scenario.load(name, {**parse_overrides(assignments), **changes})


def to_changes(assignments: Sequence[str], modulation: str | None) -> dict[str, Any]:
    """--set and --modulation as the nested keys of a scenario."""
    from kalmannet_ofdm.io.config import merged, parse_overrides

    return merged({"grid": {"modulation": modulation}} if modulation else {}, parse_overrides(assignments))


@contextlib.contextmanager
def progress_bar(title: str, *, shown: bool = True) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (shown and console.is_terminal):
        yield lambda done: None
        return
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task(escape(title), total=1.0)
        yield lambda done: bar.update(task, completed=done)


def to_device(name: str) -> "torch.device":
    import torch

    try:
        return torch.zeros(1, device=name).add(1).cpu().to(name).device
    except (RuntimeError, AssertionError, NotImplementedError, ImportError) as error:
        raise InputError(f"device '{name}' cannot be used: {str(error).splitlines()[0]:.120}") from None
