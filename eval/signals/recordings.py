"""Synchronising and fine-tuning on the shortwave broadcasts. Needs the folder shortwave/ of the real data."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch

import kalmannet_ofdm as kn
from eval.common import cached, data_folder, publish, run_sections, table
from kalmannet_ofdm.evaluation.frame_files import open_frames
from kalmannet_ofdm.evaluation.recorded import errors_against_truth, receive_recorded
from kalmannet_ofdm.io.layout import Layout


def symbol_errors(name, frames, grid):
    return errors_against_truth(receive_recorded(kn.load_receiver(name, grid), frames), frames, grid)["SER"]


def from_samples(recording):
    """The first frame that lies whole in the WAV file is the first of the synchronised file."""
    frames, scenario, *_ = open_frames(data_folder("shortwave") / f"{recording}.npz", Layout())
    grid, wav = scenario.grid, data_folder("shortwave") / f"{recording}.wav"
    plain, combined = (kn.synchronise(wav, grid, combine_prefix=on) for on in (False, True))
    frames = frames.select(torch.arange(len(plain.y)))
    rates = [symbol_errors("auto", frames._replace(y=y), grid) for y in (frames.y, plain.y, combined.y)]
    offset, clock = (float(x.median()) for x in (combined.carrier_offset_hz, combined.clock_ppm))
    found = f"{offset:+.1f} Hz, {clock:+.0f} ppm{', mirrored' * bool(combined.mirrored.any())}"
    return [recording, len(plain.y), found.replace("-", "−"), *(f"{rate:.4f}" for rate in rates)]


def synchronised():
    rows = [cached(("samples", name), partial(from_samples, name)) for name in ("kuwait", "nigeria")]
    header = ["recording", "frames", "found", "reference frames", "`--plain-window`", "default"]
    publish("results/recordings", "synchronised", table(header, rows))


def fine_tuned(recording, labels):
    """Train on the first 60 frames for 25 steps, and test on those from the 70th on."""
    path = data_folder("shortwave") / f"{recording}.npz"
    frames, scenario, *_ = open_frames(path, Layout())
    with tempfile.TemporaryDirectory() as folder, np.load(path) as file:
        start = {name: x[:60] if name in ("y", "levels") else x for name, x in file.items()}
        np.savez(Path(folder) / "start.npz", **start)
        name = labels and kn.train(
            Path(folder) / "start.npz", Path(folder) / "run", {"labels": labels, "steps": 25}
        )
        return symbol_errors(name or "auto", frames.select(torch.arange(70, len(frames.y))), scenario.grid)


def fine_tuning():
    rates = [cached(("tuned", x), partial(fine_tuned, "nigeria", x)) for x in (None, "bits", "decisions")]
    header = ["`auto` as shipped", "tuned on the true symbols", "tuned on its own decisions"]
    publish("results/recordings", "fine-tuning", table(header, [[f"{rate:.4f}" for rate in rates]]))


if __name__ == "__main__":
    run_sections(synchronised, fine_tuning)
