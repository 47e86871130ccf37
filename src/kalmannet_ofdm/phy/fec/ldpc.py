"""The LDPC codes of 5G NR (TS 38.212, section 5.3.2), with the base graphs that Sionna holds."""

from typing import Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm.phy.fec.propagation import edge_bits, propagate


class LdpcCode(nn.Module):
    """The checks that bear on what a Sionna `LDPC5GEncoder` sends. Words are [word, column, Z].

    The first four rows and their four parity columns are the core. Every later row has a parity
    column of its own, and is dropped if none of that column is sent. `offset` is that of min-sum,
    or None for sum-product.

    Attributes:
        sent: where the encoder's n output bits lie in a word.
        filler: where the bits lie that are zero by agreement.
    """

    rows: Tensor
    columns: Tensor
    shifts: Tensor
    offset: float | None

    def __init__(self, encoder: Any, *, layered: bool = False, offset: float | None = None):
        super().__init__()
        self.layered, self.offset, self.lifting = layered, offset, int(encoder.z)
        lifting, systematic = self.lifting, encoder.k_ldpc // self.lifting
        self.filler = torch.arange(encoder.k, encoder.k_ldpc)
        buffer = torch.arange(2 * lifting, encoder.n_ldpc)
        self.sent = buffer[~torch.isin(buffer, self.filler)][: encoder.n]
        self.num_columns = max(int(self.sent[-1]) // lifting + 1, systematic + 4)
        self.num_rows = self.num_columns - systematic

        # The first check of a lifted row shows its columns and shifts.
        checks = [sorted(encoder.pcm[row * lifting].indices.tolist()) for row in range(self.num_rows)]
        # Short rows first: they soonest reach the punctured columns, which speeds layered decoding.
        order = sorted(range(self.num_rows), key=lambda row: len(checks[row]))
        self.degrees = [len(checks[row]) for row in order]
        rows, bits = torch.tensor([(row, bit) for row in order for bit in checks[row]]).T
        self.num_edges = len(bits)
        self.register_buffer("rows", rows.contiguous(), persistent=False)
        self.register_buffer("columns", bits // lifting, persistent=False)
        self.register_buffer("shifts", bits % lifting, persistent=False)

    def forward(self, llr: Tensor, messages: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        """The posterior LLRs and the check messages [word, edge, Z] after further `iterations`."""
        return propagate(
            llr, messages, self.columns, self.shifts, self.degrees, iterations, self.layered, self.offset
        )

    def complete(self, bits: Tensor) -> tuple[Tensor, Tensor]:
        """uint8 `bits` with the later parity bits put right, and whether the core checks hold, [word].

        Where they hold, the result is a codeword.
        """
        index = edge_bits(self.columns, self.shifts, self.lifting).flatten()
        held = bits.flatten(1).index_select(1, index).unflatten(1, [self.num_edges, self.lifting])
        syndrome = torch.zeros_like(bits[:, : self.num_rows]).index_add(1, self.rows, held) & 1
        flips = torch.constant_pad_nd(syndrome[:, 4:], [0, 0, self.num_columns - self.num_rows + 4, 0])
        return bits ^ flips, syndrome[:, :4].amax(dim=[1, 2]) == 0
