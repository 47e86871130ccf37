"""The encoder and decoder that a `Coding` names, on a grid."""

import functools
import itertools
import warnings
from fractions import Fraction
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kalmannet_ofdm.errors import InputError, needs_extra
from kalmannet_ofdm.phy.fec.coding import Coding
from kalmannet_ofdm.phy.fec.convolutional import Codec
from kalmannet_ofdm.phy.fec.transport import TransportDecoder
from kalmannet_ofdm.phy.grid import Grid


class _Allocation(NamedTuple):
    coded_bits: int
    bits_per_symbol: int
    layers: int
    rate: float


@functools.lru_cache(maxsize=16)
def _encoder(allocation: _Allocation, users: int, device: str) -> Any:
    """Sionna's blocks are made for one device, so they are kept here and not in the module."""
    nr, (coded_bits, order, layers, rate) = needs_extra("sionna.phy.nr", "sionna"), allocation
    try:
        size = nr.utils.calculate_tb_size(order, rate, num_coded_bits=coded_bits, device=device)[0]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Effective coderate")
            return nr.TBEncoder(
                int(size),
                coded_bits,
                rate,
                order,
                layers,
                [1] * users,
                [1] * users,
                precision="single",
                device=device,
            )
    except ValueError as error:
        raise InputError(
            f"Sionna has no transport block of rate {rate:.3g} in {coded_bits} bits: {error}"
        ) from None


class LdpcCodec(TransportDecoder):
    """Each user fills its bits with one 5G NR transport block, scrambled with an RNTI and an id of 1.

    A user is a band of `grid.users`, or `coding.layers` of the streams in it. The iterations are
    shared among `calls` of `iterate`.
    """

    def __init__(self, grid: Grid, coding: Coding, calls: int = 1):
        streams = (
            grid.stream_bits() if grid.space_time_code.is_multiplexing else [torch.arange(grid.num_bits)]
        )
        layers = coding.layers or len(streams)
        if len(streams) % layers:
            raise InputError(f"{len(streams)} streams do not make users of {layers} layers")
        positions, allocations, rate = [], [], float(Fraction(coding.rate))
        order_of_bit = grid.cell_bits().unsqueeze(3).expand_as(grid.bit_mask())[grid.bit_mask()]
        for band, first in itertools.product(grid.user_bits(), range(0, len(streams), layers)):
            positions.append(band[torch.isin(band, torch.cat(streams[first : first + layers]))])
            orders = order_of_bit[positions[-1]].unique().tolist()
            if len(orders) != 1:
                raise InputError(f"a transport block has one modulation, and a user has {orders} bits a cell")
            allocations.append(_Allocation(len(positions[-1]), orders[0], layers, rate))
        runs = [(allocation, len(list(users))) for allocation, users in itertools.groupby(allocations)]
        super().__init__(
            [_encoder(*run, "cpu") for run in runs],
            positions,
            coding.iterations,
            layered=coding.schedule == "layered",
            offset=coding.min_sum_offset,
        )
        self.share(calls)
        self._runs = runs

    def encode(self, message: Tensor) -> Tensor:
        """`message` [frame, num_message_bits] → the frame's bits, uint8 [frame, bit]."""
        if message.dim() != 2 or message.shape[1] != self.num_message_bits:
            raise InputError(f"message must be [frame, {self.num_message_bits}], got {list(message.shape)}")
        bits = message.new_zeros(len(message), self.num_bits, dtype=torch.uint8)
        users = iter(message.float().split(self.message_sizes, dim=1))
        for (allocation, count), group in zip(self._runs, self.groups):
            blocks = torch.stack([next(users) for _ in range(count)], dim=1)
            coded = _encoder(allocation, count, str(message.device))(blocks)
            bits[:, group.get_buffer("positions")] = coded.flatten(1).to(torch.uint8)
        return bits


AnyCodec = Codec | LdpcCodec


def make_codec(grid: Grid, coding: Coding, calls: int = 1) -> AnyCodec:
    """A `SoftDecoder` with `encode` and `decode`. A receiver's loop says how many `calls` it will make."""
    return LdpcCodec(grid, coding, calls) if coding.code == "ldpc" else Codec(grid, coding)
