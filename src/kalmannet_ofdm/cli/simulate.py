"""`simulate`."""

from collections.abc import Sequence
from typing import Any

import click

from kalmannet_ofdm.cli import options


@click.command()
@click.argument("scenario", default="winner")
@click.option("--snr", type=float, default=15.0, metavar="DB", help="The signal-to-noise ratio.")
@click.option("--frames", type=options.COUNT, default=100, help="How many.")
@options.channels
@click.option("--out", default="frames.npz", metavar="FILE", help="An .npz, .mat, .h5 or .pt file.")
@options.layout
@options.seed
@options.overrides
def simulate(
    scenario: str,
    snr: float,
    frames: int,
    channels: Sequence[str],
    out: str,
    layout: Any,
    seed: int,
    assignments: Sequence[str],
) -> None:
    """Write frames of a scenario, with their true channel and bits."""
    from kalmannet_ofdm.io.arrays import check_writable
    from kalmannet_ofdm.io.frames import write_versioned

    check_writable(out)
    chosen = options.to_scenario(scenario, assignments, **options.replayed(channels, layout))
    drawn = chosen.simulate(frames, snr, seed)
    pilots = chosen.grid.pilot_grid().to(drawn.y.dtype)
    arrays = layout.for_output(
        y=drawn.y,
        noise_var=drawn.noise_var,
        pilots=pilots,
        channel=drawn.channel,
        bits=drawn.bits,
        message=drawn.message,
    )
    write_versioned(out, **arrays)
    click.echo(f"Wrote {frames} frames to {out}")
