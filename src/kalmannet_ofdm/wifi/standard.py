"""The constants and bit formats of the 802.11a/g OFDM physical layer."""

import zlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

SAMPLE_RATE = 20e6
FFT_SIZE, PREFIX, SYMBOL = 64, 16, 80
LTF_OFFSET = 192  # from a packet's start to its first long training symbol
SERVICE_BITS, TAIL_BITS, MAX_LENGTH = 16, 6, 4095
MAX_PACKET_SAMPLES = 110_000

SUBCARRIERS = torch.tensor([*range(-26, 0), *range(1, 27)])
PILOT_TONES = torch.isin(SUBCARRIERS.abs(), torch.tensor([7, 21]))


def _signs(text: str) -> Tensor:
    return torch.tensor([1.0 if sign == "+" else -1.0 for sign in text], dtype=torch.complex128)


LONG_TRAINING = _signs("++--++-+-++++++--++-+-+++++--++-+-+-----++--+-+-++++")
SHORT_TRAINING = torch.zeros_like(LONG_TRAINING)
SHORT_TRAINING[SUBCARRIERS % 4 == 0] = (13 / 6) ** 0.5 * (1 + 1j) * _signs("+-+--+--++++")
RESERVED_BIT = 4  # of the SIGNAL field


class Rate(NamedTuple):
    mbps: int
    modulation: str
    code_rate: str
    field: str  # as SIGNAL sends it

    def num_symbols(self, length: int) -> int:
        """Data symbols for `length` bytes."""
        return -(-(SERVICE_BITS + 8 * length + TAIL_BITS) // (4 * self.mbps))


RATES = {
    rate.mbps: rate
    for rate in (
        Rate(6, "bpsk", "1/2", "1101"),
        Rate(9, "bpsk", "3/4", "1111"),
        Rate(12, "qpsk", "1/2", "0101"),
        Rate(18, "qpsk", "3/4", "0111"),
        Rate(24, "16qam", "1/2", "1001"),
        Rate(36, "16qam", "3/4", "1011"),
        Rate(48, "64qam", "2/3", "0001"),
        Rate(54, "64qam", "3/4", "0011"),
    )
}


def scrambler(state: int, count: int) -> np.ndarray:
    """The output of x⁷ + x⁴ + 1 from a 7-bit `state` whose top bit is the oldest."""
    period = []
    for _ in range(127):
        period.append((state >> 6 ^ state >> 3) & 1)
        state = (state << 1 | period[-1]) & 127
    return np.resize(np.array(period, dtype=np.uint8), count)


def descrambled(bits: np.ndarray, length: int) -> bytes:
    """The payload of a data field. Its first seven bits were zero, so they show the scrambler."""
    state = int("".join(map(str, bits[:7])), 2)
    plain = (bits[7:] ^ scrambler(state, len(bits) - 7))[SERVICE_BITS - 7 :]
    return np.packbits(plain[: 8 * length], bitorder="little").tobytes()


def frame_check(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(4, "little")


def signal_bits(rate: Rate, length: int) -> list[int]:
    bits = [*map(int, rate.field), 0, *(length >> i & 1 for i in range(12))]
    return [*bits, sum(bits) % 2, *[0] * TAIL_BITS]


def parse_signal(bits: list[int]) -> tuple[Rate, int] | None:
    """The rate and length, or None if these bits are no valid SIGNAL field."""
    length = sum(bit << i for i, bit in enumerate(bits[5:17]))
    # The reserved bit counts towards the parity, and is otherwise ignored.
    plain = [*bits[:RESERVED_BIT], 0, *bits[5:17], bits[17] ^ bits[RESERVED_BIT], *bits[18:]]
    valid = (rate for rate in RATES.values() if length and signal_bits(rate, length) == plain)
    return next(((rate, length) for rate in valid), None)


def known_symbols(count: int) -> Tensor:
    """Two long training symbols, then the pilots of `count` from SIGNAL on: [2 + count, 52]."""
    known = LONG_TRAINING.new_zeros(2 + count, len(SUBCARRIERS))
    known[:2] = LONG_TRAINING
    known[2:, PILOT_TONES] = torch.from_numpy(1 - 2.0 * scrambler(127, count))[:, None] * _signs("+++-")
    return known
