"""What Sionna's transmitters send in a slot, as a grid and the places of each user's bits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kalmannet_ofdm.errors import InputError, needs_extra
from kalmannet_ofdm.phy.constellation import BITS_PER_SYMBOL
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.phy.pusch import pusch_grid_keys
from kalmannet_ofdm.phy.space_time import MAX_STREAMS


class Allocation(NamedTuple):
    grid: Grid  # its streams are the layers, user by user
    encoders: list[Any]  # Sionna's `TBEncoder` of each transmitter
    positions: list[Tensor]  # for each user, where its coded bits lie among the frame's


def allocation_of(transmitters: Sequence[Any], num_rx: int) -> Allocation:
    kind = needs_extra("sionna.phy.nr", "sionna").PUSCHTransmitter
    if not transmitters or not all(isinstance(transmitter, kind) for transmitter in transmitters):
        raise InputError("pusch_transmitter must be a Sionna PUSCHTransmitter, or a list of them")
    configs = [config for transmitter in transmitters for config in transmitter._pusch_configs]
    layers = [int(config.num_layers) for config in configs]
    if sum(layers) > MAX_STREAMS:
        raise InputError(f"a slot has at most {MAX_STREAMS} layers over all users, got {sum(layers)}")
    names = {bits: name for name, bits in BITS_PER_SYMBOL.items()}
    modulations = [names[int(c.tb.num_bits_per_symbol)] for c in configs for _ in range(c.num_layers)]
    modulation = tuple(modulations) if len(set(modulations)) > 1 else modulations[0]
    grid = Grid(**pusch_grid_keys(configs), modulation=modulation, num_rx=num_rx)
    # The layer mapper deals a user's symbols to its layers in turn, as a frame's bits run too.
    streams = iter(grid.stream_bits())
    positions = [torch.cat([next(streams) for _ in range(count)]).sort().values for count in layers]
    return Allocation(grid, [transmitter._tb_encoder for transmitter in transmitters], positions)
