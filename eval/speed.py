"""Speed and memory, for docs/speed.md: `python eval/speed.py [--device cuda] [SECTION...]`.

Run it on a quiet machine. It needs the sionna and dev extras.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import peers
import torch
from common import best_time, db, publish, run_sections, table
from torch.utils._python_dispatch import TorchDispatchMode

import kalmannet_ofdm as kn
from kalmannet_ofdm.channels import Random
from kalmannet_ofdm.phy.fec.trellis import Trellis
from kalmannet_ofdm.training.config import load_config
from kalmannet_ofdm.training.module import ReceiverModule

DEVICE = torch.device("cpu")
MAIN = [("alamouti-fast", "ep"), ("winner", "em"), ("winner", "ep"), ("winner", "unrolled")]


def seconds(call, budget=0.3):
    def finished():
        call()
        if DEVICE.type != "cpu":
            torch.accelerator.synchronize()

    return best_time(finished, budget)


def race(*sides, rounds=3):
    """Each side's best (seconds a frame, batch size). Sides take turns, so that all meet the same machine."""
    grown = [[*sizes, *([8 * sizes[-1]] if DEVICE.type != "cpu" else [])] for _, sizes in sides]
    calls = [{size: prepare(size) for size in sizes} for (prepare, _), sizes in zip(sides, grown)]
    best = [(float("inf"), 0)] * len(sides)
    for _ in range(rounds):
        for index, side in enumerate(calls):
            best[index] = min(best[index], *((seconds(call) / size, size) for size, call in side.items()))
    return best


def cell(result):
    return f"{result[0] * 1e6:,.0f} ({result[1]})".replace(",", " ")


@torch.no_grad()
def rivals():
    known, pilots = peers.KnownSymbols(DEVICE), peers.PilotsOnly(DEVICE)
    for ours, theirs in zip(known.ours(32)(), known.torch_kf(32)()):
        torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=0)
    truth = pilots.frames(512).channel
    nmse = [
        float(
            10
            * (
                (side(512)()[0].view_as(truth) - truth).abs().square().mean() / truth.abs().square().mean()
            ).log10()
        )
        for side in (pilots.ours, pilots.sionna)
    ]
    assert nmse[0] <= nmse[1] + 1e-3
    kf, smooth, ep, sionna, estimate = race(
        (known.torch_kf, (1, 2, 4, 16)),
        (known.ours, (128, 256, 512)),
        (peers.whole_receiver("alamouti-fast", "ep", DEVICE), (128, 256, 512)),
        (pilots.sionna, (4, 16, 64, 256)),
        (pilots.ours, (128, 512, 1024)),
    )
    body = [
        [work, cell(ours), peer, cell(theirs), f"{theirs[0] / ours[0]:.0f}×"]
        for work, ours, peer, theirs in (
            (
                "known-symbol smoothing with variances, `alamouti-fast`",
                smooth,
                "torch-kf, filter and RTS",
                kf,
            ),
            ("whole `ep`, 4 iterations, `alamouti-fast`", ep, "the same one pass", kf),
            (
                f"pilot-only estimate, `siso`, NMSE {db(nmse[0])} dB",
                estimate,
                f"Sionna LMMSE, {db(nmse[1])} dB",
                sionna,
            ),
        )
    ]
    publish(
        "speed", "rivals", table(["work", "µs a frame (batch)", "peer", "µs a frame (batch)", "ratio"], body)
    )


@torch.no_grad()
def batches():
    body = []
    for scenario, name in MAIN:
        prepare, chosen = peers.whole_receiver(scenario, name, DEVICE), kn.Scenario.load(scenario)
        rates = [size / seconds(prepare(size)) for size in (1, 16, 64, 256, 1024)]
        torch.set_num_threads(2)
        both = 256 / seconds(prepare(256), 1.0)
        torch.set_num_threads(1)
        with tempfile.TemporaryDirectory() as folder:
            path = kn.export_receiver(kn.load_receiver(name, chosen), Path(folder) / "receiver.pt")
            exported, y = torch.jit.load(path, DEVICE), chosen.simulate(1, 15, device=DEVICE).y
        with torch.jit.optimized_execution(False):
            latency = seconds(lambda exported=exported, y=y: exported(y, 0.03), 2.0)
        cells = [
            *(f"{x:.0f}" for x in rates),
            f"{both / rates[3]:.2f}×",
            f"{1e3 / rates[0]:.1f} / {1e3 * latency:.1f}",
        ]
        body.append([f"`{name}` on `{scenario}`", *cells])
    header = [
        "frames a second, by batch",
        1,
        16,
        64,
        256,
        1024,
        "two threads, 256",
        "one frame, ms: eager / exported",
    ]
    publish("speed", "batches", table(header, body))


