"""`benchmark`: receivers against SNR, on one scenario or on a sweep of them."""

import contextlib
import math
import platform
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

import kalmannet_ofdm
from kalmannet_ofdm._base.random import Random
from kalmannet_ofdm._base.settings import parse_snr
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.evaluation import caveats, folder
from kalmannet_ofdm.evaluation.cost import measure_cost
from kalmannet_ofdm.evaluation.error_free import bound_error_free
from kalmannet_ofdm.evaluation.fingerprint import fingerprint
from kalmannet_ofdm.evaluation.margins import TARGET_BLER, add_nmse_gains, margins
from kalmannet_ofdm.evaluation.margins import snr_at as snr_at
from kalmannet_ofdm.evaluation.misfit import simulated_misfit
from kalmannet_ofdm.evaluation.monte_carlo import Row, default_batch_size, rank_and_world, receive, run_point
from kalmannet_ofdm.evaluation.rivals import Rivals, count_weights, kind_of, labelled, load_rival
from kalmannet_ofdm.evaluation.sweep import Sweep, described, sweep_points, sweep_values
from kalmannet_ofdm.io.files import PathLike
from kalmannet_ofdm.phy.transmitter import frame_energy
from kalmannet_ofdm.receivers.plain import in_mode
from kalmannet_ofdm.simulation.scenario import Scenario
from kalmannet_ofdm.simulation.simulator import Simulator

TARGET_ERRORS, MAX_FRAMES = 300, 1500
# The frames, a result and its errors; the classical receivers take 56 to 86 in all.
_CELL_BYTES = 56


def benchmark(
    scenario: Scenario | str,
    receivers: Rivals = None,
    snr_db: Sequence[float] | float | str | None = None,
    frames: int | None = None,
    *,
    seed: int = 0,
    target_errors: int = TARGET_ERRORS,
    max_frames: int = MAX_FRAMES,
    target_ber: float = 1e-2,
    batch_size: int | None = None,
    device: torch.device | str = "cpu",
    progress: Callable[[float], None] = lambda done: None,
    sweep: Sweep | None = None,
    cost: bool = True,
    out: PathLike | None = None,
) -> dict[str, Any]:
    """Run every receiver on the same test frames, and return what results.json holds.

    Under `torch.distributed` the frames are split over the ranks, and each gets the whole result.

    Args:
        scenario: a `Scenario`, a preset or a file.
        receivers: names, checkpoints, exported files and modules, in a list or by label; by default the
            scenario's.
        snr_db: by default the scenario's.
        frames: exactly this many at each SNR. Without it, a point ends once every receiver has had
            `target_errors` frames in error, or at `max_frames`.
        target_ber: the error rate at which SNR gains are read off.
        progress: called with the fraction that is done.
        sweep: keys of the scenario with their values, such as {"channel.doppler_hz": [10, 300]}. Every
            combination is run, and each row carries its own.
        cost: also measure each receiver's FLOPs, latency and memory.
        out: a folder for the report, in which an interrupted call is resumed.

    Returns:
        A dict whose `receivers` has the report's first two tables, with a line for each receiver:

        - `snr_at_target_db`, `ebn0_at_target_db`: what it needs, between the SNRs either side of the target.
        - `loss_db`: its distance from the row that knows the channel, such as `perfect`.
        - `gain_db`, `gain_over`: its lead over the best row that has no weights and is no oracle.
        - For 10 % block errors these are `…_target_bler_db`, `bler_loss_db` and `bler_gain_…`. Each has
          `…_low_db` and `…_high_db`, which hold bounds where a curve does not cross the target.
        - `parameters`: the real numbers that training sets.
        - `mflop`: millions of real operations on one frame, in products, convolutions, solves, FFTs and
          elementwise work. A complex multiply-add is eight. The compiled kernels make no difference.
        - `latency_ms`: the median time of up to seven calls on one frame.
        - `frames_per_second`: in batches, over all SNRs.
        - `peak_memory_mb`: the receiver's own tensors, and the most that a call on one frame holds at
          once, but not a library's scratch space.

        Its `rows`, like results.csv, have a line for each receiver and SNR:

        - `ber`, `fer`: bit and frame error rates before the decoder; `coded_ber`, `bler`: those after it.
          `…_low` and `…_high` are the ends of a 95 % interval.
        - `frames`, `units`: the frames that ran, and how many independent observations they are.
        - `goodput_mbps`: on a coded scenario, the message bits of correct codewords.
        - `nmse_db`, `nmse_median_db`, `nmse_predicted_db`: the channel error pooled, its median over
          frames, and what `channel_var` claims. A grid of pilots alone has only the NMSE columns, and a
          network without a channel has none.
        - `nmse_gain_db`, `nmse_gain_over`: the lead in NMSE over the best classical row.
        - `gap_closed`: (the best classical BER − this BER)/(that BER − the BER with the known channel).
        - `ebn0_db`: Eb/N0, charged for the code rate, the pilots' energy and the prefix.
        - `ber_worst_share`, `nmse_worst_share`: the worst frame's share of all errors.
        - `frames_per_second`: of the receiver alone.
    """
    if not sweep and (chosen := sweep_points(scenario, {}, {})[0][1]).harq is not None:
        how: dict[str, Any] = {"seed": seed, "batch_size": batch_size, "device": device, "progress": progress}
        return _throughput(chosen, receivers, snr_db, frames, out, how)
    limits = {"target_errors": target_errors, "max_frames": max_frames, "batch_size": batch_size}
    settings = {"seed": seed, "target_ber": target_ber, "device": device, "cost": cost, **limits}
    return Study(scenario, {}, sweep, receivers, snr_db, frames, **settings).run(out, progress)


