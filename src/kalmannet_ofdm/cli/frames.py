"""`simulate` and `receive`."""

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


@click.command()
@click.argument("file")
@click.option("--scenario", default="winner", help="Gives the grid and the prior.")
@click.option("--receiver", default="ep", help="A name or a checkpoint file.")
@click.option(
    "--gain",
    default="auto",
    help="The channel's RMS amplitude; or auto to estimate it; or frame to estimate it for each frame.",
)
@click.option("--out", default="result.npz", metavar="FILE", help="An .npz, .mat, .h5 or .pt file.")
@options.layout
@options.device
@options.overrides
@options.plugins
def receive(
    file: str,
    scenario: str,
    receiver: str,
    gain: str,
    out: str,
    layout: Any,
    device: str,
    assignments: Sequence[str],
) -> None:
    """Receive the frames in FILE: write their LLRs and channel estimates.

    The noise is estimated if the file has no noise_var. If it has the true bits or channel, the
    errors are printed.
    """
    from kalmannet_ofdm.evaluation.recorded import errors_against_truth, receive_recorded
    from kalmannet_ofdm.io.arrays import check_writable
    from kalmannet_ofdm.io.files import check_not_input
    from kalmannet_ofdm.io.frames import read_frames, write_versioned
    from kalmannet_ofdm.loading import load_receiver

    check_writable(out)
    check_not_input(out, file)
    chosen = options.to_scenario(scenario, assignments)
    frames = read_frames(file, chosen.grid, layout)
    result = receive_recorded(
        load_receiver(receiver, chosen).to(options.to_device(device)), frames, gain, chosen.coding
    )
    write_versioned(out, **layout.for_output(**result))
    figures = "".join(
        f", {name} {value:.4g}" for name, value in errors_against_truth(result, frames, chosen.grid).items()
    )
    click.echo(f"Wrote {len(frames.y)} frames to {out}{figures}")
