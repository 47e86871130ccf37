"""The coded link: K = 7 convolutional code, 802.11 puncturing and a random interleaver."""

import numpy as np
import torch
from torch import Tensor, nn

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.phy.fec.coding import PUNCTURING, Coding
from kalmannet_ofdm.phy.fec.protocol import Decoded
from kalmannet_ofdm.phy.fec.trellis import Trellis
from kalmannet_ofdm.phy.grid import Grid


def kept_positions(rate: str, num_steps: int) -> Tensor:
    """Which of the 2·`num_steps` bits of the mother code survive puncturing."""
    return torch.from_numpy(np.flatnonzero(np.resize(PUNCTURING[rate], 2 * num_steps)))


class Codec(nn.Module):
    """Encodes and decodes whole frames. Each user fills its bits with one terminated codeword.

    Attributes:
        num_message_bits: information bits in a frame, over all users.
        message_sizes: each user's share of them.
    """

    source: Tensor
    message_index: Tensor
    known: Tensor

    def __init__(self, grid: Grid, coding: Coding):
        super().__init__()
        if coding.code != "convolutional":
            raise InputError(f"Codec is the convolutional code; for {coding.code} use make_codec")
        self.trellis = Trellis()
        pattern, users = PUNCTURING[coding.rate], grid.user_bits()
        # A codeword may overhang by one bit, which is punctured like the others.
        steps = [-(-len(bits) * len(pattern) // (2 * sum(pattern))) for bits in users]
        self.message_sizes = [count - self.trellis.memory for count in steps]
        if min(self.message_sizes) < 1:
            raise InputError(f"{min(map(len, users))} bits of one user are too few for a codeword")
        self.num_message_bits = sum(self.message_sizes)
        self.num_users, self.num_steps = len(users), max(steps)

        # Shorter codewords run on in the zero state, so all users decode as one batch.
        source = torch.empty(grid.num_bits, dtype=torch.long)
        known = torch.zeros(self.num_users, 2 * self.num_steps)
        message_index = []
        for user, (bits, count) in enumerate(zip(users, steps)):
            kept = kept_positions(coding.rate, count)[: len(bits)]
            order = np.random.RandomState(coding.interleaver_seed).permutation(len(bits))
            source[bits] = 2 * self.num_steps * user + kept[order]
            known[user, 2 * count :] = -1e3
            message_index.append(self.num_steps * user + torch.arange(self.message_sizes[user]))
        self.register_buffer("source", source, persistent=False)
        self.register_buffer("message_index", torch.cat(message_index), persistent=False)
        self.register_buffer("known", known.flatten(), persistent=False)

    def encode(self, message: Tensor) -> Tensor:
        """`message` [frame, num_message_bits] → the frame's bits, uint8 [frame, bit]."""
        if message.dim() != 2 or message.shape[1] != self.num_message_bits:
            raise InputError(f"message must be [frame, {self.num_message_bits}], got {list(message.shape)}")
        inputs = message.new_zeros(message.shape[0], self.num_users * self.num_steps)
        inputs = inputs.index_copy(1, self.message_index, message)
        coded = self.trellis.encode(inputs.reshape(-1, self.num_steps))
        return coded.reshape(message.shape[0], -1).index_select(1, self.source)

    def _codewords(self, llr: Tensor) -> Tensor:
        if llr.dim() != 2 or llr.shape[1] != self.source.shape[0]:
            raise InputError(f"llr must be [frame, {self.source.shape[0]}], got {list(llr.shape)}")
        mother = self.known.to(llr.dtype).expand(llr.shape[0], -1).index_copy(1, self.source, llr)
        return mother.reshape(-1, 2 * self.num_steps)

    def decode(self, llr: Tensor) -> Tensor:
        """Viterbi: `llr` [frame, bit] → the likeliest message, uint8 [frame, num_message_bits]."""
        inputs = self.trellis.viterbi(self._codewords(llr))
        return inputs.reshape(llr.shape[0], -1).index_select(1, self.message_index)

    def extrinsic(self, llr: Tensor) -> Tensor:
        """BCJR: what the code says of each bit beyond its own `llr`, [frame, bit]."""
        found = self.trellis.extrinsic(self._codewords(llr))
        return found.reshape(llr.shape[0], -1).index_select(1, self.source)

    def iterate(self, llr: Tensor, messages: Tensor | None) -> Decoded:
        """`extrinsic`, as the loop's `SoftDecoder`."""
        return Decoded(self.extrinsic(llr), None, None, None)
