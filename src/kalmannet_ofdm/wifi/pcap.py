"""Packets as a capture file that Wireshark opens."""

import struct
from collections.abc import Iterable

from kalmannet_ofdm.io.files import PathLike, replacing
from kalmannet_ofdm.wifi.decoder import Packet

_MAGIC, _RADIOTAP_LINK = 0xA1B2C3D4, 127
_HAS_FLAGS_AND_RATE, _ENDS_IN_FCS, _BAD_FCS = 0b110, 0x10, 0x40


def write_pcap(path: PathLike, packets: Iterable[Packet]) -> None:
    """With radiotap headers that give the rate and mark a failed CRC. Time counts from sample 0."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.write(struct.pack("<IHHiIII", _MAGIC, 2, 4, 0, 0, 65535, _RADIOTAP_LINK))
        for packet in (packet for packet in packets if not packet.is_ht):
            flags = _ENDS_IN_FCS | (0 if packet.crc_ok else _BAD_FCS)
            rate = round(2 * packet.rate_mbps)
            record = struct.pack("<HHIBB", 0, 10, _HAS_FLAGS_AND_RATE, flags, rate) + packet.psdu
            time = divmod(round(packet.ltf_start * 1e6 / packet.bandwidth_hz), 1_000_000)
            file.write(struct.pack("<IIII", *time, len(record), len(record)) + record)
