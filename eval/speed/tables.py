"""For docs/results/speed.md: `python -m eval.speed.tables [--dynamax PYTHON] [--device cuda] [SECTION...]`.

Run it on a quiet machine. It needs the sionna and dev extras.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import kalmannet_ofdm as kn
from eval.classical import doubly_selective
from eval.common import db, publish, run_sections, table
from eval.speed import peers, timed
from eval.speed.operators import OperatorCount
from eval.speed.timed import Interpreter
from kalmannet_ofdm import native
from kalmannet_ofdm.channels import Random
from kalmannet_ofdm.native.library import SWITCH
from kalmannet_ofdm.phy.fec.trellis import Trellis
from kalmannet_ofdm.training.config import load_config
from kalmannet_ofdm.training.module import ReceiverModule

DEVICE = torch.device("cpu")
MAIN = [
    ("alamouti-fast", "ep"),
    ("winner", "em"),
    ("winner", "ep"),
    ("winner", "unrolled"),
    ("winner", "auto"),
]


def side(call):
    return timed.Local(call, (lambda: None) if DEVICE.type == "cpu" else torch.accelerator.synchronize)


def seconds(call, budget=0.15):
    return timed.race(side(call), rounds=2, budget=budget)[0]


def torch_alone(call):
    return mock.patch.dict(os.environ, {SWITCH: "0"})(lambda: call())


def second_thread_gain(call, rounds):
    """CPU time adds up the threads, so only the wall clock can show this."""
    if OPTIONS.clock == "cpu":
        return "–"
    times = []
    for threads in (2, 1) * rounds:
        torch.set_num_threads(threads)
        times.append(side(call).seconds(0.2))
    return f"{min(times[1::2]) / min(times[::2]):.1f}×"


def compared(work, ours, peer, theirs, agreement, flops=None, units=(1, 1), rounds=4):
    """A row of `headline`. `units` counts the pieces of work in a call of each side."""
    alone = torch_alone(ours)
    if flops is None:
        with OperatorCount() as counted:
            alone()
        flops = counted.flops
    own, other, plain = timed.race(side(ours), theirs, side(alone), rounds=rounds)
    other = other * units[0] / units[1]
    times = [
        f"{1e3 * x / units[0]:.3g}" if x < units[0] else f"{1e3 * x / units[0]:.0f}" for x in (own, other)
    ]
    ratios = [f"**{other / own:.1f}×**", f"{other / plain:.1f}×", second_thread_gain(ours, rounds)]
    row = [work, times[0], peer, times[1], *ratios, f"{flops / own / 1e9:.0f}", agreement]
    print(*row, sep=" | ", file=sys.stderr)
    return row


def smoothing_rows():
    known, work = peers.KnownSymbols(DEVICE), "known-symbol smoothing, `alamouti-fast`, 256 frames"
    if not OPTIONS.dynamax:
        yield [work, "", "dynamax: not run, see `--dynamax`", *[""] * 6]
        return
    python = Interpreter(OPTIONS.dynamax, "eval.speed.dynamax_jobs", os.environ)
    alpha = float(known.receiver.estimator.prior.parts()["reflection"].real)
    # The peer may work in whichever batches suit it best.
    sides = {count: python.side("smooth", known.compressed(count), alpha=alpha) for count in (16, 64, 256)}
    rates = [x / count for count, x in zip(sides, timed.race(*sides.values(), rounds=2, budget=0.1))]
    best = list(sides)[int(np.argmin(rates))]
    their_mean, their_variance = sides[256].outputs()
    their_mean = (their_mean[..., :16] + 1j * their_mean[..., 16:]).swapaxes(1, 2).reshape(256, -1, 64)
    for label, ours in ((work, known.ours(256)), ("the same, our smoother alone", known.smoother_alone(256))):
        mean, variance = side(ours).outputs()
        difference = np.abs(mean - their_mean).max()
        assert difference < 1e-3 and np.allclose(variance, 2 * their_variance[..., :16], rtol=1e-2)
        yield compared(
            label, ours, "dynamax, jitted", sides[best], f"means to {difference:.0e}", units=(1, best / 256)
        )


def ldpc_row():
    code = peers.Ldpc(DEVICE)
    assert torch.equal(code.ours()[0], code.sionna()[0]) and torch.equal(code.ours()[0], code.bits > 0)
    work = "LDPC, 20 sum-product iterations, 10 code blocks"
    return compared(
        work, code.ours, "Sionna's `LDPC5GDecoder`", side(code.sionna), "same bits", code.flops, rounds=2
    )


def uplink_row(slots=8):
    link = peers.Uplink(slots, DEVICE)
    ours = link.slot_by_slot(link.ours)
    lost = [int((call()[0] != link.bits).any(dim=2).sum()) for call in (ours, link.slot_by_slot(link.sionna))]
    assert lost[0] <= lost[1]
    # Sionna's time does not depend on the slot, and ours does.
    return compared(
        "`nr-uplink` at 2 dB, decoder in the loop, one slot from y to bits",
        ours,
        "Sionna's default `PUSCHReceiver`",
        side(link.slot_by_slot(link.sionna, 1)),
        f"blocks lost: {lost[0]} and {lost[1]} of {2 * slots}",
        units=(slots, 1),
        rounds=2,
    )


def headline():
    body = [*smoothing_rows(), ldpc_row(), uplink_row()]
    matrix = torch.randn(1536, 1536, device=DEVICE)
    peak = 2 * len(matrix) ** 3 / seconds(lambda: matrix @ matrix) / 1e9
    header = [
        "work",
        "ms",
        "against",
        "its ms",
        "ratio",
        "ratio with torch alone",
        "gain from a second thread",
    ]
    version = torch.__version__.split("+")[0]
    machine = f"Measured with {native.status()} and torch {version}, by {OPTIONS.clock} time."
    text = table([*header, "Gflop/s", "agreement"], body)
    publish(
        "results/speed",
        "headline",
        f"{text}\n\n{machine} torch reaches {peak:.0f} Gflop/s on a large real product.",
    )


def training_step():
    """Drawing 24 frames of `winner`, forward, loss, backward and Adam, for `unrolled`."""
    torch.manual_seed(0)
    module = ReceiverModule(load_config("winner", {"variations": []})).to(DEVICE).train()
    optimiser = module.configure_optimizers()["optimizer"]

    @torch.enable_grad()
    def step():
        optimiser.zero_grad()
        module.loss(Random(0, split="train", device=DEVICE)).backward()
        torch.nn.utils.clip_grad_norm_(module.parameters(), 0.5)
        optimiser.step()

    return step


def with_and_without_kernels(work, call, digits, **race):
    times = timed.race(side(call), side(torch_alone(call)), **race)
    return [work, *(f"{1e3 * x:.{digits}f}" for x in times)]


def receivers():
    cases = [
        ("winner", name, 64) for name in ("ls", "lmmse", "kalman", "em", "ep-adaptive", "kalmannet", "cnn")
    ]
    cases += [("alamouti-fast", "ep", 64), ("alamouti-slow", "em-helix", 64), ("siso", "ep", 64)]
    cases += [("multi-access", "ep", 16), ("nr-slot", "ep", 4), ("doubly-selective", "imm", 4)]
    body = []
    for scenario, name, frames in cases:
        body.append(
            with_and_without_kernels(
                f"`{name}` on `{scenario}`, {frames} frames",
                peers.whole_receiver(scenario, name, DEVICE)(frames),
                1,
                rounds=8,
                budget=0.1,
            )
        )
    work = "a training step of `unrolled` on `winner`, 24 frames"
    body.append(with_and_without_kernels(work, training_step(), 0, rounds=16, budget=0))
    publish("results/speed", "receivers", table(["ms a call", "as installed", "torch alone"], body))


def loops():
    body = []
    for name, frames, work in (
        ("ep", 256, "256 frames"),
        ("unrolled", 256, "256 frames"),
        ("ep", 1, "one frame"),
    ):
        call = peers.whole_receiver("winner", name, DEVICE)(frames)
        with OperatorCount() as operators:
            torch_alone(call)()
        spent = seconds(call, 0.6)
        rate = f"{operators.flops / spent / 1e9:.0f}"
        body.append(
            [f"`{name}` on `winner`, {work}", f"{1e3 * spent:.3g}", second_thread_gain(call, 4), rate]
        )
    publish("results/speed", "loops", table(["work", "ms", "gain from a second thread", "Gflop/s"], body))


def best_batches(*contestants):
    """Each (prepare, batch sizes)'s best (seconds a frame, batch size)."""
    grown = [[*sizes, *([8 * sizes[-1]] if DEVICE.type != "cpu" else [])] for _, sizes in contestants]
    sides = [side(prepare(size)) for (prepare, _), sizes in zip(contestants, grown) for size in sizes]
    times = iter(timed.race(*sides, rounds=2, budget=0.1))
    return [min((next(times) / size, size) for size in sizes) for sizes in grown]


