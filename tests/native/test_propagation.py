import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from kalmannet_ofdm import InputError
from kalmannet_ofdm.phy.fec.propagation import propagate


def graph(degrees, lifting, width=9):
    columns = torch.cat([torch.randperm(width)[:degree] for degree in degrees])
    return columns, torch.randint(lifting, columns.shape), degrees


@settings(max_examples=80)
@given(
    seed=st.integers(0, 10_000),
    degrees=st.lists(st.integers(2, 9), min_size=1, max_size=5),
    lifting=st.sampled_from([1, 3, 8, 22, 48]),
    iterations=st.integers(0, 3),
    layered=st.booleans(),
    offset=st.sampled_from([None, 0.5]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_the_kernel_equals_torch(both, seed, degrees, lifting, iterations, layered, offset, dtype):
    torch.manual_seed(seed)
    llr, messages = torch.randn(3, lifting, 9, dtype=dtype).mT, torch.randn(3, sum(degrees) + 1, lifting)
    llr[:, 0] = 0
    # In single precision, tanh is too coarse near 1 for any two large messages to agree.
    llr *= 8 if dtype == torch.float64 or offset else 0.3
    inputs = llr, 0.2 * messages.to(dtype)[:, 1:], *graph(degrees, lifting), iterations, layered, offset
    found, expected = both(lambda: propagate(*inputs))
    # The reference adds 1e-9 to each tanh, which the limit of ±14.5 magnifies.
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)


def test_single_precision_is_accurate_at_every_size(both):
    """A check of two edges passes each LLR to the other bit, up to the limit."""
    size = torch.cat([torch.logspace(-4, 3, 200), torch.tensor([0, torch.inf])])
    llr = torch.stack([size, -size]).unsqueeze(0)
    edges = torch.tensor([0, 1]), torch.tensor([0, 0]), [2]
    said = propagate(llr, torch.zeros_like(llr), *edges, 1, False, None)[1]
    expected = llr.flip(1).clamp(-14.5, 14.5)
    assert ((said - expected).abs() <= 1e-6 + 2e-7 * expected.abs().exp()).all()


@pytest.mark.parametrize(
    ("columns", "shifts"), [([0, 2], [0, 0]), ([0, 1], [0, 4]), ([0, -1], [0, 0]), ([0], [0])]
)
def test_edges_outside_the_word_are_refused(both, columns, shifts):
    zeros = torch.zeros(1, 2, 4)
    with pytest.raises(InputError):
        propagate(zeros, zeros, torch.tensor(columns), torch.tensor(shifts), [2], 1, False, None)


def test_the_operator_is_registered_correctly(both):
    inputs = torch.randn(2, 9, 4), torch.randn(2, 5, 4), *graph([2, 3], 4), 2, True, None
    torch.library.opcheck(torch.ops.kalmannet_ofdm.propagate, inputs)
