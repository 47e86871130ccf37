"""Whether `ep` and `unrolled` ever run away, on random links with priors that may not fit them.

`python -m eval.classical.stability` takes 200 000 frames and about a quarter of an hour on one core.
"""

import numpy as np
import torch

import kalmannet_ofdm as kn
from eval.common import cached, publish, run_sections, table

RECEIVERS = ("ep", "unrolled")
LINKS, FRAMES = 1000, 200
PRIORS = ("true", "close taps", "rank-deficient", "too wide", "too narrow")


def random_grid(rng):
    code = rng.choice(["single"] * 4 + ["alamouti", "multiplex2"])
    tones, blocks = int(rng.integers(12, 65)), int(rng.integers(3, 13 if code != "alamouti" else 7))
    step, gap = int(rng.integers(2, 11)), int(rng.integers(1, 7))
    block, tone = np.ogrid[:blocks, :tones]
    mask = [
        (tone % step == 0) & (block % gap == 0),
        (tone + block * (step // 2)) % (2 * step) == 0,
        (block == 0) | (tone % (3 * step) == step),
        rng.random((blocks, tones)) < rng.uniform(0.02, 0.25),
    ][rng.integers(4)]
    mask[0, :2] = True
    return kn.Grid(
        num_tones=tones,
        num_ofdm_symbols=blocks * (2 if code == "alamouti" else 1),
        modulation=rng.choice(["bpsk", "qpsk", "16qam", "64qam", "256qam", "1024qam"]),
        space_time_code=code,
        num_rx=int(rng.integers(2 if code == "multiplex2" else 1, 4)),
        pilots=mask,
    )


def random_link(seed):
    """The kind of prior, a scenario, and that prior."""
    rng = np.random.default_rng(seed)
    grid, kind, taps = random_grid(rng), PRIORS[seed % len(PRIORS)], int(rng.integers(2, 10))
    delays = np.sort(rng.uniform(0, 10 ** rng.uniform(-1.5, 0), taps)) * grid.prefix_duration
    if kind == "close taps":
        delays[1::2] = delays[:-1:2] * (1 - 10 ** rng.uniform(-5, -1))
    doppler = 10 ** rng.uniform(-3.5, -1.4)
    channel = {
        "delays_s": delays.tolist(),
        "powers_db": rng.uniform(-15, 0, taps).tolist(),
        "doppler": doppler,
    }
    scenario = kn.Scenario(grid=grid, channel={"model": "jakes", **channel})
    if kind == "too wide":
        return kind, scenario, scenario.build_prior(wide=True)
    if kind == "too narrow":
        return (
            kind,
            scenario,
            scenario.build_prior(assume={"delays_s": (delays / 3).tolist(), "doppler": doppler / 5}),
        )
    prior = scenario.build_prior()
    if kind == "rank-deficient":
        basis = prior.parts()["basis"]
        prior = prior.replace(basis=torch.cat([basis, basis, 0 * basis[:, :1]], dim=1) / 2**0.5)
    return kind, scenario, prior


@torch.no_grad()
def faults(seed, count, receivers=RECEIVERS):
    """For each receiver: frames that are not finite, frames that ran away, and the worst error in dB."""
    _, scenario, prior = random_link(seed)
    snr_db = torch.from_numpy(np.random.default_rng([seed, 1]).uniform(-10, 50, count)).float()
    frames = scenario.simulate(count, snr_db, seed)

    def error_db(channel):
        error, power = (
            (x.abs().square().flatten(1).mean(dim=1)) for x in (channel - frames.channel, frames.channel)
        )
        return 10 * (error / power).log10()

    pilots_alone = kn.load_receiver("kalman", scenario, prior=prior)(frames.y, frames.noise_var)
    is_held, found = error_db(pilots_alone.channel) < 0, {}
    for name in receivers:
        result = kn.load_receiver(name, scenario, prior=prior)(frames.y, frames.noise_var)
        is_finite = torch.stack([x.flatten(1).isfinite().all(dim=1) for x in result]).all(dim=0)
        error = error_db(result.channel).where(is_held & is_finite, -100.0)
        found[name] = [int((~is_finite).sum()), int((error > 10).sum()), float(error.max())]
    return found


def stability():
    links = [
        cached(("stability", seed, FRAMES), lambda seed=seed: faults(seed, FRAMES)) for seed in range(LINKS)
    ]
    rows = []
    for name in RECEIVERS:
        infinite, lost, worst = np.array([link[name] for link in links]).T
        rows.append(
            [f"`{name}`", LINKS * FRAMES, int(infinite.sum()), int(lost.sum()), f"{worst.max():+.1f}"]
        )
    header = ["receiver", "frames", "not finite", "error over 10 dB", "worst error, dB"]
    publish("results/classical", "stability", table(header, rows))
    if any(row[2] or row[3] for row in rows):
        raise SystemExit("some frames ran away")


if __name__ == "__main__":
    run_sections(stability)
