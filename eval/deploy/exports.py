"""Measures docs/results/deployment.md: python -m eval.deploy.exports [SECTION]..."""

import multiprocessing
import re
import resource
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import torch

import kalmannet_ofdm as kn
from eval.common import ROOT, publish, run_sections, table
from kalmannet_ofdm._base.random import Random
from kalmannet_ofdm.export.trial import load_export
from kalmannet_ofdm.training.config import load_config
from kalmannet_ofdm.training.module import ReceiverModule

PAGE = "results/deployment"
HEADER = ["", "MB", "write, s", "load, s", "first call, ms", "1 frame, ms", "16 frames, ms", "LLR error"]
FILES = {"torchscript": "receiver.pt", "onnx": "receiver.onnx", "pt2": "program.pt2", "aoti": "receiver.pt2"}
IN_CPP = [("auto", "torchscript"), ("auto", "aoti"), ("em", "aoti")]


def link(tones=72):
    grid = kn.Grid(num_tones=tones, num_ofdm_symbols=14, num_rx=2, pilots={2: tones // 6, 11: tones // 6})
    return kn.Scenario(grid=grid, channel={"model": "jakes", "profile": "EVA", "doppler_hz": 70})


def cpu_seconds():
    """With those of the compiler's processes."""
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def timed(run, *arguments):
    start = cpu_seconds()
    return run(*arguments), cpu_seconds() - start


def error(found, wanted):
    return float((found - wanted).norm() / wanted.norm())


@torch.no_grad()
def row(name, form, folder):
    """The error is the worst of 1 frame and of 16, with the grid's pilots and with others."""
    scenario = link()
    receiver, frames = kn.load_receiver(name, scenario), scenario.simulate(16, 15)
    module, file_figures = receiver, ["", "", ""]
    if form != "eager":
        options = {"inputs": ["y", "noise_var", "pilots"]} if form == "pt2" else {}
        path, write = timed(lambda: kn.export_receiver(receiver, Path(folder) / FILES[form], form, **options))
        module, load = timed(load_export, path, form)
        file_figures = [f"{path.stat().st_size / 1e6:.1f}", f"{write:.0f}", f"{load:.1f}"]
    own, seconds, worst = scenario.grid.pilot_grid().to(torch.complex64), [], 0.0
    for count, turn in (1, 1), (1, 1j), (1, -1), (16, 1), (16, 1j):
        pilots = turn * (own if form == "pt2" else own.repeat(count, 1, 1, 1))
        call = (turn * frames.y[:count], frames.noise_var[:count], pilots)
        found, took = timed(module, *call)
        seconds.append(1e3 * took)
        worst = max(worst, error(found[0], receiver(*call).llr))
    times = [f"{x:.3g}" if x < 100 else f"{x:.0f}" for x in (seconds[0], min(seconds[1:3]), min(seconds[3:]))]
    return [*file_figures, *times, f"{worst:.0e}" if file_figures[0] else ""]


def in_cpp(name, form, folder):
    """Builds the program of docs/exports.md with the commands given there, and runs the file in `folder`."""
    page, scenario, folder = (ROOT / "docs/exports.md").read_text(), link(), Path(folder)
    source = re.search(rf"```cpp\n(// receive.cpp, for {form}\n.*?)```", page, re.S)[1]
    commands, y = re.search(r"```bash\n(.*?)```", page, re.S)[1], scenario.simulate(4, 20).y
    (folder / "receive.cpp").write_text(source)
    y.numpy().tofile(folder / "y.bin")
    scenario.grid.pilot_grid().to(torch.complex64).numpy().tofile(folder / "pilots.bin")
    subprocess.run(["bash", "-ec", commands], check=True, cwd=folder)
    found = torch.frombuffer(bytearray((folder / "llr.bin").read_bytes()), dtype=torch.float32)
    with torch.no_grad():
        return f"{error(found, kn.load_receiver(name, scenario)(y, 0.01).llr.flatten()):.0e}"


def with_row(block, header, label, cells):
    """The page's table with this row. Some take minutes, so each is measured apart, and the others stay."""
    page = (ROOT / "docs" / f"{PAGE}.md").read_text()
    lines = re.search(rf"<!-- {block} -->\n(.*?)<!-- end -->", page, re.S)[1].splitlines()[2:]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return table(header, ({row[0]: row for row in rows} | {label: [label, *cells]}).values())


def measure(name, form):
    with tempfile.TemporaryDirectory() as folder:
        label, cells = f"`{name}`, {form}", row(name, form, folder)
        if name == "auto":
            publish(PAGE, "formats", with_row("formats", HEADER, form, cells))
        else:
            publish(PAGE, "compiled", with_row("compiled", HEADER, label, cells))
        if (name, form) in IN_CPP:
            publish(PAGE, "cpp", with_row("cpp", ["", "LLR error"], label, [in_cpp(name, form, folder)]))


def formats():
    for form in ("eager", "torchscript", "onnx"):
        measure("auto", form)


def pt2():
    measure("auto", "pt2")


def aoti():
    measure("auto", "aoti")


def compiled():
    for name in ("ls", "em", "ep", "unrolled"):
        for form in ("eager", "aoti"):
            measure(name, form)


def optimiser():
    scenario = link()
    y = scenario.simulate(1, 15).y

    def calls(module):
        return [f"{timed(module, y)[1]:.2f}" for _ in range(3)]

    with tempfile.TemporaryDirectory() as folder:
        path = kn.export_receiver(kn.load_receiver("auto", scenario), Path(folder) / "rx.pt")
        module, load = timed(torch.jit.load, path)
        rows = [["as loaded", f"{load:.1f}", *calls(module)]]
        frozen, freeze = timed(torch.jit.freeze, module)
        frozen.save(path)
        with torch.jit.optimized_execution(False):
            rows.append(["frozen, optimiser off", f"{freeze:.1f}", *calls(frozen)])
        frozen, load = timed(torch.jit.load, path)
        rows.append(["frozen, saved and loaded", f"{load:.1f}", *calls(frozen)])
    publish(PAGE, "optimiser", table(["seconds", "load or freeze", "first call", "second", "third"], rows))


def training_step(recompute):
    """The rise of the peak resident memory in MB, the seconds, and the gradient."""
    config = {"receiver": "auto", "init": "auto", "scenario": link(720), "batch_size": 4}
    module = ReceiverModule(load_config(config, {"trainer.recompute": recompute}))
    before = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1024
    seconds = timed(lambda: module.loss(Random(0)).backward())[1]
    gradient = torch.cat([x.grad.flatten() for x in module.parameters() if x.grad is not None])
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return (peak - before) / 1024, seconds, gradient.numpy()


def memory():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        steps = [pool.apply(training_step, [recompute]) for recompute in (False, True)]
    rows = [
        [name, f"{size:.0f}", f"{seconds:.1f}", f"{error(*map(torch.tensor, (gradient, steps[0][2]))):.0e}"]
        for name, (size, seconds, gradient) in zip(("false", "true"), steps)
    ]
    publish(PAGE, "memory", table(["`recompute`", "MB", "seconds", "gradient's difference"], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    run_sections(formats, optimiser, memory, compiled, pt2, aoti)
