"""The split of the csi_robot recordings (WSR Toolbox data set) behind the `measured` preset."""

from pathlib import Path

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
    return {
        split: [str(Path(folder) / f"{name}.npz") for name in names]
        for split, names in SPLIT.items()
    }
