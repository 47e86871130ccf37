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


def augmented(files, folder, copies=8):
    """Write variations of `files` to `folder`, since six recordings alone are soon learnt by heart.

    A copy may run backwards or at twice the speed, has a weak static echo, and may be noisier.
    """
    rng, written = np.random.default_rng(0), []
    Path(folder).mkdir(parents=True, exist_ok=True)

    def noise(*shape):
        return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(complex)[..., 0]

    for file, copy in itertools.product(files, range(copies)):
        with np.load(file) as stored:
            csi, tones = stored["csi"][:: (1, -1, 2, -2)[copy % 4], :, 0], stored["subcarrier"]
        csi = csi * (1 + 0.3 * noise(1) * np.exp(-2j * np.pi * tones * rng.uniform(-1.5, 1.5) / 64))
        csi = csi / np.sqrt(np.mean(abs(csi) ** 2, axis=1, keepdims=True))
        csi = csi + noise(*csi.shape) * 10 ** (-rng.uniform(12, 40) / 20)
        written.append(str(Path(folder) / f"{Path(file).stem}-{copy}.npz"))
        np.savez(written[-1], csi=csi[..., None].astype(np.complex64), subcarrier=tones)
    return written
