"""The `kalmannet-ofdm` command. Each command imports torch only when it runs."""

import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click

import kalmannet_ofdm
from kalmannet_ofdm.cli import benchmark, channels, check, models, receive, simulate, synchronise, wifi
from kalmannet_ofdm.errors import InputError

# How torch's allocators, on a CPU and on a GPU, say so.
_NO_MEMORY = re.compile("can't allocate memory|not enough memory|out of memory|bad_alloc|ALLOC_FAILED", re.I)


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100}
)
@click.version_option(kalmannet_ofdm.__version__, prog_name="kalmannet-ofdm")
def commands() -> None:
    """Kalman receivers for OFDM: train them, benchmark them, export them."""


for _command in (
    benchmark.benchmark,
    simulate.simulate,
    synchronise.synchronise,
    receive.receive,
    models.train,
    models.export,
    channels.fit,
    channels.predict,
    wifi.wifi,
    check.check,
    models.list_all,
):
    commands.add_command(_command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake gives one line on stderr and exit status 2."""
    given = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            commands.main(_repeat_option(given, "--channels"), "kalmannet-ofdm", standalone_mode=False)
    except click.ClickException as error:
        _fail(error.format_message())
    except InputError as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except click.Abort:
        sys.exit(130)
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
            raise
        _fail("out of memory; use a smaller batch size, or fewer frames, antennas or tones")


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    click.echo(f"warning: {message}", err=True)


def _fail(message: str) -> NoReturn:
    click.echo(f"error: {' '.join(message.split())}", err=True)
    sys.exit(2)


def _repeat_option(arguments: list[str], option: str) -> list[str]:
    """Turn `option a b` into `option a option b`, since click has no option of variable length."""
    result: list[str] = []
    for argument in arguments:
        if result[-2:-1] == [option] and not argument.startswith("-"):
            result.append(option)
        result.append(argument)
    return result