def cell(result):
    return f"{result[0] * 1e6:,.0f} ({result[1]})".replace(",", " ")


def rivals():
    known, pilots = peers.KnownSymbols(DEVICE), peers.PilotsOnly(DEVICE)
    for ours, theirs in zip(known.ours(8)(), known.torch_kf(8)()):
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
    (kf_seconds, kf_batch), sionna, ours = best_batches(
        (known.torch_kf, (4, 16)), (pilots.sionna, (16, 64)), (pilots.ours, (256, 1024))
    )
    microseconds = f"{kf_seconds * 1e6:,.0f}".replace(",", " ")
    publish(
        "results/speed",
        "torch-kf",
        f"torch-kf takes {microseconds} µs a frame, in batches of {kf_batch}, "
        "for the smoothing of the first table.",
    )
    work, peer = f"pilot-only estimate, `siso`, NMSE {db(nmse[0])} dB", f"Sionna LMMSE, {db(nmse[1])} dB"
    body = [[work, cell(ours), peer, cell(sionna), f"{sionna[0] / ours[0]:.0f}×"]]
    header = ["work", "µs a frame (batch)", "peer", "µs a frame (batch)", "ratio"]
    publish("results/speed", "rivals", table(header, body))


def batches():
    prepare = peers.whole_receiver("winner", "auto", DEVICE)
    body = [["`auto` on `winner`", *(f"{n / seconds(prepare(n)):.0f}" for n in (1, 16, 64, 256, 1024))]]
    chosen = kn.Scenario.load("winner")
    with tempfile.TemporaryDirectory() as folder:
        path = kn.export_receiver(kn.load_receiver("ep", chosen), Path(folder) / "receiver.pt")
        exported, y = torch.jit.load(path, DEVICE), chosen.simulate(1, 15, device=DEVICE).y
    with torch.jit.optimized_execution(False):
        latency = seconds(lambda: exported(y, 0.03), 1.0)
    text = table(["frames a second, by batch", 1, 16, 64, 256, 1024], body)
    publish(
        "results/speed",
        "batches",
        f"{text}\n\nExported to TorchScript, `ep` takes {1e3 * latency:.1f} ms for one frame of `winner`.",
    )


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
        sides = [(lambda n, f=f: (lambda x: lambda: f(x))(llr(n)), (256,)) for f in (ours, theirs)]
        own, peer = best_batches(*sides)
        body.append([label, cell(own), cell(peer), f"{peer[0] / own[0]:.1f}×"])
    publish("results/speed", "decoders", table(["µs for 500 bits (batch)", "ours", "Sionna", "ratio"], body))


