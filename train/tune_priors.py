"""Find the dynamics that give each classical receiver its best validation BER.

    python train/tune_priors.py winner
    python train/tune_priors.py measured --recordings FOLDER

Prints the values for the scenario's `prior` and `receivers` sections. With recordings it also
tunes the rank, and rewrites configs/priors/measured.npz.
"""

import argparse
import functools
import math
from pathlib import Path

from recordings import recordings

import kalmannet_ofdm as kn
from kalmannet_ofdm.evaluation.monte_carlo import run_point


def reflection(point):
    """A search point is (atanh k₁, atanh −k₂, rank); a second entry of 0 is AR(1)."""
    first, second = round(math.tanh(point[0]), 5), round(-math.tanh(point[1]), 4)
    return [first, second] if second else [first]


def tune(scenario, name, start, frames, tune_rank=False):
    """A pattern search on the mean log BER at 15 and 25 dB, always on the same frames."""
    simulator = scenario.simulator("validation")

    @functools.cache
    def cost(point):
        options = {"reflection": reflection(point), **({"rank": point[2]} if tune_rank else {})}
        receiver = {name: kn.load_receiver(name, scenario, **options)}
        rows = [run_point(receiver, simulator, snr, frames, split="validation")[0] for snr in (15, 25)]
        return sum(math.log(row["ber"]) for row in rows) / len(rows)

    best = min([start, (start[0], 0.0, start[2])], key=cost)
    moves = [(0.3, 0, 0), (0, 0.6, 0)] + [(0, 0, 2)] * tune_rank
    while True:
        near = [
            tuple(round(x + sign * d, 6) for x, d in zip(best, move)) for move in moves for sign in (1, -1)
        ]
        better = min([best, *near], key=cost)
        if better == best:
            print(
                f"{scenario.name} {name}: reflection {reflection(best)}" + f", rank {best[2]}" * tune_rank,
                f"BER {math.exp(cost(best)):.4g}",
                flush=True,
            )
            return best
        best = better


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("--recordings", help="the folder of csi_robot's .npz files")
    parser.add_argument("--frames", type=int, default=2000)
    args = parser.parse_args()
    measured = args.recordings is not None
    scenario = kn.Scenario.load(
        args.scenario, {"recordings": recordings(args.recordings)} if measured else {}
    )
    point = (3.0, 0.0, 12) if measured else (3.3, 2.4, 0)
    for name in ("ep", "em", "kalman"):
        point = tune(scenario, name, point, args.frames, measured)
    if measured:
        prior = scenario.build_prior(rank=None, reflection=None)
        kn.save_prior(prior, Path(__file__).parents[1] / "configs/priors/measured.npz")
