import itertools
import json

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from references import assert_close, llr_by_enumeration
from scipy.special import erfc

from kalmannet_ofdm.phy import Codec, Coding, Grid
from kalmannet_ofdm.phy.fec.convolutional import kept_positions
from kalmannet_ofdm.phy.fec.trellis import Trellis


def test_the_encoder_reproduces_annex_g(data):
    tables = json.loads((data("annex_g") / "annexg_tables.json").read_text())

    def bits(name):
        return torch.tensor([[int(bit) for bit in tables[name]]], dtype=torch.uint8)

    assert torch.equal(Trellis().encode(bits("G7_signal_bits")), bits("G8_signal_coded"))
    punctured = Trellis().encode(bits("G16_first_scrambled"))[:, kept_positions("3/4", 144)]
    assert torch.equal(punctured, bits("G18_first_symbol_coded"))


@given(seed=st.integers(0, 1000), length=st.integers(1, 8))
def test_decoders_equal_brute_force(seed, length):
    torch.manual_seed(seed)
    trellis = Trellis()
    messages = (torch.arange(2**length)[:, None] >> torch.arange(length + 6)) & 1
    words = trellis.encode(messages)
    llr = 2 * torch.randn(3, words.shape[1], dtype=torch.float64)
    log_weight = llr @ words.double().T
    assert torch.equal(trellis.viterbi(llr), messages[log_weight.argmax(dim=1)].to(torch.uint8))
    inputs, coded = trellis.bcjr(llr)
    assert_close(inputs[:, :length], llr_by_enumeration(log_weight, messages)[:, :length], 1e-7)
    free = words.bool().any(dim=0)
    assert_close(coded[:, free], llr_by_enumeration(log_weight, words)[:, free], 1e-7)


@given(
    rate=st.sampled_from(["1/2", "2/3", "3/4"]), sizes=st.lists(st.integers(5, 12), min_size=1, max_size=3)
)
def test_each_users_codeword_fills_its_bits_and_decodes(rate, sizes):
    edges = np.cumsum([0, *sizes])
    users = [list(range(a, b)) for a, b in itertools.pairwise(edges)]
    grid = Grid(num_tones=int(edges[-1]), num_ofdm_symbols=5, modulation="bpsk", pilots=1, users=users)
    codec = Codec(grid, Coding(rate=rate))
    message = torch.randint(2, (4, codec.num_message_bits), dtype=torch.uint8)
    llr = 20 * (2.0 * codec.encode(message) - 1)
    assert llr.shape == (4, grid.num_bits)
    assert torch.equal(codec.decode(llr), message)
    assert (codec.extrinsic(llr) * llr >= -1e-3).all()


def test_the_decoder_is_differentiable():
    codec = Codec(Grid(num_tones=6, num_ofdm_symbols=2, modulation="qpsk", pilots=0), Coding()).double()
    assert torch.autograd.gradcheck(
        codec.extrinsic, [torch.randn(1, 24, dtype=torch.float64, requires_grad=True)], fast_mode=True
    )


def test_awgn_ber_agrees_with_the_union_bound():
    # The information weights of the (133, 171) code at distances 10, 12, …, 20.
    weights, ebn0 = np.array([36, 211, 1404, 11633, 77433, 502690]), 10**0.35
    bound = float(weights @ (0.5 * erfc(np.sqrt(np.arange(10, 22, 2) * ebn0 / 2))))
    llr = 2 * ebn0 * (-1 + torch.randn(8000, 2012) / ebn0**0.5)
    ber = np.mean([float(Trellis().viterbi(part)[:, :1000].float().mean()) for part in llr.split(1000)])
    assert 0.65 * bound < ber < 1.1 * bound
