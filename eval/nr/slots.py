"""Measures `SlotReceiver` for docs/results/nr-slots.md. Finished parts are stored, so a run resumes.

    python -m eval.nr.slots [SECTION ...]

`recorded` needs KALMANNET_OFDM_DATA, and `speed` needs KALMANNET_OFDM_RELEASE: the folder src/ of release
a4f9733, with its kernels built.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from scipy import stats
from scipy.ndimage import uniform_filter1d

import kalmannet_ofdm as kn
from eval.common import ROOT, cached, data_folder, db, publish, run_sections, table
from eval.nr.uplink import row, signed
from kalmannet_ofdm.evaluation.throughput import DEFAULT_RECEIVERS, benchmark_throughput
from kalmannet_ofdm.phy.nr.allocation import allocate

PAGE = "results/nr-slots"
BLOCKS, WIDTHS = 128, (7, 15, 29, 59)
TIMED = [
    ("1 user at 7 dB", "one-user", [0], 7.0, 60),
    ("`nr-uplink` at 2 dB", "two-users", [0, 2], 2.0, 60),
    ("`nr-uplink` at 0.5 dB", "two-users", [0, 2], 0.5, 20),
]


def summaries(link):
    """Each receiver's, from the middle three SNRs of a link."""
    scenario = kn.Scenario.load("nr-conformance", {"harq.only": link})
    # Slow fading on few antennas spreads the blocks the most.
    blocks = 3 * BLOCKS if link == "A5-11-2rx" else BLOCKS
    return benchmark_throughput(scenario, None, scenario.harq.links[link].snr_db[1:4], blocks)["receivers"]


def conformance():
    lines = []
    for link in kn.Scenario.load("nr-conformance").harq.links:
        found = dict(zip(DEFAULT_RECEIVERS, cached(link, functools.partial(summaries, link))))
        ours, (name, antennas) = found["auto"], link.rsplit("-", 1)
        interval = f" ({db(ours['snr_at_target_low_db'])} to {db(ours['snr_at_target_high_db'])})"
        needed = [db(x["snr_at_target_db"], 2) + interval * (x is ours) for x in found.values()]
        lines.append(
            [name, antennas[0], db(ours["required_snr_db"]), *needed, f"**{db(ours['margin_db'])}**"]
        )
    header = ["G-FR1-", "antennas", "required", "smoothed least squares", "`auto`", "known channel", "margin"]
    publish(PAGE, "conformance", table(header, lines))


def recording(frame, radio):
    folder = data_folder("nr_aerial")
    y = torch.view_as_complex(torch.from_numpy(np.load(folder / f"frame{frame}.npz")[radio]).float())
    return y[None], kn.nr.read_grants(folder / f"frame{frame}.json")


def sliding_mean(width, **options):
    """Least squares less its delay and carrier offset, averaged over `width` pilots and time."""
    decoder = kn.nr.SlotReceiver(receiver=None, **options)

    def receive(y, grants):
        [grant], tones, symbols = grants, torch.arange(y.shape[3]), torch.arange(y.shape[2])
        rows, pilots = list(grant.dmrs_symbols), allocate(grants).pilots[0].to(y)
        z = y[:, :, rows, ::2] / pilots[rows, ::2]
        size = 16 * z.shape[3]
        peak = torch.fft.fftfreq(size)[torch.fft.fft(z, size).abs().square().sum(dim=(1, 2)).argmax(dim=1)]
        ramp = torch.exp(1j * torch.pi * peak.view(-1, 1, 1, 1) * tones)
        smooth = torch.from_numpy(uniform_filter1d((z / ramp[..., ::2]).numpy(), width))
        step = (smooth[:, :, 1:] * smooth[:, :, :-1].conj()).sum(dim=(1, 2, 3), keepdim=True).angle()
        turn = torch.exp(1j * step / np.diff(rows).mean() * symbols[:, None])
        mean = (smooth / turn[:, :, rows]).mean(dim=2, keepdim=True)
        between = (mean + torch.cat([mean[..., 1:], mean[..., -1:]], dim=3)) / 2
        channel = torch.stack([mean, between], dim=4).flatten(3) * ramp * turn
        noise = 2 * (z - channel[:, :, rows, ::2]).abs().square().mean(dim=(2, 3))
        return decoder._receive(y, grants, None, noise, [channel.unsqueeze(2)])

    return receive


def most_noise(receiver, y, grant, noise, bits, low, width, steps):
    """By bisection, the dB of each draw of `noise` up to which the block is right, within `low` + `width`."""
    for _ in range(steps):
        width /= 2
        [found] = receiver(y + noise * 10 ** ((low + width) / 20).view(-1, 1, 1, 1), [grant])
        low = low + width * (found.bits == bits).all(dim=1)
    return low + width / 2