def training():
    module = ReceiverModule(load_config("winner", {"variations": []})).to(DEVICE).train()
    optimiser, random = module.configure_optimizers()["optimizer"], Random(0, split="train", device=DEVICE)

    def step():
        optimiser.zero_grad()
        module.loss(random).backward()
        torch.nn.utils.clip_grad_norm_(module.parameters(), 0.5)
        optimiser.step()

    batch = module.sources[0](24, random)
    calls = [
        step,
        lambda: module.sources[0](24, random),
        lambda: module.receivers[0].trace(batch.y, batch.noise_var),
    ]
    calls.append(torch.no_grad()(calls[-1]))
    whole, draw, forward, inference = map(
        min, zip(*([seconds(call, 1.0) for call in calls] for _ in range(3)))
    )
    body = [
        ["whole step: drawing, forward, loss, backward, Adam", f"{whole * 1e3:.0f}", ""],
        ["its forward pass", f"{forward * 1e3:.0f}", f"step / forward = {whole / forward:.1f}"],
        ["the forward pass with no graph", f"{inference * 1e3:.0f}", f"{whole / inference:.1f}"],
        ["drawing the frames", f"{draw * 1e3:.0f}", f"{draw / whole:.0%} of the step"],
    ]
    publish("speed", "training", table(["`unrolled` on `winner`, 24 frames", "ms", ""], body))


@torch.no_grad()
def decoders():
    from sionna.phy.fec import conv

    trellis, steps, body = Trellis().to(DEVICE), 506, []
    settings = {"gen_poly": ("1011011", "1111001"), "terminate": True, "device": str(DEVICE)}

    def llr(count):
        random = Random(0, device=DEVICE)
        message = torch.nn.functional.pad(random.bits(count, steps - 6), [0, 6])
        return 6.0 * trellis.encode(message) - 3 + 6**0.5 * random.normal(count, 2 * steps)

    for label, ours, theirs in (
        ("Viterbi", trellis.viterbi, conv.ViterbiDecoder(**settings)),
        ("BCJR", lambda x: trellis.bcjr(x)[0] > 0, conv.BCJRDecoder(algorithm="log", **settings)),
    ):
        assert (ours(llr(64))[:, :-6] != theirs(llr(64))).float().mean() < 1e-4
        sides = [(lambda n, f=f: (lambda x: lambda: f(x))(llr(n)), (64, 512)) for f in (ours, theirs)]
        own, peer = race(*sides, rounds=1)
        body.append([label, cell(own), cell(peer), f"{peer[0] / own[0]:.1f}×"])
    publish("speed", "decoders", table(["µs for 500 bits (batch)", "ours", "Sionna", "ratio"], body))


def peak_megabytes(call):
    """The most tensor memory that `call` holds at once."""
    with torch.profiler.profile(profile_memory=True) as profile:
        call()
    events = sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    changes = [event.nbytes() for event in events if event.name() == "[memory]"]
    return float(torch.tensor(changes).cumsum(dim=0).max()) / 1e6


@torch.no_grad()
def scaling():
    def receiver(scenario, name, frames, **changes):
        return peers.whole_receiver(scenario, name, DEVICE, **changes)(frames)

    def run(frames):
        modules = {"ep": kn.load_receiver("ep", kn.Scenario.load("siso"))}
        return lambda: kn.benchmark("siso", modules, 15, frames, device=DEVICE)

    cases = {
        "`ep` on `siso`: 256 → 2560 frames": lambda k: receiver("siso", "ep", 256 * k),
        "6 → 60 blocks": lambda k: receiver("siso", "ep", 128, grid={"num_ofdm_symbols": 6 * k}),
        "64 → 640 tones": lambda k: receiver("siso", "ep", 128, grid={"num_tones": 64 * k, "pilots": 16 * k}),
        **{
            f"`{name}` on `nr-slot`: 27 → 273 resource blocks": lambda k, name=name: receiver(
                "nr-slot", name, 8, grid={"nr": {"resource_blocks": 27 if k == 1 else 273}}
            )
            for name in ("ep", "unrolled")
        },
        "`benchmark`: 1000 → 10 000 frames": lambda k: run(1000 * k),
    }
    body = []
    for label, prepare in cases.items():
        (t1, m1), (t2, m2) = ((seconds(call), peak_megabytes(call)) for call in map(prepare, (1, 10)))
        body.append(
            [
                label,
                f"{t1 * 1e3:.0f} → {t2 * 1e3:.0f}",
                f"{t2 / t1:.1f}×",
                f"{m1:.0f} → {m2:.0f}",
                f"{m2 / m1:.1f}×",
            ]
        )
    publish("speed", "scaling", table(["ten times the size", "ms", "ratio", "peak MB", "ratio"], body))


class OperatorCount(TorchDispatchMode):
    """Counts the operators that do work, which on a GPU launch kernels; views do none."""

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))


@torch.no_grad()
def readiness():
    """The meta device has no values, so any wait for one would fail there; it takes a GPU's path."""
    body = []
    for scenario, name in MAIN:
        chosen = kn.Scenario.load(scenario)
        receiver, y = kn.load_receiver(name, chosen), chosen.simulate(4, 15).y
        compiled = torch.compile(receiver, fullgraph=True, backend="eager")
        difference = (compiled(y, 0.03).channel - receiver(y, 0.03).channel).abs().max()
        with OperatorCount() as operators:
            receiver.to("meta")(y.to("meta"), 0.03)
        body.append([f"`{name}` on `{scenario}`", operators.count, f"{difference:.0e}"])
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "kalmannet_ofdm", "--help"], check=True, capture_output=True)
    header = ["", "operators a call", "one compiled graph: largest change of `channel`"]
    publish(
        "speed",
        "readiness",
        f"{table(header, body)}\n\n`--help` answers in {time.perf_counter() - start:.2f} s.",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    options, sys.argv[1:] = parser.parse_known_args()
    DEVICE = torch.device(options.device)
    torch.set_num_threads(1)
    run_sections(rivals, batches, training, decoders, scaling, readiness)
