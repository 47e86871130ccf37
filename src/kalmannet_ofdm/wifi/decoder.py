"""A stream of samples to packets."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kalmannet_ofdm.errors import InputError, unknown_name
from kalmannet_ofdm.io.iq import CHANNEL_WIDTHS, Capture
from kalmannet_ofdm.wifi import standard
from kalmannet_ofdm.wifi.detection import MARGIN, Preambles, detect
from kalmannet_ofdm.wifi.fields import receive_field, receiver_names
from kalmannet_ofdm.wifi.standard import PILOT_TONES, RATES, SYMBOL, Rate
from kalmannet_ofdm.wifi.tracking import Demodulated, demodulate
from kalmannet_ofdm.wifi.transmitter import field_symbols

BLOCK = 1 << 20
_SYMBOLS_IN_A_BATCH = 8192
_HT_PREAMBLE = 10 * SYMBOL
# Nothing decodes here, and 802.11n's single training symbol shows as such noise.
_HOPELESS_NOISE = 2.0


class Packet(NamedTuple):
    """An 802.11n packet has `is_ht` set and an empty `psdu`; its rate and length are for show."""

    ltf_start: int  # the first sample of the first long training symbol
    rate_mbps: float
    length: int  # bytes, with the FCS
    psdu: bytes
    is_ht: bool
    snr_db: float
    cfo_hz: float
    channel: Tensor  # on the 48 data tones, in the samples' units
    symbols: Tensor  # equalised, [symbol, 48]

    @property
    def bandwidth_hz(self) -> float:
        """Of the channel, and the rate at which `ltf_start` counts."""
        return standard.SAMPLE_RATE

    @property
    def rate(self) -> Rate:
        """Its modulation and code, which are the same at every bandwidth."""
        return RATES[round(self.rate_mbps * standard.SAMPLE_RATE / self.bandwidth_hz)]

    @property
    def fcs_hex(self) -> str:
        return self.psdu[-4:].hex()

    @property
    def crc_ok(self) -> bool:
        return len(self.psdu) > 4 and standard.frame_check(self.psdu[:-4]) == self.psdu[-4:]


# Programs unpack a packet's fields, so its bandwidth is no field.
class _HalfClocked(Packet):
    bandwidth_hz = 10e6


class _QuarterClocked(Packet):
    bandwidth_hz = 5e6


_NARROW: dict[float, type[Packet]] = {10e6: _HalfClocked, 5e6: _QuarterClocked}
Samples = Tensor | np.ndarray


def decode(
    samples: Samples | Iterable[Samples],
    receiver: str = "ep",
    include_ht: bool = False,
    *,
    bandwidth_hz: float | None = None,
) -> Iterator[Packet]:
    """The packets with a valid header, in order, whether or not they pass their CRC.

    Args:
        samples: complex [sample] at the channel's rate, of any scale; or successive pieces of any size,
            as `read_iq` gives them. Memory does not grow with their number.
        receiver: `ls`, `kalman`, `em` or `ep`; or `turbo`, which is `ep` and then, for the packets
            that fail, `ep` with the decoder in its loop.
        include_ht: also report the 802.11n packets, which are never decoded.
        bandwidth_hz: 20e6, 10e6 or 5e6, which scales the reported rates and offsets. By default
            that of `read_iq`, or else 20e6.
    """
    if receiver.lower() not in receiver_names():
        raise unknown_name("Wi-Fi receiver", receiver, receiver_names())
    if bandwidth_hz not in (None, *CHANNEL_WIDTHS):
        raise InputError(f"bandwidth_hz must be 20e6, 10e6 or 5e6, got {bandwidth_hz}")
    pieces = [samples] if isinstance(samples, Tensor | np.ndarray) else samples
    width = bandwidth_hz or (samples.target_rate if isinstance(samples, Capture) else standard.SAMPLE_RATE)
    return (_clocked(p, width) for p in _packets(pieces, receiver.lower()) if include_ht or not p.is_ht)


def _clocked(packet: Packet, bandwidth_hz: float) -> Packet:
    """A narrower channel is the same samples, played more slowly."""
    if bandwidth_hz not in _NARROW:
        return packet
    scale = bandwidth_hz / standard.SAMPLE_RATE
    return _NARROW[bandwidth_hz](
        *packet._replace(rate_mbps=packet.rate_mbps * scale, cfo_hz=packet.cfo_hz * scale)
    )


def _packets(pieces: Iterable[Samples], receiver: str) -> Iterator[Packet]:
    busy_until = -math.inf
    for first, block in _blocks(pieces):
        for packet in _decode_block(block, receiver):
            packet = packet._replace(ltf_start=packet.ltf_start + first)
            # Something inside a packet that is known to be real only looks like a preamble.
            if packet.ltf_start >= busy_until:
                yield packet
                busy_until = packet.ltf_start + (
                    _HT_PREAMBLE if packet.is_ht else SYMBOL * (2 + len(packet.symbols) * packet.crc_ok)
                )


def _blocks(pieces: Iterable[Samples]) -> Iterator[tuple[int, Tensor]]:
    """Each block with its first sample's index. They overlap by the longest packet."""
    size = MARGIN + BLOCK + standard.MAX_PACKET_SAMPLES
    silence = torch.zeros(MARGIN, dtype=torch.complex128)
    first, held, count = -MARGIN, [silence], MARGIN
    for piece in pieces:
        for start in range(0, len(piece) if piece.ndim else 1, BLOCK):
            held.append(_checked(piece, start))
            count += len(held[-1])
            if count >= size:
                joined = torch.cat(held)
                yield first, joined[:size]
                first, held, count = first + BLOCK, [joined[BLOCK:].clone()], count - BLOCK
    rest = torch.cat([*held, silence])
    for start in range(0, count - MARGIN, BLOCK):
        yield first + start, rest[start:]


