"""`benchmark` on received frames, which need no truth.

By default it runs `ls`, `kalman`, `em` and `auto`, and `--frames` takes the first frames only.
results.json has:

- `hidden_db`: Σ|y − Ĥ·p|²/Σ|y|² on an eighth of the pilots, chosen by the seed, from a second run that is not
  shown them. Oracles, receivers tied to one grid, and grids with users or differential coding get none.
- `hidden_gap_db`, `hidden_gap_error_db`: the distance from the best receiver, and half its 95 % interval.
- `evm_db`: the median over frames, after linear MMSE equalisation and clipping at ±1.5. The reference is the
  true symbols where known, and else the receiver's own decisions, which flatter it.
- `ser`, `ber`, with `_low` and `_high`: where the file has `symbols`, `levels` or `bits`.

Neighbouring frames may share a channel, so intervals take each of 16 stretches as one observation.
"""

import html
import math
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from kalmannet_ofdm._base.random import Random
from kalmannet_ofdm._base.tensors import abs2
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.evaluation import tables
from kalmannet_ofdm.evaluation.caveats import empty_channels, is_decided_by_one
from kalmannet_ofdm.evaluation.cost import measure_cost
from kalmannet_ofdm.evaluation.folder import PAGE, TABLE, write_results
from kalmannet_ofdm.evaluation.metrics import MAX_UNITS, Z_95, FrameMoments, decibels, wilson
from kalmannet_ofdm.evaluation.misfit import warn_of_misfit
from kalmannet_ofdm.evaluation.monte_carlo import Row, has_no_path
from kalmannet_ofdm.evaluation.recorded import Result, decided_symbols, receive_recorded, symbol_errors
from kalmannet_ofdm.evaluation.rivals import count_weights, kind_of, load_rival
from kalmannet_ofdm.io.files import output_folder, write_text
from kalmannet_ofdm.io.frames import RecordedFrames
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.receivers.base import Receiver
from kalmannet_ofdm.receivers.baselines.oracles import Oracle
from kalmannet_ofdm.receivers.loading import load_receiver, own_checkpoint
from kalmannet_ofdm.receivers.plain import gives_channel
from kalmannet_ofdm.simulation.scenario import Scenario

DEFAULT_RECEIVERS = ("ls", "kalman", "em", "auto")
HIDDEN_SHARE = 1 / 8
# On each axis. Dividing by a deep fade would otherwise decide the EVM alone.
_EVM_LIMIT = 1.5
_STRETCHES = MAX_UNITS // 4
_REMARKS = (
    "Hidden pilots: Σ|y − Ĥ·p|²/Σ|y|² on an eighth of the pilots, which a second run was not shown. "
    "Its floor is the noise.",
    "EVM is the median over frames. Against a receiver's own decisions it hides their errors, so rank by the "
    "other columns.",
    f"Intervals take each of {_STRETCHES} stretches of the file as one observation.",
)
_COLUMNS = [
    tables.number("receiver", "receiver"),
    tables.number("hidden_db", "hidden pilots dB", ".2f"),
    tables.number("hidden_gap_db", "from the best", ".2f"),
    tables.number("hidden_gap_error_db", "± (95 %)", ".2f"),
    tables.margin("nmse_db", "NMSE dB"),
    tables.number("evm_db", "EVM dB", ".2f"),
    *tables.rate("ser", "SER"),
    *tables.rate("ber", "BER"),
    *tables.COST_COLUMNS,
]


