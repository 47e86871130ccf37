"""Alamouti's code over neighbouring data tones, as LTE sends it (3GPP TS 36.211, section 6.3.4.3).

On a pair of tones the first antenna sends (s₀, s₁), and the second (−s₁*, s₀*), both over √2. With the second
tone conjugated, that is two multiplexed streams x = (s₀, s₁*)/√2 seen by twice the antennas, whether or not
the two tones share a channel. Tensors are [frame, block, ·, ·, tone], and `order` comes from `pair_order`.
"""

import torch
from torch import Tensor


def pair_order(is_data: Tensor) -> Tensor:
    """Each block's tones [block, tone], those with data first. Entries 2i and 2i + 1 are a pair."""
    return torch.sort((~is_data).long(), dim=1, stable=True)[1]


def split(x: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    """The values on each pair's first tone, and on its second."""
    x = x.expand(-1, order.shape[0], -1, -1, order.shape[1])
    ordered, count = x.gather(4, order[:, None, None].expand_as(x)), order.shape[1] // 2 * 2
    return ordered[..., 0:count:2], ordered[..., 1:count:2]


def merge(first: Tensor, second: Tensor, order: Tensor) -> Tensor:
    """The inverse of `split`. A tone that is left over gets 0."""
    ordered = torch.constant_pad_nd(torch.stack([first, second], dim=5).flatten(4), [0, order.shape[1] % 2])
    return ordered.gather(4, order.argsort(dim=1)[:, None, None].expand_as(ordered))


def second_negated(x: Tensor, axis: int) -> Tensor:
    return torch.stack([x.select(axis, 0), -x.select(axis, 1)], dim=axis)


def as_sent(streams: Tensor, order: Tensor) -> Tensor:
    """x [frame, block, 1, 2, pair] → what each antenna sends, [frame, block, 1, tx, tone]."""
    return merge(second_negated(streams, 3), streams.flip(3).conj(), order)


def as_streams(y: Tensor, channel: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    """The samples [frame, block, 2·rx, 1, pair] and channel [frame, block, 2·rx, 2, pair] of x."""
    samples, links = split(y, order), split(channel, order)
    return (
        torch.cat([samples[0], samples[1].conj()], dim=2),
        torch.cat([second_negated(links[0], 3), links[1].flip(3).conj()], dim=2),
    )
