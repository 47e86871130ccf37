import itertools

import pytest
import torch

from kalmannet_ofdm.phy.fec.propagation import edge_bits, propagate

# Two rows that share one column: every lifted copy is a tree, on which propagation is exact.
COLUMNS, SHIFTS, DEGREES = torch.tensor([0, 1, 2, 2, 3, 4]), torch.tensor([0, 1, 0, 1, 1, 0]), [3, 3]


def run(llr, iterations, layered, offset, messages=None, function=propagate):
    messages = llr.new_zeros(len(llr), 6, 2) if messages is None else messages
    return function(llr, messages, COLUMNS, SHIFTS, DEGREES, iterations, layered, offset)


@pytest.mark.parametrize("layered", [False, True])
@pytest.mark.parametrize("offset", [None, 0.0])
def test_on_a_tree_it_is_the_sum_or_the_maximum_over_codewords(layered, offset):
    words = torch.tensor(list(itertools.product([0, 1], repeat=10)))
    words = words[(words[:, edge_bits(COLUMNS, SHIFTS, 2)].view(-1, 2, 3, 2).sum(2) % 2 == 0).all(dim=(1, 2))]
    llr = 2 * torch.randn(7, 5, 2, dtype=torch.float64)
    llr[:, 2] = 0
    scores = (llr.flatten(1) @ words.double().T).unsqueeze(2)
    total = torch.logsumexp if offset is None else torch.amax
    one, zero = (total(scores.where(words == bit, -torch.inf), 1) for bit in (1, 0))
    torch.testing.assert_close(run(llr, 3, layered, offset)[0].flatten(1), one - zero, atol=1e-6, rtol=0)


@pytest.mark.parametrize("layered", [False, True])
@pytest.mark.parametrize("offset", [None, 0.5])
def test_it_resumes_scripts_and_differentiates(layered, offset):
    llr = (2 * torch.randn(2, 5, 2, dtype=torch.float64)).requires_grad_()
    resumed = run(llr, 1, layered, offset, run(llr, 1, layered, offset)[1], torch.jit.script(propagate))
    torch.testing.assert_close(resumed, run(llr, 2, layered, offset))
    assert torch.autograd.gradcheck(lambda x: run(x, 2, layered, offset)[0], llr)