def benchmark_recorded(
    frames: RecordedFrames,
    scenario: Scenario,
    names: Sequence[str],
    *,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: Callable[[float], None] = lambda done: None,
    cost: bool = True,
) -> list[Row]:
    """A row for each receiver. `seed` chooses the pilots that are hidden."""
    if not names:
        raise InputError("no receiver is given")
    receivers: dict[str, Any] = {name: load_rival(name, scenario).to(device) for name in names}
    if frames.channel is not None:
        empty = has_no_path(frames.channel, scenario.grid.used_mask()[None])
        for cause in empty_channels(int(empty.sum()), len(empty)):
            warnings.warn(cause, stacklevel=2)
    hidden, rows, misses = hidden_pilots(scenario.grid, seed), [], {}
    for name, receiver in receivers.items():
        start = time.perf_counter()
        result = receive_recorded(receiver, frames, equalised=True)
        speed = len(frames.y) / (time.perf_counter() - start)
        warn_of_misfit(receiver, frames, result, name)
        scores = _scores(result, frames, scenario.grid, name, gives_channel(receiver))
        rows.append(
            {"receiver": name, **scores, "parameters": count_weights(receiver), "frames_per_second": speed}
        )
        if cost:
            rows[-1] |= _cost(receiver, frames, result)
        # An exported file has its grid built in.
        if hidden.any() and gives_channel(receiver) and kind_of(receiver) in ("classical", "learned"):
            try:
                misses[name] = _hidden_error(
                    _without(hidden, name, scenario).to(device), frames, hidden, scenario
                )
            except InputError as cause:
                warnings.warn(f"{name} gets no hidden-pilot score: {cause}", stacklevel=2)
        progress(len(rows) / len(receivers))
    best = min(misses.values(), key=lambda errors: float(errors.sum()), default=torch.empty(0))
    for row in rows:
        if (own := misses.get(row["receiver"])) is not None:
            _warn_if_decided_by_one(row["receiver"], "hidden-pilot score", own)
            gap, error = _moments(own, best).ratio([1, 0], [0, 1])
            row["hidden_db"], row["hidden_gap_db"] = decibels(float(own.mean())), decibels(gap)
            row["hidden_gap_error_db"] = decibels(1 + Z_95 * error / gap)
    return [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in r.items()} for r in rows
    ]


def _cost(receiver: Receiver, frames: RecordedFrames, result: Result) -> Row:
    device, gain = receiver.layout.pilots.device, result["gain"][0].clamp(min=1e-150)
    arguments = [(frames.y[:1] / gain).to(device), (result["noise_var"][:1] / gain**2).to(device)]
    return (
        {} if isinstance(receiver, Oracle) else measure_cost(receiver, lambda: receiver(*arguments), device)
    )


def _warn_if_decided_by_one(name: str, score: str, errors: Tensor) -> None:
    if is_decided_by_one(share := float(errors.max() / errors.sum()), len(errors)):
        warnings.warn(
            f"{name}: frame {int(errors.argmax())} (from 0) holds {share:.0%} of the error, so it alone "
            f"decides the {score}; it may hold a burst, or have a far higher gain",
            stacklevel=3,
        )


def hidden_pilots(grid: Grid, seed: int) -> Tensor:
    """A random `HIDDEN_SHARE` of the pilots, bool [symbol, tone]; none where the grid cannot spare any."""
    cells = grid.pilot_mask().flatten().nonzero()[:, 0]
    hidden = torch.zeros(grid.num_blocks * grid.num_tones, dtype=torch.bool)
    if grid.users is None and not grid.differential:
        order = Random(seed).uniform(len(cells)).argsort()
        hidden[cells[order[: round(HIDDEN_SHARE * len(cells))]]] = True
    return hidden.view(grid.num_blocks, -1).repeat_interleave(grid.num_slots, dim=0)


def _without(hidden: Tensor, name: str, scenario: Scenario) -> Receiver:
    """The receiver for a grid on which the `hidden` cells are not ours, with the prior that it had."""
    grid, saved = scenario.grid, own_checkpoint(name)
    kept = ("subcarrier_spacing_hz", "prefix_s", "space_time_code", "num_rx", "null_tones", "subcarriers")
    thinned = Grid.from_pilots(
        grid.pilot_grid() * ~hidden,
        bits_per_cell=grid.cell_bits().movedim(2, 0).repeat_interleave(grid.num_slots, dim=1),
        tone_pairs=grid.tone_pairs,
        modulation=grid.modulation,
        points=grid.points,
        labels=grid.labels,
        **{key: getattr(grid, key) for key in kept},
    )
    prior = saved.prior if saved is not None and saved.grid == grid else None
    return load_receiver(name, scenario.replace(grid=thinned), prior=prior)