def _throughput(
    scenario: Scenario,
    receivers: Any,
    snr_db: Any,
    frames: int | None,
    out: PathLike | None,
    how: dict[str, Any],
) -> dict[str, Any]:
    from kalmannet_ofdm.evaluation.throughput import benchmark_throughput
    from kalmannet_ofdm.evaluation.throughput_report import write_throughput_report

    path = None if out is None else folder.results_folder(out)
    results = benchmark_throughput(scenario, receivers, snr_db, frames, **how)
    if path is not None:
        write_throughput_report(results, path)
    return results


class Study:
    """A `Benchmark` for each point of a sweep, or one alone, and their results as one."""

    def __init__(
        self,
        scenario: Scenario | PathLike,
        overrides: Mapping[str, Any],
        sweep: Sweep | None,
        *arguments: Any,
        **settings: Any,
    ):
        self.sweep = sweep_values(sweep)
        points = sweep_points(scenario, overrides, self.sweep)
        self.runs = [(point, Benchmark(chosen, *arguments, **settings)) for point, chosen in points]
        self.total = sum(len(run.snrs) for _, run in self.runs)

    @property
    def done(self) -> int:
        return sum(len(run.points) for _, run in self.runs)

    def run(
        self,
        out: PathLike | None,
        progress: Callable[[float], None],
        say: Callable[[str], None] = lambda text: None,
    ) -> dict[str, Any]:
        """Measure what is missing. In `out`, each finished SNR is saved, and Ctrl-C leaves a report."""
        path = None if out is None or rank_and_world()[0] else folder.results_folder(out)
        is_ours = out is not None and self._resume(path, say)
        try:
            for point, run in self.runs:
                for _ in run.measure(
                    lambda share: progress((self.done + share) / self.total), described(point)
                ):
                    if path is not None:
                        if not is_ours and (moved := folder.keep_earlier(path)):
                            say(f"The earlier results are now in {moved}.")
                        is_ours = True
                        folder.write_results(self.results(finished=False), path)
        except KeyboardInterrupt:
            if path is not None and self.done and is_ours:
                _write_report(self.results(finished=False), path)
                say(f"Interrupted after {self.done} of {self.total} SNRs. Run the same command to resume.")
            raise
        results = self.results(finished=True)
        if path is not None:
            _write_report(results, path)
        return results

    def _resume(self, path: Path | None, say: Callable[[str], None]) -> bool:
        """Take over the saved points that this study would measure just the same; say if there were any."""
        earlier = [{} if path is None else folder.unfinished_results(path)]
        if rank_and_world()[1] > 1:
            # Ranks on other machines may not see the folder.
            dist.broadcast_object_list(earlier)
        for _, run in self.runs:
            saved = earlier[0].get("points", {}).get(run.fingerprint, [])
            run.points = {rows[0]["snr_db"]: rows for rows in saved if rows[0]["snr_db"] in run.snrs}
        if path is not None and self.done:
            say(f"Resuming: {self.done} of {self.total} SNRs are done.")
        elif path is not None and earlier[0]:
            warnings.warn(
                f"{path} holds an unfinished benchmark with other settings; starting afresh", stacklevel=1
            )
        return self.done > 0

    def results(self, finished: bool) -> dict[str, Any]:
        """What results.json holds. Until it is `finished`, that includes what resuming needs."""
        first, begun = self.runs[0][1], [(point, run) for point, run in self.runs if run.points]
        rows = [{**point, **row} for point, run in begun for row in run.rows()]
        saved = {run.fingerprint: list(run.points.values()) for _, run in begun}
        return {
            "format": folder.RESULTS_FORMAT if self.sweep or "ber" not in rows[0] else 1,
            "scenario": first.scenario.name,
            "seed": first.seed,
            "complete": finished,
            "fingerprint": "+".join(run.fingerprint for _, run in self.runs),
            **({"sweep": self.sweep} if self.sweep else {}),
            "rows": [{key: x for key, x in row.items() if key != "groups"} for row in rows],
            "target_ber": first.target_ber,
            "target_bler": TARGET_BLER,
            "receivers": [{**point, **summary} for point, run in begun for summary in run.summaries()],
            "warnings": [text for _, run in begun for text in run.warnings],
            "settings": first.scenario.plain(),
            "software": {
                "kalmannet_ofdm": kalmannet_ofdm.__version__,
                "torch": str(torch.__version__),
                "device": f"{first.device.type} ({platform.machine()})",
                "threads": torch.get_num_threads(),
                "ranks": rank_and_world()[1],
            },
            **({} if finished else {"points": saved}),
        }