def gains(frame, radio, index):
    """The dB of noise that the loop bears beyond each baseline; None if the block is lost as it is."""
    y, grants = recording(frame, radio)
    first, grant = 12 * grants[index].first_rb, grants[index]
    y, grant = y[..., first : first + 12 * grant.rb_count], grant.replace(first_rb=0)
    [clean] = kn.nr.SlotReceiver()(y, [grant])
    if not clean.passed:
        return None
    generator = torch.Generator().manual_seed(1000 * frame + index)
    noise = torch.randn(16 if grant.rb_count < 100 else 2, *y.shape[1:], dtype=y.dtype, generator=generator)
    given = y, grant, noise * y.abs().square().mean().sqrt(), clean.bits
    first_try = most_noise(
        kn.nr.SlotReceiver(receiver=None), *given, torch.full([len(noise)], -40.0), 51.2, 9
    )
    ours = most_noise(kn.nr.SlotReceiver(first_try=False), *given, first_try - 1.2, 3.2, 5).mean()
    sliding = [most_noise(sliding_mean(width), *given, first_try - 4, 6.4, 6).mean() for width in WIDTHS]
    plain = most_noise(
        sliding_mean(WIDTHS[0], turbo=False, decoder="flooding"), *given, first_try - 4, 6.4, 6
    )
    return [float(ours - other) for other in (plain.mean(), sliding[0], max(sliding), first_try.mean())]


def recorded():
    lines, grants = (
        [],
        [(frame, i) for frame in (391, 585) for i in range(len(recording(frame, "serving")[1]))],
    )
    for radio, label in {"serving": "serving, 4 antennas", "listener": "listening, 2 antennas"}.items():
        found = [cached((frame, radio, i), functools.partial(gains, frame, radio, i)) for frame, i in grants]
        each = np.array([x for x in found if x])
        halves = stats.t.ppf(0.975, len(each) - 1) * stats.sem(each)
        cells = [f"{signed(mean)} ± {half:.2f}" for mean, half in zip(each.mean(axis=0), halves)]
        lines.append([label, f"{len(each)} of {len(found)}", *cells])
    header = ["dB gained over", "grants decoded", "plain receiver", "its estimate", "best mean", "first try"]
    publish(PAGE, "recorded", table(header, lines))


def timed(link, ports, ebn0, count):
    """[slot, version, seconds and blocks lost]: each slot goes to the release and then to this version."""
    if "KALMANNET_OFDM_RELEASE" not in os.environ:
        raise SystemExit("set KALMANNET_OFDM_RELEASE to the folder src/ of release a4f9733")
    own = row(link, "perfect")
    frames = [own.frames(ebn0, slot) for slot in range(count)]
    slots = [(f.y[:, None] * own.users**0.5, float(f.noise_var) * own.users, f.message) for f in frames]
    with tempfile.TemporaryDirectory() as folder:
        torch.save({"ports": ports, "slots": slots}, Path(folder) / "slots.pt")
        command = [sys.executable, str(ROOT / "eval/nr/timed_slots.py"), str(Path(folder) / "slots.pt")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        sources = os.environ["KALMANNET_OFDM_RELEASE"], str(ROOT / "src")
        workers = [subprocess.Popen(command, env={**os.environ, "PYTHONPATH": x}, **pipes) for x in sources]

        def answer(worker, slot):
            print(slot, file=worker.stdin, flush=True)
            return list(map(float, worker.stdout.readline().split()))

        try:
            return [[answer(worker, slot) for worker in workers] for slot in range(count)]
        finally:
            for worker in workers:
                worker.communicate()


def speed():
    lines = []
    for label, *link in TIMED:
        found = np.array(cached(link, functools.partial(timed, *link)))
        (before, after), lost = 1e3 * found[..., 0].mean(axis=0), found[..., 1].sum(axis=0).astype(int)
        times = [f"{before:.0f}", f"{after:.1f}", f"**{before / after:.1f}**", f"{after / 0.5:.0f}"]
        lines.append([label, *times, f"{lost[0]} and {lost[1]}, of {len(found) * len(link[1])}"])
    header = [
        "link",
        "release 0.2.0, ms",
        "now, ms",
        "times as fast",
        "times the slot's 0.5 ms",
        "blocks lost then and now",
    ]
    publish(PAGE, "speed", table(header, lines))


def shapes():
    """What a grant that changes costs, on four antennas."""
    receiver, first = kn.nr.SlotReceiver(), kn.nr.Grant(rb_count=132, mcs_index=14)

    def milliseconds(grants, noise):
        spent = []
        for grant in grants:
            x = kn.nr.transmit(grant, torch.randint(2, (1, grant.tb_bits))).expand(-1, 4, -1, -1)
            y, start = x + noise * torch.randn_like(x), time.process_time()
            receiver(y, [grant])
            spent.append(time.process_time() - start)
        return f"{1e3 * np.median(spent):.0f}"

    changes = {
        "nothing": lambda i: first,
        "the slot number and the RNTI": lambda i: first.replace(slot=i, rnti=100 + i),
        "the number of resource blocks": lambda i: first.replace(rb_count=127 + i),
    }
    lines = [
        [name, milliseconds(map(make, range(11)), 0.1), milliseconds(map(make, range(6, 11)), 2)]
        for name, make in changes.items()
    ]
    publish(
        PAGE,
        "shapes",
        table(["new in each call", "ms if the first try passes", "ms if nothing passes"], lines),
    )


if __name__ == "__main__":
    run_sections(conformance, recorded, speed, shapes)
