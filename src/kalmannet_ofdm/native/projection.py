"""The operator behind `KalmanEstimator`'s products of many rows with one small table.

A complex table acts on real pairs. A Hermitian matrix A is folded into the real Re A + Im A, which
holds all of it in half the numbers and keeps inner products.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kalmannet_ofdm._tensors import to_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.native.library import call, complex_type, operator, real_type

ALIGNMENT = 16  # the most numbers in a vector


class Packed(NamedTuple):
    """The tables of a basis B, as `project` takes them."""

    information: Tensor  # z → Bᴴ·z
    channel: Tensor  # a → B·a
    precision: Tensor  # d → Bᴴ·diag(d)·B
    variance: Tensor  # Σ → diag(B·Σ·Bᴴ)


def pack(basis: Tensor) -> Packed:
    """`basis` is [tone, rank]."""
    on_pairs = [
        to_pairs(torch.stack([x, 1j * x], dim=1)).flatten(2).flatten(0, 1) for x in (basis.conj(), basis.T)
    ]
    folded = to_pairs(basis.conj().unsqueeze(2) * basis.unsqueeze(1)).sum(dim=3).flatten(1)
    padded = [torch.constant_pad_nd(x, [0, -x.shape[1] % ALIGNMENT]) for x in (*on_pairs, folded, folded.T)]
    return Packed(*(x.contiguous() for x in padded))


def _output(x: Tensor, table: Tensor, size: int, hermitian_in: bool, hermitian_out: bool) -> Tensor:
    if hermitian_in:
        return x.new_empty(*x.shape[:-2], size, dtype=real_type(x))
    return x.new_empty(*x.shape[:-1], *[size] * (1 + hermitian_out), dtype=complex_type(x))


@operator("(Tensor x, Tensor table, int size, bool hermitian_in, bool hermitian_out) -> Tensor", _output)
def project(x: Tensor, table: Tensor, size: int, hermitian_in: bool, hermitian_out: bool) -> Tensor:
    """`size` complex numbers from each row of x; or real ones from a matrix, or a matrix from real ones."""
    output, x, real = _output(x, table, size, hermitian_in, hermitian_out), x.contiguous(), real_type(x)
    (inner, padded), width = table.shape, size if hermitian_in else size * size if hermitian_out else 2 * size
    rows = (x if hermitian_out else x.view(real)).view(-1, 2 * inner if hermitian_in else inner)
    results = (output if hermitian_in else output.view(real)).view(rows.shape[0], -1)
    is_packed = table.is_contiguous() and padded % ALIGNMENT == table.data_ptr() % 64 == 0 and width <= padded
    if not is_packed or (hermitian_in and hermitian_out) or results.shape[1] != width * (1 + hermitian_out):
        raise InputError(f"a table of {list(table.shape)} does not fit rows of {list(x.shape)}")
    call(
        "project",
        [(rows, real, rows.shape), (table, real, table.shape)],
        [results],
        [hermitian_in, size * hermitian_out],
    )
    return output