def _write_report(results: dict[str, Any], path: Path) -> None:
    # Only a report is worth the time that matplotlib takes to load.
    from kalmannet_ofdm.evaluation.report import write_report

    write_report(results, path)


class Benchmark:
    """One scenario, which can stop after any SNR and go on later. Its arguments are those of `benchmark`."""

    def __init__(
        self,
        scenario: Scenario,
        receivers: Rivals,
        snr_db: Sequence[float] | float | str | None,
        frames: int | None,
        *,
        seed: int,
        target_errors: int,
        max_frames: int,
        target_ber: float,
        batch_size: int | None,
        device: torch.device | str,
        cost: bool,
    ):
        if scenario.harq is not None:
            raise InputError("a scenario with harq takes no sweep; list the variants under harq.links")
        self.scenario = scenario
        self.snrs = sorted(scenario.snr_db if snr_db is None else parse_snr(snr_db))
        _check_counts(
            frames=frames, max_frames=max_frames, target_errors=target_errors, batch_size=batch_size
        )
        if not 0 < target_ber < 0.5:
            raise InputError(f"target_ber must lie between 0 and 0.5, got {target_ber}")
        self.seed, self.target_ber, self.device = seed, target_ber, torch.device(device)
        self.frames = frames or max_frames
        self.target_errors = target_errors if frames is None else None
        self.batch_size = batch_size or default_batch_size(scenario.grid, self.device)
        self.simulator = scenario.simulator().to(device)
        self.simulator.check_memory(min(self.batch_size, self.frames), self.device, "receiving", _CELL_BYTES)
        rivals = labelled(receivers, scenario)
        self.receivers = {name: load_rival(rival, scenario).to(device) for name, rival in rivals.items()}
        self.kinds = {name: kind_of(receiver) for name, receiver in self.receivers.items()}
        self.points: dict[float, list[Row]] = {}
        self.costs: dict[str, Row] | None = None if cost else {}
        self.warnings: list[str] = []
        draws = [
            seed,
            self.frames,
            self.target_errors,
            self.batch_size,
            self.device.type,
            rank_and_world()[1],
        ]
        with self._evaluating():
            self.fingerprint = fingerprint(scenario, self.receivers, draws)

    def _evaluating(self) -> contextlib.AbstractContextManager[None]:
        return in_mode(nn.ModuleList(self.receivers.values()), training=False)

    def measure(self, progress: Callable[[float], None], where: str = "") -> Iterator[float]:
        """Measure the points that are missing, and yield each one's SNR once it is finished.

        `progress` gets the share of the present point, and warnings start with `where`.
        """

        def warn(causes: list[str]) -> None:
            for cause in causes if rank_and_world()[0] == 0 else ():
                self.warnings.append(f"{where}: {cause}" if where else cause)
                warnings.warn(self.warnings[-1], stacklevel=1)

        with self._evaluating():
            count = min(self.frames, self.batch_size)
            warn(
                caveats.missing_pilots(self.scenario.grid)
                + caveats.kept_priors(self.receivers, self.scenario)
            )
            if rank_and_world()[0] == 0:
                warn(simulated_misfit(self.receivers, self.simulator, self.snrs[-1], count, self.seed))
        for snr in self.snrs:
            if snr not in self.points:
                with self._evaluating():
                    self.points[snr] = self._point(snr, lambda frames: progress(frames / self.frames))
                yield snr
        warn(caveats.about_frames(self.rows()))
        if self.costs is None:
            with self._evaluating():
                self.costs = self._costs()

    def _point(self, snr: float, report: Callable[[int], None]) -> list[Row]:
        def probe(name: str, lower_snr: float) -> Row:
            own, count = {name: self.receivers[name]}, min(self.frames, self.batch_size, 32)
            return run_point(own, self.simulator, lower_snr, count, self.seed, "validation", count)[0]

        limits = (self.batch_size, self.target_errors, report)
        rows = run_point(self.receivers, self.simulator, snr, self.frames, self.seed, "test", *limits)
        for row in rows:
            bound_error_free(row, self.rows(), probe)
            if "ber" in row:
                row["ebn0_db"] = snr + _ebn0_offset_db(self.simulator)
        rows = [
            {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
            for row in rows
        ]
        add_nmse_gains(rows, self.kinds)
        return rows

    def _costs(self) -> dict[str, Row]:
        """On one frame at the middle SNR."""
        random = Random(self.seed, split="validation", device=self.device)
        frame = self.simulator(1, self.snrs[len(self.snrs) // 2], random)
        return {
            name: measure_cost(receiver, partial(receive, receiver, frame), self.device)
            for name, receiver in self.receivers.items()
        }

    def rows(self) -> list[Row]:
        return [row for snr in sorted(self.points) for row in self.points[snr]]

    def summaries(self) -> list[Row]:
        """For each receiver, its `margins` and its cost."""
        rows, found = self.rows(), []
        for name, figures in margins(rows, self.kinds, self.target_ber).items():
            own = [row for row in rows if row["receiver"] == name]
            speed = sum(row["frames"] for row in own) / sum(
                row["frames"] / row["frames_per_second"] for row in own
            )
            about = {
                "receiver": name,
                "kind": self.kinds[name],
                "parameters": count_weights(self.receivers[name]),
            }
            found.append({**about, **figures, **(self.costs or {}).get(name, {}), "frames_per_second": speed})
        return found


def _check_counts(**counts: int | None) -> None:
    for name, count in counts.items():
        if count is not None and count < 1:
            raise InputError(f"{name} must be at least 1, got {count}")


def _ebn0_offset_db(simulator: Simulator) -> float:
    """Eb/N0 − SNR, charged for the code rate, the pilots' energy and the prefix."""
    grid = simulator.grid
    bits = grid.num_bits if simulator.codec is None else simulator.codec.num_message_bits
    return 10 * math.log10(frame_energy(grid) * grid.symbol_duration * grid.subcarrier_spacing_hz / bits)
