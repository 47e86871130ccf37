"""Puncturing and interleaving of one field, between its code and the package's bit order."""

import torch
from torch import Tensor, nn

from kalmannet_ofdm.phy.constellation import BITS_PER_SYMBOL
from kalmannet_ofdm.phy.fec.convolutional import kept_positions
from kalmannet_ofdm.phy.fec.protocol import Decoded
from kalmannet_ofdm.phy.fec.trellis import Trellis
from kalmannet_ofdm.wifi.standard import Rate


def _source(rate: Rate, num_symbols: int) -> Tensor:
    """For each bit in the package's order, its place in the unpunctured codeword."""
    bits = BITS_PER_SYMBOL[rate.modulation]
    size, depth = 48 * bits, max(bits // 2, 1)
    k = torch.arange(size)
    i = size // 16 * (k % 16) + k // 16
    sent_as = depth * (i // depth) + (i + size - 16 * i // size) % depth
    # 802.11 gives all of I's bits and then Q's; 3GPP alternates them.
    one_symbol = sent_as.argsort().view(48, -1, depth).mT.flatten()
    kept = kept_positions(rate.code_rate, 4 * rate.mbps * num_symbols)
    return kept.view(num_symbols, size)[:, one_symbol].flatten()


def encode_field(bits: Tensor, rate: Rate) -> Tensor:
    """[packet, bit] → the bits for `Constellation`, whose labels are the complement of 802.11's."""
    return 1 - Trellis().encode(bits)[:, _source(rate, bits.shape[1] // (4 * rate.mbps))]


class FieldDecoder(nn.Module):
    """Decodes a batch of fields, and serves `KalmanReceiver` as its `decoder`.

    Packet n's tail ends after `steps[n]` bits. The padding beyond it is ignored.
    """

    source: Tensor
    coded: Tensor

    def __init__(self, rate: Rate, num_symbols: int, steps: Tensor):
        super().__init__()
        self.trellis = Trellis()
        self.register_buffer("source", _source(rate, num_symbols))
        self.register_buffer("coded", torch.arange(8 * rate.mbps * num_symbols) < 2 * steps[:, None])

    def _codewords(self, llr: Tensor) -> Tensor:
        mother = llr.new_zeros(self.coded.shape).index_copy(1, self.source, -llr)
        return mother.where(self.coded, -1e3)

    def decode(self, llr: Tensor) -> Tensor:
        return self.trellis.viterbi(self._codewords(llr))

    def iterate(self, llr: Tensor, messages: Tensor | None) -> Decoded:
        return Decoded(-(self.trellis.extrinsic(self._codewords(llr)) * self.coded)[:, self.source])
