"""`fit` and `predict`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from kalmannet_ofdm.cli import options
from kalmannet_ofdm.errors import InputError

_METHODS = click.Choice(["autocorrelation", "covariance", "modified"], case_sensitive=False)
_ORDER = click.IntRange(1, 16)
_antennas = click.option(
    "--antennas", type=options.COUNT, default=1, help="How many receive antennas to use, from the first on."
)


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--out", default="prior.npz", metavar="PRIOR", help="An .npz, .mat, .h5 or .pt file.")
@click.option("--rank", type=options.COUNT, help="Eigenvectors to keep.  [default: those above the noise]")
@click.option("--order", type=_ORDER, default=2, help="Of the AR dynamics.")
@click.option("--method", type=_METHODS, help="The AR fit.  [default: loaded Yule-Walker]")
@click.option("--stride", type=options.COUNT, default=1, help="With --method: fit at multiples of this lag.")
@click.option(
    "--antennas", type=options.COUNT, help="Receive antennas to use.  [default: 1, or all with --spatial]"
)
@click.option("--spatial", is_flag=True, help="Fit antenna correlation and a line of sight too.")
@options.modulation
@options.frames_scenario
@options.overrides
@options.layout
def fit(
    files: Sequence[str],
    out: str,
    modulation: str | None,
    frames_scenario: str | None,
    assignments: Sequence[str],
    layout: Any,
    **settings: Any,
) -> None:
    """Fit a prior to measured channels, or to received frames as `receive` reads them.

    Receivers take it as --set prior.file=PRIOR, and predict as --prior PRIOR. A file counts as received
    frames if it has y and no channel, or with --modulation, --scenario or --set.
    """
    from kalmannet_ofdm.evaluation.frame_files import open_frames
    from kalmannet_ofdm.evaluation.recorded_prior import fit_received
    from kalmannet_ofdm.io.arrays import check_writable
    from kalmannet_ofdm.io.channels import read_recording
    from kalmannet_ofdm.io.files import check_not_input
    from kalmannet_ofdm.io.own_grid import holds_frames
    from kalmannet_ofdm.io.priors import save_prior
    from kalmannet_ofdm.priors.recorded import fit_recordings

    check_writable(out)
    check_not_input(out, *files)
    if modulation or frames_scenario or assignments or holds_frames(files[0], layout):
        if settings.pop("method") or settings.pop("stride") != 1:
            raise InputError("--method and --stride are for measured channels, and not for received frames")
        changes = options.to_changes(assignments, modulation)
        opened = [open_frames(file, layout, frames_scenario, changes) for file in files]
        grid = opened[0].scenario.grid
        prior, tones = fit_received(opened, **settings), grid.frequencies() / grid.subcarrier_spacing_hz
    else:
        recordings = [read_recording(file, layout) for file in files]
        prior, tones = fit_recordings(recordings, **settings), recordings[0].positions()
    save_prior(prior, out, subcarrier=tones)
    click.echo(
        f"Wrote a prior of {prior.num_tones} tones, rank {prior.rank} and order {prior.order} to {out}"
    )
    if settings["spatial"]:
        found = [name for name in ("mean", "rx_correlation", "tx_correlation") if name in prior.parts()]
        click.echo(f"It has: {', '.join(found)}" if found else "No line of sight or correlation was found")


@click.command()
@click.argument("file")
@click.option("--steps", type=options.COUNT, default=5, metavar="L", help="How far ahead.")
@click.option(
    "--out", default="forecast", metavar="DIR", help="For results.json, forecast.png and forecast.npz."
)
@click.option("--predictor", default="kalman", help="kalman, learned, or a trained predictor's checkpoint.")
@click.option("--prior", metavar="FILE", help="A stored model for kalman, in place of the fit.")
@click.option("--order", type=_ORDER, help="Of the AR fit.  [default: 2]")
@click.option("--method", type=_METHODS, help="The AR fit.  [default: autocorrelation and modified]")
@click.option("--stride", type=options.COUNT, help="Fit at multiples of this lag.  [default: up to L]")
@click.option(
    "--segment", type=options.COUNT, metavar="N", help="Refit every N steps, to the last N.  [default: once]"
)
@click.option(
    "--superimposed", is_flag=True, help="FILE holds y and several inputs' pilots; forecast each input."
)
@_antennas
@options.layout
def predict(
    file: str,
    steps: int,
    out: str,
    predictor: str,
    prior: str | None,
    superimposed: bool,
    antennas: int,
    layout: Any,
    **fit: Any,
) -> None:
    """Fit a model to the first half of a measured channel, and forecast the second half."""
    import torch

    from kalmannet_ofdm.evaluation.forecast import forecast_recording
    from kalmannet_ofdm.evaluation.forecast_plot import plot_forecast
    from kalmannet_ofdm.evaluation.plots import save_figure
    from kalmannet_ofdm.io.channels import read_recording, read_superimposed
    from kalmannet_ofdm.io.files import check_not_input, output_folder, write_text
    from kalmannet_ofdm.io.frames import write_versioned
    from kalmannet_ofdm.io.priors import load_prior

    fit = {key: value for key, value in fit.items() if value is not None}
    is_kalman = predictor.lower() == "kalman"
    if sum([bool(fit) or superimposed, prior is not None, not is_kalman]) > 1:
        raise InputError("choose one of a learned --predictor, --prior, and the options of the fit")
    if not is_kalman and predictor.lower() != "learned" and not Path(predictor).suffix:
        raise InputError(f"unknown predictor '{predictor}'; choose kalman, learned or a checkpoint file")
    check_not_input(Path(out) / "forecast.npz", file)
    if superimposed:
        recording, fit["pilots"], fit["channel"] = read_superimposed(file, layout)
    else:
        recording = read_recording(file, layout)
    folder = output_folder(out)
    model = load_prior(prior, torch.float64) if prior else None if is_kalman else predictor
    trial = forecast_recording(recording, steps, model, antennas, **fit)
    write_text(folder / "results.json", json.dumps({**trial.figures, "predictor": predictor}, indent=1))
    write_versioned(folder / "forecast.npz", **layout.for_output(**trial.arrays()))
    save_figure(plot_forecast(trial), folder / "forecast.png")
    click.echo(
        f"{steps} steps ahead: NMSE {trial.figures['nmse_db']:.2f} dB, against "
        f"{trial.figures['hold_nmse_db']:.2f} dB for holding the last value. Wrote {folder}"
    )
    for i, row in enumerate(trial.figures.get("inputs", ())):
        line = "power {power_db:.1f} dB, NMSE {nmse_model_db:.2f} dB by its model"
        line += ", and {nmse_db:.2f} dB against the true channel" * ("nmse_db" in row)
        click.echo(f"input {i}: {line.format(**row)}")