def peak_megabytes(call):
    """The most tensor memory that `call` holds at once."""
    with torch.profiler.profile(profile_memory=True) as profile:
        call()
    events = sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    changes = [event.nbytes() for event in events if event.name() == "[memory]"]
    return float(torch.tensor(changes).cumsum(dim=0).max()) / 1e6


def scaling():
    def receiver(scenario, name, frames, **changes):
        return peers.whole_receiver(scenario, name, DEVICE, **changes)(frames)

    def run(frames):
        modules = {"ep": kn.load_receiver("ep", kn.Scenario.load("siso"))}
        return lambda: kn.benchmark("siso", modules, 15, frames, device=DEVICE)

    cases = {
        "`ep` on `siso`: 256 → 2560 frames": lambda k: receiver("siso", "ep", 256 * k),
        "6 → 60 symbols": lambda k: receiver("siso", "ep", 128, grid={"num_ofdm_symbols": 6 * k}),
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
    publish(
        "results/speed", "scaling", table(["ten times the size", "ms", "ratio", "peak MB", "ratio"], body)
    )


def imm():
    doubly_selective.scaling()


def readiness():
    """The meta device has no values, so any wait for one would fail there; it takes a GPU's path."""
    body = []
    for scenario, name in MAIN:
        chosen, counts = kn.Scenario.load(scenario), []
        receiver, y = kn.load_receiver(name, chosen).to("meta"), chosen.simulate(1, 15).y.to("meta")
        for frames in (64, 4096):
            batch = y.expand(frames, -1, -1, -1)
            with OperatorCount() as operators:
                receiver(batch, 0.03)
            counts.append(operators.count)
        body.append([f"`{name}` on `{scenario}`", *counts])
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "kalmannet_ofdm", "--help"], check=True, capture_output=True)
    text = table(["operators a call", "64 frames", "4096 frames"], body)
    publish(
        "results/speed", "readiness", f"{text}\n\n`--help` answers in {time.perf_counter() - start:.2f} s."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dynamax", metavar="PYTHON", help="an interpreter that has dynamax")
    parser.add_argument("--clock", choices=timed.CLOCKS, default="wall", help="cpu suits a busy machine")
    OPTIONS, sys.argv[1:] = parser.parse_known_args()
    DEVICE, timed.Local.clock = torch.device(OPTIONS.device), OPTIONS.clock
    warnings.filterwarnings("ignore", ".*torch.jit.*deprecated")
    torch.set_num_threads(1)
    with torch.no_grad():
        run_sections(headline, receivers, loops, rivals, decoders, batches, scaling, imm, readiness)