def _checked(piece: Samples, start: int) -> Tensor:
    is_complex = piece.is_complex() if isinstance(piece, Tensor) else np.iscomplexobj(piece)
    if piece.ndim != 1 or not is_complex:
        raise InputError(f"samples must be complex with one axis, got {piece.dtype} {list(piece.shape)}")
    part = piece[start : start + BLOCK]
    values = torch.from_numpy(np.array(part.numpy(force=True) if isinstance(part, Tensor) else part, complex))
    if not torch.isfinite(values).all():
        raise InputError("the samples hold NaN or infinite values")
    return values


@torch.no_grad()
def _decode_block(samples: Tensor, receiver: str) -> list[Packet]:
    found = detect(samples)
    found = found.select((found.ltf_start >= MARGIN) & (found.ltf_start < MARGIN + BLOCK))
    if len(found.ltf_start) == 0:
        return []
    packets, groups = [], defaultdict(list)
    for index, signal, header in _headers(samples, found, receiver):
        if header.is_ht:
            packets.append(header)
        else:
            groups[header.rate, header.rate.num_symbols(header.length)].append((index, signal, header))
    for (rate, count), members in groups.items():
        size = _SYMBOLS_IN_A_BATCH // count
        for start in range(0, len(members), size):
            indices, signals, headers = map(list, zip(*members[start : start + size]))
            seen = demodulate(samples, found.select(indices), 1 + count)
            decoded = _payloads(seen, torch.stack(signals), headers, rate, receiver)
            # Half of all false headers have the reserved bit set, so there the CRC has the last word.
            packets += [p for p, bits in zip(decoded, signals) if p.crc_ok or not bits[standard.RESERVED_BIT]]
    return sorted(packets, key=lambda packet: packet.ltf_start)


def _headers(samples: Tensor, found: Preambles, receiver: str) -> Iterator[tuple[int, Tensor, Packet]]:
    """Each valid SIGNAL field: its index in `found`, its bits, and a packet that has no payload yet."""
    y, noise_var, gain = demodulate(samples, found, 3)
    known, steps = standard.known_symbols(1).expand(len(y), -1, -1), torch.full((len(y),), 24)
    bits, channel = receive_field(receiver, y[:, :3], noise_var, known, RATES[6], steps)
    # 802.11n turns the next two symbols' BPSK by a quarter, and 802.11ac the second alone.
    real_share = ((y[:, 3:, ~PILOT_TONES] * channel.conj()) ** 2).real.sum(dim=2)
    turned = real_share[:, 1] + real_share[:, 0].clamp(max=0) < 0
    for i, said in enumerate(map(standard.parse_signal, bits.tolist())):
        if said is None or noise_var[i] > _HOPELESS_NOISE:
            continue
        yield (
            i,
            bits[i].long(),
            Packet(
                int(found.ltf_start[i]),
                said[0].mbps,
                said[1],
                b"",
                said[0].mbps == 6 and bool(turned[i]),
                -10 * math.log10(noise_var[i]),
                float(found.frequency[i]) * standard.SAMPLE_RATE / (2 * math.pi),
                channel[i, 0] * gain[i],
                channel[i, :0],
            ),
        )


def _payloads(
    seen: Demodulated, signal: Tensor, headers: list[Packet], rate: Rate, receiver: str
) -> list[Packet]:
    y, noise_var, gain = seen
    # Once decoded, SIGNAL is a third training symbol.
    known = standard.known_symbols(y.shape[1] - 2).repeat(len(y), 1, 1)
    known[:, 2:3, ~PILOT_TONES] = field_symbols(signal, RATES[6])
    steps = torch.tensor(
        [standard.SERVICE_BITS + 8 * header.length + standard.TAIL_BITS for header in headers]
    )
    packets = list(headers)
    for name in ["ep", "turbo"] if receiver == "turbo" else [receiver]:
        left = [i for i, packet in enumerate(packets) if not packet.crc_ok]
        if left:
            decoded = receive_field(name, y[left], noise_var[left], known[left], rate, steps[left])
            for i, bits, channel in zip(left, *decoded):
                packets[i] = headers[i]._replace(
                    psdu=standard.descrambled(bits.numpy(), headers[i].length),
                    channel=channel[0] * gain[i],
                    symbols=(y[i, 3:, ~PILOT_TONES] / channel).to(channel.dtype),
                )
    return packets
