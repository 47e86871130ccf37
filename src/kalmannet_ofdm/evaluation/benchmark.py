"""`benchmark`: receivers against SNR on one scenario."""

import itertools
import math
import platform
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

import kalmannet_ofdm
from kalmannet_ofdm._settings import parse_snr
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.evaluation.monte_carlo import Row, rank_and_world, run_point
from kalmannet_ofdm.loading import load_receiver
from kalmannet_ofdm.simulation.scenario import Scenario
from kalmannet_ofdm.simulation.simulator import Simulator

RESULTS_FORMAT = 1
TARGET_ERRORS, MAX_FRAMES = 300, 1500


def benchmark(
    scenario: Scenario | str,
    receivers: Sequence[str] | Mapping[str, nn.Module] | None = None,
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
) -> dict[str, Any]:
    """Run every receiver on the same test frames, and return what results.json holds.

    Under `torch.distributed` the frames are split over the ranks, and each gets the whole result.

    Args:
        scenario: a `Scenario`, a preset or a file.
        receivers: names for `load_receiver`, or modules by label; by default the scenario's.
        snr_db: by default the scenario's.
        frames: exactly this many at each SNR. Without it, a point ends once every receiver has had
            `target_errors` frames in error, or at `max_frames`.
        target_ber: the error rate at which SNR gains are read off.
        progress: called with the fraction that is done.
    """
    scenario = scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)
    snrs = sorted(scenario.snr_db if snr_db is None else parse_snr(snr_db))
    for name, count in (
        ("frames", frames),
        ("max_frames", max_frames),
        ("target_errors", target_errors),
        ("batch_size", batch_size),
    ):
        if count is not None and count < 1:
            raise InputError(f"{name} must be at least 1, got {count}")
    if not 0 < target_ber < 0.5:
        raise InputError(f"target_ber must lie between 0 and 0.5, got {target_ber}")
    simulator = scenario.simulator().to(device)
    if not isinstance(receivers, Mapping):
        names = (
            [receivers]
            if isinstance(receivers, str)
            else scenario.compare
            if receivers is None
            else receivers
        )
        receivers = {_label(name): load_receiver(name, scenario) for name in names}
    if not receivers:
        raise InputError("no receiver is given")
    modules = {name: receiver.to(device) for name, receiver in receivers.items()}

    rows: list[Row] = []
    limit, stop = (max_frames, target_errors) if frames is None else (frames, None)
    offset = _ebn0_offset_db(simulator)
    for index, snr in enumerate(snrs):

        def report(done: int, index: int = index) -> None:
            progress((index + done / limit) / len(snrs))

        point = run_point(modules, simulator, snr, limit, seed, "test", batch_size, stop, report)
        rows += [{**row, "ebn0_db": snr + offset} for row in point]
        report(limit)
    return {
        "format": RESULTS_FORMAT,
        "scenario": scenario.name,
        "seed": seed,
        "rows": [
            {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
            for row in rows
        ],
        "target_ber": target_ber,
        "receivers": _summaries(modules, rows, target_ber),
        "settings": scenario.plain(),
        "software": {
            "kalmannet_ofdm": kalmannet_ofdm.__version__,
            "torch": str(torch.__version__),
            "device": f"{torch.device(device).type} ({platform.machine()})",
            "threads": torch.get_num_threads(),
            "ranks": rank_and_world()[1],
        },
    }


def _label(name: str) -> str:
    return name.strip().lower() if name.strip().replace("-", "").isalnum() else name.strip()


def _ebn0_offset_db(simulator: Simulator) -> float:
    """Eb/N0 − SNR, charged for the code rate, the pilots and the prefix."""
    grid = simulator.grid
    bits = grid.num_bits if simulator.codec is None else simulator.codec.num_message_bits
    energy = (
        int(grid.used_mask().sum())
        * grid.num_ofdm_symbols
        * grid.symbol_duration
        * grid.subcarrier_spacing_hz
    )
    return 10 * math.log10(energy / bits)


def snr_at(rows: Sequence[Row], target: float, key: str = "ber") -> float | None:
    """Where one receiver's error rate first falls to `target`, interpolated in its logarithm."""
    for high, low in itertools.pairwise(sorted(rows, key=lambda row: row["snr_db"])):
        if high[key] >= target > low[key] > 0:
            fraction = math.log(high[key] / target) / math.log(high[key] / low[key])
            return high["snr_db"] + fraction * (low["snr_db"] - high["snr_db"])
    return None


def _summaries(receivers: Mapping[str, nn.Module], rows: list[Row], target_ber: float) -> list[Row]:
    reference = next((name for name in ("em", "ep") if name in receivers), next(iter(receivers)))
    needs = {name: snr_at([row for row in rows if row["receiver"] == name], target_ber) for name in receivers}
    base = needs[reference]
    return [
        {
            "receiver": name,
            "parameters": sum(p.numel() for p in receivers[name].parameters() if p.requires_grad),
            "snr_at_target_db": snr,
            "gain_db": None if snr is None or base is None else base - snr,
            "gain_over": reference,
        }
        for name, snr in needs.items()
    ]
