"""The detector for Alamouti's code over neighbouring tones."""

from typing import Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm.phy.detection.equalisers import outer
from kalmannet_ofdm.phy.detection.protocol import SoftDetector, Symbols
from kalmannet_ofdm.phy.tone_pairs import as_sent, as_streams, merge, pair_order, second_negated, split


def _conjugated(llr: Tensor) -> Tensor:
    """The LLRs [frame, block, bit, ·, pair] of s*: bit 1 is the sign of the imaginary part."""
    return torch.cat([llr[:, :, :1], -llr[:, :, 1:2], llr[:, :, 2:]], dim=2)


class TonePairDetector(nn.Module):
    """Detects each pair of tones as two multiplexed streams, by `streams`.

    Each tone keeps its own channel. Alamouti's combiner would take them as equal, which leaves an error
    floor on a selective channel.
    """

    def __init__(self, streams: SoftDetector):
        super().__init__()
        self.streams: Any = streams

    def forward(
        self,
        y: Tensor,
        channel: Tensor,
        noise: Tensor,
        prior_llr: Tensor | None,
        order: Tensor | None,
        hard: bool,
        with_llr: bool,
    ) -> Symbols:
        assert order is not None
        pairs, scale = pair_order(order[0, 0] > 0), noise.rsqrt()[:, :, None, None]
        samples, links = as_streams(y * scale, channel * scale, pairs)
        prior: Tensor | None = None
        if prior_llr is not None:
            first, second = split(prior_llr[:, :1].permute(2, 3, 0, 1, 4), pairs)
            prior = torch.cat([first, _conjugated(second)], dim=3).permute(2, 3, 0, 1, 4).contiguous()
        unit = torch.ones_like(samples[:, :, 0, 0].real)
        found: Symbols = self.streams(samples, links, unit, prior, None, hard, with_llr)
        mean, llr = as_sent(found.mean, pairs), found.llr
        energy = merge(
            second_negated(second_negated(found.energy, 2), 3), found.energy.flip([2, 3]).conj(), pairs
        )
        if llr is not None:
            both = llr.permute(2, 3, 0, 1, 4)
            own = merge(both[:, :, :, :1], _conjugated(both[:, :, :, 1:]), pairs)
            # The second antenna carries no bits of its own.
            llr = torch.constant_pad_nd(own, [0, 0, 0, 1]).permute(2, 3, 0, 1, 4)
        return Symbols(mean, energy, outer(mean), llr)
