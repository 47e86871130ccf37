"""Make the data folders of eval/ from clones of two public repositories; see docs/results/README.md.

python -m eval.signals.prepare_data WSR-Toolbox-Dataset openofdm OUT
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np

import kalmannet_ofdm as kn
from kalmannet_ofdm.io.channels import read_recording

# Our name for each log, and the time in the name of the original.
LOGS = {
    "los_a_L1_tx2": "06-27_202550",
    "los_a_L4_tx3": "06-27_205432",
    "los_a_L6_tx4": "06-27_192624",
    "los_a_L9_tx2": "06-27_200543",
    "nlos_a_L2_tx4": "06-28_194645",
    "nlos_a_L4_tx2": "06-29_135548",
    "nlos_a_L6_tx3": "06-29_143813",
    "nlos_a_L9_tx4": "06-29_153353",
    "nlos_b_L1_tx3": "06-29_182139",
    "nlos_b_L3_tx4": "06-29_200055",
    "nlos_b_L5_tx3": "06-29_202036",
    "nlos_b_L8_tx2": "06-29_205418",
}
CAPTURES = [
    *(f"conducted/dot11a_{rate}mbps" for rate in (12, 18, 24, 48, 6)),
    *(f"conducted/dot11n_{rate}mbps" for rate in (13, 26, 52, 6.5, 65, 7.2)),
    *(f"radiated/dot11n_{rate}mbps" for rate in (6.5, 65)),
]


def copy(clone, pattern, target):
    found = sorted(Path(clone).glob(pattern))
    if not found:
        raise SystemExit(f"{clone} has no file {pattern}")
    target.parent.mkdir(parents=True, exist_ok=True)
    return shutil.copyfile(found[0], target)


def csi_robot(clone, folder):
    for name, time in LOGS.items():
        pattern = f"Dataset/2D-Displacement_raw_data/*/*/csi_{name[-3:]}_2021-{time}.dat"
        log = read_recording(copy(clone, pattern, folder / f"{name}.dat"))
        csi = log.channel[0, :, 0].permute(1, 2, 0)
        np.savez(folder / f"{name}.npz", csi=csi, time_s=log.times, subcarrier=log.subcarriers.long())


def wifi_iq(clone, folder):
    captures = {}
    for stem in CAPTURES:
        file = copy(clone, f"testing_inputs/{stem}*.dat", folder / f"{stem.replace('/', '_')}.dat")
        packets = [
            {key: getattr(packet, key) for key in ("ltf_start", "rate_mbps", "length", "crc_ok")}
            | {"format": "legacy", "fcs_hex": packet.psdu[-4:].hex()}
            for packet in kn.wifi.decode(kn.wifi.read_iq(file))
        ]
        captures[file.name] = {"packets": packets}
    (folder / "packets.json").write_text(json.dumps(captures, indent=1))


if __name__ == "__main__":
    if len(sys.argv) != 4:
        raise SystemExit(__doc__)
    csi_robot(sys.argv[1], Path(sys.argv[3]) / "csi_robot")
    wifi_iq(sys.argv[2], Path(sys.argv[3]) / "wifi_iq")
