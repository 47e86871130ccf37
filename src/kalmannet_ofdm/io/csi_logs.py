"""Wi-Fi CSI logs of the Intel 5300, decoded by csiread."""

import struct
import tempfile
from pathlib import Path

import numpy as np
import torch

from kalmannet_ofdm.channels.recordings import Recording
from kalmannet_ofdm.errors import InputError, needs_extra
from kalmannet_ofdm.io.files import existing_file

MAX_LOG_BYTES = 1 << 30
# The 30 subcarriers that an Intel 5300 reports, by channel width (IEEE 802.11n, grouping 2 and 4).
_INTEL_20_MHZ = [*range(-28, 0, 2), -1, *range(1, 28, 2), 28]
_INTEL_40_MHZ = [*range(-58, 0, 4), *range(2, 59, 4)]
_CSI_CODE, _HEADER, _TIMESTAMP_EXTENSION = 0xBB, 21, 18


def read_csi_log(path: Path) -> Recording:
    """A log of the Linux 802.11n CSI Tool. A last record that is cut short is left out."""
    records = _intel_records(existing_file(path, MAX_LOG_BYTES))
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder) / "log.dat"
        clean.write_bytes(b"".join(struct.pack(">H", len(record)) + record for record in records))
        log = needs_extra("csiread", "formats").Intel(str(clean), nrxnum=3, ntxnum=3, if_report=False)
        log.read()
    csi = log.csi[..., : log.Ntx.min()]
    subcarriers = _INTEL_40_MHZ if np.median(log.rate & 0x800) else _INTEL_20_MHZ
    # The card's 32-bit clock wraps about once an hour.
    steps = np.mod(np.diff(log.timestamp_low.astype(np.int64)), 1 << 32)
    times = torch.from_numpy(np.concatenate([[0], steps.cumsum()]) * 1e-6)
    channel = torch.tensor(csi.transpose(2, 3, 0, 1)[None], dtype=torch.complex64)
    return Recording(path.name, channel, torch.tensor(subcarriers, dtype=torch.float64), False, times)


def _intel_records(path: Path) -> list[bytes]:
    """The whole CSI records, checked, since csiread trusts their length fields.

    Some logging tools put 18 bytes of time stamp and address after the header; those are cut out.
    """
    raw, records, position = path.read_bytes(), [], 0
    while position + 2 <= len(raw):
        length = int.from_bytes(raw[position : position + 2], "big")
        record, position = raw[position + 2 : position + 2 + length], position + 2 + length
        if len(record) < max(length, _HEADER) or record[0] != _CSI_CODE:
            continue
        rx, tx, payload = record[9], record[10], int.from_bytes(record[17:19], "little")
        antennas = [record[16] >> 2 * chain & 3 for chain in range(rx)]
        extra = length - _HEADER - payload
        whole = 1 <= rx <= 3 and 1 <= tx <= 3 and payload == (30 * (16 * rx * tx + 3) + 7) // 8
        if whole and extra in (0, _TIMESTAMP_EXTENSION) and max(antennas) < 3:
            records.append(record[:_HEADER] + record[_HEADER + extra :])
    if not records:
        raise InputError(f"{path}: not an Intel 5300 CSI log")
    return records
