"""Synchronising and fine-tuning on the shortwave broadcasts. Needs the folder shortwave/ of the real data."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.stats
import torch

import kalmannet_ofdm as kn
from eval.common import cached, data_folder, publish, run_sections, table
from kalmannet_ofdm.evaluation.frame_files import open_frames
from kalmannet_ofdm.evaluation.recorded import errors_against_truth, receive_recorded
from kalmannet_ofdm.evaluation.recorded import symbol_errors as symbol_errors_by_frame
from kalmannet_ofdm.io.checkpoint import Checkpoint
from kalmannet_ofdm.io.layout import Layout

TRAINING = 60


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
    """The default run on the first `TRAINING` frames: its best step, and the errors on the later frames."""
    path = data_folder("shortwave") / f"{recording}.npz"
    frames, scenario, *_ = open_frames(path, Layout())
    with tempfile.TemporaryDirectory() as folder, np.load(path) as file:
        start = {name: x[:TRAINING] if name in ("y", "levels") else x for name, x in file.items()}
        if labels == "decisions":
            del start["levels"]
        np.savez(Path(folder) / "start.npz", **start)
        name = labels and kn.train(Path(folder) / "start.npz", Path(folder) / "run")
        later = frames.select(torch.arange(TRAINING + 10, len(frames.y)))
        result = receive_recorded(kn.load_receiver(name or "auto", scenario.grid), later)
        wrong, known = symbol_errors_by_frame(result["llr"], later.symbols, scenario.grid)
        return name and Checkpoint.load(name).training["steps"], wrong.tolist(), known.tolist()


def change_in_percent(wrong, before):
    """With its 95 % interval over eight stretches, since neighbouring frames share a channel."""
    changes = np.array([part.sum() for part in np.array_split(np.subtract(wrong, before), 8)])
    margin = scipy.stats.t.ppf(0.975, 7) * changes.std(ddof=1) * 8**0.5
    return f"{100 * changes.sum() / sum(before):+.1f} ± {100 * margin / sum(before):.1f} %".replace("-", "−")


def fine_tuning():
    rows = []
    for recording in ("nigeria", "kuwait", "bonaire"):
        (_, before, known), *tuned = (
            cached(("tuned", recording, x), partial(fine_tuned, recording, x))
            for x in (None, "decisions", "bits")
        )
        rows.append([recording, len(known), f"{sum(before) / sum(known):#.3g}"])
        for step, wrong, _ in tuned:
            rows[-1].append(f"{change_in_percent(wrong, before)} (step {step})" if step else "unchanged")
    header = ["recording", "test frames", "`auto` as shipped", "tuned without truth", "tuned on true symbols"]
    publish("results/recordings", "fine-tuning", table(header, rows))


if __name__ == "__main__":
    run_sections(synchronised, fine_tuning)
