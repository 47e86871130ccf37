"""`auto` after few iterations, for docs/results/auto.md."""

import math

import numpy as np
import torch

from eval.auto.links import WITH_AND_WITHOUT
from eval.common import cached, db, publish, run_sections, table
from eval.nr.uplink_runs import Row

SLOTS, EBN0_DB = 12, 1.6


@torch.no_grad()
def information(name, ebn0_db):
    """The mutual information of the LLRs with their bits, in each slot of `nr-uplink`."""
    row, found = Row("two-users", "nr-uplink", {"prior.wide": True}, name), []
    for slot in range(SLOTS):
        frames = row.frames(ebn0_db, slot)
        truth = {"truth": frames.truth} if name == "perfect" else {}
        llr = row.module(frames.y, frames.noise_var, **truth).llr
        found.append(
            1 - float(torch.nn.functional.softplus(llr * (1 - 2.0 * frames.bits)).mean()) / math.log(2)
        )
    return found


def loss_db(name):
    """What the known channel could give up, in each slot, and still carry as much information."""
    steps = np.array([-2, -1, -0.5, 0, 0.5])
    known = np.array([cached(("known", x), lambda x=x: information("perfect", EBN0_DB + x)) for x in steps])
    found = cached(("information", name), lambda: information(name, EBN0_DB))
    losses = np.array([-np.interp(value, scale, steps) for value, scale in zip(found, known.T)])
    return f"{db(losses.mean(), 2)} ± {2.2 * losses.std(ddof=1) / SLOTS**0.5:.2f}"


def uplink():
    rows = [
        [label, *(loss_db(f"{name}:iterations={turns}") for turns in (0, 1, 2, 4))]
        for label, name in WITH_AND_WITHOUT.items()
    ]
    publish("results/auto", "uplink", table(["iterations", "0", "1", "2", "4"], rows))


if __name__ == "__main__":
    run_sections(uplink)
