"""How each reader's time and memory grow with its file, for docs/results/speed.md. Needs Linux.

It fails if ten times the file takes over 15 times as much of either.
"""

import json
import multiprocessing
import resource
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.io
import sigmf
import torch

import kalmannet_ofdm as kn
from eval.common import publish, table
from eval.files import card_logs
from kalmannet_ofdm.io.arrays import write_arrays
from kalmannet_ofdm.io.channels import read_recording
from kalmannet_ofdm.io.config import parse_yaml
from kalmannet_ofdm.io.samples import open_samples

MOST_GROWTH = 15
# Less than this is within the scatter of the allocator and the clock.
LEAST_MB, LEAST_SECONDS = 4, 0.01


def values(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def arrays(suffix):
    def write(path, count):
        write_arrays(path.with_suffix(suffix), {"channel": values(count, 64)})
        path.with_suffix(suffix).rename(path)

    return write


def matlab_variables(path, count):
    scipy.io.savemat(path, {"channel": values(64, 64), **{f"v{i}": np.ones(8) for i in range(count)}}, False)


def log(record, *shape, head=b""):
    def write(path, count):
        csi = card_logs.integers(0, count, *shape)
        path.write_bytes(head + b"".join(record(x, 1000 * t) for t, x in enumerate(csi)))

    return write


def text(rows):
    return lambda path, count: path.write_text("\n".join(rows(count)))


def complex_rows(count):
    return (",".join(f"{z.real:.5f}{z.imag:+.5f}i" for z in row) for row in values(count, 30).tolist())


def long_rows(count):
    yield "packet;subcarrier;real;imag"
    for i, z in enumerate(values(count).tolist()):
        yield f"{i // 50};{i % 50 - 25};{z.real:.5f};{z.imag:.5f}".replace(".", ",")


def sample_rows(count):
    return ["I,Q", *(f"{z.real:.5f},{z.imag:.5f}" for z in values(count).tolist())]


def config_rows(count):
    return ["grid:", "  pilot_symbols:", *(f"  - [{z.real}, {z.imag}]" for z in values(count).tolist())]


def pairs(count):
    return (1000 * values(count, 1)).view(np.float32).astype(np.int16)


def raw(path, count):
    pairs(count).tofile(path)


def wav(path, count):
    scipy.io.wavfile.write(path, 20_000_000, pairs(count))


def sigmf_pair(path, count):
    raw(path.with_suffix(".sigmf-data"), count)
    about = {"core:datatype": "ci16_le", "core:version": "1.2.0", "core:sample_rate": 20e6}
    path.write_text(json.dumps({"global": about, "captures": [{"core:sample_start": 0}], "annotations": []}))


def sigmf_archive(path, count):
    sigmf_pair(path.with_suffix(".sigmf-meta"), count)
    sigmf.fromfile(path.with_suffix(".sigmf-meta")).archive(f"{path}.sigmf.zip")
    Path(f"{path}.sigmf.zip").rename(path)


def all_samples(path):
    return sum(piece.size for piece in open_samples(path).pieces())


def resampled(path):
    return sum(map(len, kn.wifi.read_iq(path, sample_rate=25e6)))


def config(path):
    return parse_yaml(path.read_text(), path.name)


# The usual size and its unit, a writer, and the reader.
CASES = {
    "`.npz`": (20_000, "symbols of 64 tones", arrays(".npz"), read_recording),
    "`.pt`": (20_000, "symbols of 64 tones", arrays(".pt"), read_recording),
    "HDF5": (20_000, "symbols of 64 tones", arrays(".h5"), read_recording),
    "`.mat`": (20_000, "symbols of 64 tones", arrays(".mat"), read_recording),
    "`.mat`, a workspace": (300, "variables", matlab_variables, read_recording),
    "text, complex values": (1000, "rows of 30", text(complex_rows), read_recording),
    "text, one value a row": (20_000, "rows", text(long_rows), read_recording),
    "text, I and Q": (30_000, "rows", text(sample_rows), all_samples),
    "Intel 5300": (2000, "packets", log(card_logs.intel, 30, 3, 1), read_recording),
    "Atheros": (2000, "packets", log(card_logs.atheros, 56, 2, 1), read_recording),
    "Nexmon": (2000, "packets", log(card_logs.nexmon, 256, head=card_logs.PCAP), read_recording),
    "ESP32": (2000, "packets", log(card_logs.esp32, 64), read_recording),
    "raw int16": (2_000_000, "samples", raw, all_samples),
    "raw int16, resampled": (2_000_000, "samples", raw, resampled),
    "WAV": (2_000_000, "samples", wav, all_samples),
    "SigMF": (2_000_000, "samples", sigmf_pair, all_samples),
    "SigMF, compressed": (2_000_000, "samples", sigmf_archive, all_samples),
    "a config": (1000, "pilot symbols", text(config_rows), config),
}


def write(name, path, count):
    CASES[name][2](path, count)


def cost(name, path, small):
    """CPU seconds and added peak memory in MB. Reading `small` first leaves imports out of both."""
    CASES[name][3](small)
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    CASES[name][3](path)
    return time.process_time() - start, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def apart(function, *arguments):
    """In a process of its own, whose memory has no history."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(function, arguments)


def main():
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    body, faults = [], []
    for name, (count, unit, *_) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            small, *paths = (Path(folder, size) for size in ("small", "usual", "large"))
            for path, size in zip((small, *paths), (count // 20, count, 10 * count)):
                apart(write, name, path, size)
            usual, large = (np.min([apart(cost, name, p, small) for _ in range(2)], axis=0) for p in paths)
        body.append(
            [
                name,
                f"{count:,} {unit}".replace(",", " "),
                *(f"{s:.2f} s, {mb:.0f} MB" for s, mb in (usual, large)),
            ]
        )
        if (large > MOST_GROWTH * np.maximum(usual, (LEAST_SECONDS, LEAST_MB))).any():
            faults.append(name)
    publish(
        "results/speed", "readers", table(["file", "usual size", "its cost", "at ten times the size"], body)
    )
    if faults:
        raise SystemExit(f"these grow faster than their files: {', '.join(faults)}")


if __name__ == "__main__":
    main()
