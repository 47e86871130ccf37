"""The split of the csi_robot recordings (WSR Toolbox data set) behind the `measured` preset."""

import itertools
from pathlib import Path

import numpy as np

SPLIT = {
    "train": [
        "los_a_L1_tx2",
        "los_a_L6_tx4",
        "nlos_a_L2_tx4",
        "nlos_a_L6_tx3",
        "nlos_b_L1_tx3",
        "nlos_b_L5_tx3",
    ],
    "validation": ["los_a_L9_tx2", "nlos_a_L9_tx4"],
    "test": ["los_a_L4_tx3", "nlos_a_L4_tx2", "nlos_b_L3_tx4", "nlos_b_L8_tx2"],
}


def recordings(folder):
    """A scenario's `recordings` section, for the .npz files in `folder`."""
    return {split: [str(Path(folder) / f"{name}.npz") for name in names] for split, names in SPLIT.items()}


def augmented(files, folder, copies=16):
    """Write variations of `files` to `folder`, since six recordings alone are soon learnt by heart.

    A copy may run backwards or at twice the speed, and has a weak static echo. It loses some packets,
    and the rest get timing errors and more noise, shaped over the tones as the card's own is.
    """
    rng, written = np.random.default_rng(0), []
    Path(folder).mkdir(parents=True, exist_ok=True)

    def noise(*shape):
        return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(complex)[..., 0]

    def noise_shape(file):
        with np.load(file) as stored:
            standing = abs(stored["csi"][:500, :, 0])
        spread = np.diff(standing / standing.mean(axis=1, keepdims=True), axis=0).std(axis=0)
        return spread / np.sqrt(np.mean(spread**2))

    shapes = [noise_shape(file) for file in files]
    for file, copy in itertools.product(files, range(copies)):
        with np.load(file) as stored:
            csi, tones = stored["csi"][:: (1, -1, 2, -2)[copy % 4], :, 0], stored["subcarrier"]
        csi = csi[np.repeat(rng.random(len(csi)) > 0.02, 4)[: len(csi)]]
        csi = csi * (1 + 0.3 * noise(1) * np.exp(-2j * np.pi * tones * rng.uniform(-1.5, 1.5) / 64))
        csi = csi / np.sqrt(np.mean(abs(csi) ** 2, axis=1, keepdims=True))
        level_db = np.repeat(rng.uniform(10, 40, (len(csi), 1)), 60, axis=0)[: len(csi)]
        csi = csi + noise(*csi.shape) * shapes[rng.integers(len(shapes))] * 10 ** (-level_db / 20)
        samples = rng.normal(size=(len(csi), 1)) * rng.choice([0.3, 4], (len(csi), 1), p=[0.9, 0.1])
        csi = csi * np.exp(-2j * np.pi * tones * samples / 64)
        written.append(str(Path(folder) / f"{Path(file).stem}-{copy}.npz"))
        np.savez(written[-1], csi=csi[..., None].astype(np.complex64), subcarrier=tones)
    return written
