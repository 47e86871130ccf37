"""Which `SoftDetector` serves a grid."""

from typing import Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm.phy.detection.equalisers import JointSearch, OrthogonalCombiner, SoftCancellation
from kalmannet_ofdm.phy.detection.pairs import PairSearch
from kalmannet_ofdm.phy.detection.propagation import PropagationDetector
from kalmannet_ofdm.phy.detection.protocol import SoftDetector, Symbols
from kalmannet_ofdm.phy.detection.tone_pairs import TonePairDetector
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.phy.points import Labelling, alphabet_of

MAX_JOINT_BITS = 8


def best_equaliser(grid: Grid, *, patient: bool = False) -> SoftDetector:
    """Exact detection wherever that is cheap, and expectation propagation beyond.

    That settles slowly with large alphabets and no spare antenna, above all if the noise is overstated.
    There a `patient` one takes more and shorter steps.
    """
    code, bits, size = grid.space_time_code, grid.cell_bits()[grid.data_mask()], alphabet_of(grid)
    if grid.labels != "3gpp" and isinstance(size, int):
        return Relabelled(best_equaliser(grid.replace(labels="3gpp"), patient=patient), grid)
    if grid.tone_pairs:
        return TonePairDetector(best_equaliser(grid.replace(tone_pairs=False), patient=patient))
    if not code.is_multiplexing:
        return OrthogonalCombiner(code, size)
    if grid.num_tx == 2 and isinstance(size, int) and size in (4, 6):
        return PairSearch(size)
    if grid.bits_per_tone <= MAX_JOINT_BITS and len(bits) and (bits == bits[0]).all():
        return JointSearch(grid.num_tx, size, bits[0])
    if patient and grid.num_rx <= grid.num_tx and grid.bits_per_symbol >= 6:
        return PropagationDetector(grid.num_tx, size, rounds=grid.bits_per_symbol + 2, step=0.5)
    return PropagationDetector(grid.num_tx, size)


def default_equaliser(grid: Grid) -> SoftDetector:
    """`best_equaliser`, except where version 0.1.0 cancelled softly: stored weights expect that."""
    is_multiplexed = grid.space_time_code.is_multiplexing and not grid.tone_pairs
    is_large = grid.bits_per_tone > MAX_JOINT_BITS and isinstance(alphabet_of(grid), int)
    if not (is_multiplexed and grid.num_tx <= 4 and is_large):
        return best_equaliser(grid)
    cancellation = SoftCancellation(grid.num_tx, grid.bits_per_symbol)
    return cancellation if grid.labels == "3gpp" else Relabelled(cancellation, grid)


class Relabelled(nn.Module):
    """A `SoftDetector` for 3GPP's labels, whose LLRs go in and out under the grid's."""

    def __init__(self, detector: SoftDetector, grid: Grid):
        super().__init__()
        self.detector: Any = detector
        self.labelling = Labelling(grid.labels, grid.bits_per_symbol)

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
        source, flip = [
            table[-1].view(-1, 1, 1, 1, 1) if order is None else table[order].movedim(4, 0)
            for table in [self.labelling.source, self.labelling.flip]
        ]
        sign = 1 - 2 * flip.to(noise.dtype)
        if prior_llr is not None:
            prior_llr = prior_llr.gather(0, source.expand_as(prior_llr)) * sign
        found: Symbols = self.detector(y, channel, noise, prior_llr, order, hard, with_llr)
        llr = found.llr
        if llr is not None:
            llr = torch.zeros_like(llr).scatter(0, source.expand_as(llr), llr * sign)
        return Symbols(found.mean, found.energy, found.coherent, llr)
