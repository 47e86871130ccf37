import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from references import assert_close, randn

import kalmannet_ofdm as kn
from kalmannet_ofdm.kalman import StateSpace, kalman_smoother
from kalmannet_ofdm.kalman.first_order import smooth_first_order


@given(st.sampled_from([1, 3, 30]), st.integers(1, 5), st.complex_numbers(max_magnitude=0.98), st.booleans())
def test_it_equals_the_general_smoother(batch, steps, alpha, shared):
    root, information = 5 * randn(1 if shared else batch, steps, 4, 2), randn(batch, steps, 4, 2)
    alpha, eye = torch.tensor([alpha], dtype=torch.complex128), torch.eye(4).to(root)[None]
    model = StateSpace(alpha.view(1, 1, 1), (1 - alpha.abs() ** 2) * eye, 0 * eye[..., :1], eye)
    wanted = kalman_smoother(model, root @ root.mH, information)
    for found, expected in zip(smooth_first_order(alpha, root @ root.mH, information, True), wanted):
        assert_close(found, expected, 1e-9)


def test_gradients_are_right():
    def run(root, information):
        return smooth_first_order(torch.tensor([0.6 + 0.3j]).to(root), root @ root.mH, information, True)

    assert torch.autograd.gradcheck(
        run, (randn(2, 3, 2, 2).requires_grad_(), randn(2, 3, 2, 1).requires_grad_())
    )


@pytest.mark.parametrize("snr_db", [0, 30, 60])
def test_single_precision_holds_on_a_large_batch(snr_db):
    scenario = kn.Scenario.load("alamouti-fast")
    frames, receiver = scenario.simulate(32, snr_db), kn.load_receiver("ep", scenario)
    found = receiver(frames.y, frames.noise_var).channel
    receiver.estimator.first_order = False
    wanted = receiver.double()(frames.y, frames.noise_var.clamp(min=1e-5)).channel
    assert (found - wanted).abs().max() < 1e-4


def test_a_prior_that_became_static_leaves_the_fast_path():
    scenario = kn.Scenario.load("siso")
    receiver, y = kn.load_receiver("kalman", scenario), scenario.simulate(2, 20).y
    receiver.estimator.prior.reflection[..., 0] = 1.0
    wanted = kn.load_receiver("kalman", scenario, reflection=1.0)(y, 0.01)
    for found, expected in zip(receiver.estimate_from_pilots(y, 0.01), wanted[1:]):
        assert_close(found, expected, 1e-6)