def _hidden_error(receiver: Receiver, frames: RecordedFrames, hidden: Tensor, scenario: Scenario) -> Tensor:
    """Each frame's error on the hidden pilots, scaled so that their mean is the score."""
    pilots = scenario.grid.pilot_grid()[None] if frames.pilots is None else frames.pilots
    blind = RecordedFrames(frames.y * ~hidden, frames.noise_var, pilots * ~hidden, None, None)
    channel = receive_recorded(receiver, blind)["channel"][..., hidden].to(torch.complex128)
    y = frames.y[..., hidden].to(channel)
    error = abs2(y - (channel * pilots[:, None][..., hidden]).sum(dim=2)).sum(dim=(1, 2))
    return error / abs2(y).sum(dim=(1, 2)).mean()


def _moments(*values: Tensor) -> FrameMoments:
    """Neighbouring frames may share a channel, so the unit is a stretch of the file."""
    moments, count = FrameMoments(len(values)), len(values[0])
    stretch = torch.arange(count) * min(_STRETCHES, count) // count
    moments.update(*values, origins=stretch / _STRETCHES)
    return moments


def _rate(name: str, wrong: Tensor, known: Tensor) -> Row:
    moments = _moments(wrong, known)
    rate, error = moments.ratio([1, 0], [0, 1])
    if math.isnan(rate):
        return {}
    trials = rate * (1 - rate) / error**2 if error > 0 else 0.0
    low, high = wilson(rate, max(trials, moments.units()))
    return {name: rate, f"{name}_low": low, f"{name}_high": high}


def _scores(result: Result, frames: RecordedFrames, grid: Grid, name: str, has_channel: bool) -> Row:
    row: Row = {"frames": len(frames.y)}
    if frames.channel is not None and has_channel:
        channels = (result["channel"] - frames.channel, frames.channel)
        powers = [abs2(x[..., grid.used_mask()].to(torch.complex128)).flatten(1).sum(dim=1) for x in channels]
        _warn_if_decided_by_one(name, "NMSE", powers[0])
        nmse, doubt = _moments(*powers).ratio([1, 0], [0, 1])
        for key, side in (("nmse_db", 0), ("nmse_low_db", -1), ("nmse_high_db", 1)):
            row[key] = decibels(nmse + side * Z_95 * doubt)
    if not grid.num_bits:
        return row
    reference = decided_symbols(result["llr"] if frames.bits is None else frames.bits, grid)
    if frames.symbols is not None:
        reference = torch.where((frames.symbols != 0) & (reference != 0), frames.symbols, reference)
        row |= _rate("ser", *symbol_errors(result["llr"], frames.symbols, grid))
    if frames.bits is not None:
        wrong = ((result["llr"] > 0) != frames.bits).sum(dim=1)
        row |= _rate("ber", wrong, torch.full_like(wrong, grid.num_bits))
    if not has_channel:
        return row
    limit = _EVM_LIMIT / grid.num_tx**0.5
    equalised = torch.view_as_complex(torch.view_as_real(result["equalised"]).clamp(-limit, limit))
    error, power = (abs2(x).sum(dim=(1, 2, 3)) for x in (equalised - reference, reference))
    return {**row, "evm_db": decibels(float((error / power).median()))}


def write_recorded_report(rows: list[Row], about: dict[str, Any], out: Path) -> Path:
    """Print the table, and write it as JSON, CSV, LaTeX and report.html; return the last."""
    folder, cells, name = output_folder(out), tables.cells(rows, _COLUMNS), html.escape(about["file"])
    write_text(folder / TABLE, tables.as_csv([{"file": about["file"], **row} for row in rows]))
    write_text(
        folder / PAGE,
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{name}: kalmannet_ofdm</title>\n'
        f"<style>{tables.STYLE}</style><h1>{name}</h1><p>{rows[0]['frames']} received frames.</p>\n"
        f"{tables.as_warnings(about['warnings'])}"
        f"{tables.as_html(cells)}\n<p>{html.escape(' '.join(_REMARKS))}</p></html>\n",
    )
    write_text(folder / "results.tex", tables.as_latex(cells))
    write_results({"format": 1, **about, "complete": True, "rows": rows}, folder)
    tables.print_table(cells, _REMARKS)
    return folder / PAGE
