"""DQPSK along time. The bits 00, 01, 11, 10 turn the symbol by 0, 1, 2, 3 quarter turns."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid


def differential_encode(qpsk: Tensor, pilots: Tensor, data_mask: Tensor) -> Tensor:
    """Turn coherent `qpsk` [frame, tx, symbol, tone] into chains that restart at each pilot."""
    # Coherent QPSK has 00, 01, 11, 10 clockwise from 45°, so its mirror image is the turn.
    turn = torch.sgn(qpsk.conj() * (1 + 1j))
    sent = [pilots[:, 0].expand_as(qpsk[:, :, 0])]
    for t in range(1, qpsk.shape[2]):
        sent.append(torch.where(data_mask[t], sent[-1] * turn[:, :, t], pilots[:, t]))
    return torch.stack(sent, dim=2)


def differential_llr(coherent: Tensor) -> Tensor:
    """Soft decoding, P(δ) = Σᵢ Pₜ₋₁(i)·Pₜ(i + δ), from and to LLRs [2, stream, frame, symbol, tone].

    A point's probability is taken as the product of its two axes', which is exact for one stream.
    The first symbol's results are void.
    """
    plus, minus = logsigmoid(-coherent), logsigmoid(coherent)
    quadrant = torch.stack([plus[0] + plus[1], minus[0] + plus[1], minus[0] + minus[1], plus[0] + minus[1]])
    previous = quadrant.roll(1, dims=3)
    turns = [(previous + quadrant.roll(-turn, dims=0)).logsumexp(dim=0) for turn in range(4)]
    first = torch.logaddexp(turns[2], turns[3]) - torch.logaddexp(turns[0], turns[1])
    second = torch.logaddexp(turns[1], turns[2]) - torch.logaddexp(turns[0], turns[3])
    return torch.stack([first, second])
