import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from references import CDOUBLE, condition, joint_prior, randn

from kalmannet_ofdm import InputError
from kalmannet_ofdm.kalman import Gaussian, StateSpace, kalman_filter, kalman_smoother, predict, update


@given(
    seed=st.integers(0, 10_000),
    form=st.sampled_from(["dense", "kronecker", "diagonal", "static"]),
    observed=st.integers(1, 4),
    noise_rank=st.integers(0, 4),
    steps=st.integers(1, 5),
    shared=st.booleans(),
)
def test_filter_and_smoother_equal_the_dense_posterior(seed, form, observed, noise_rank, steps, shared):
    torch.manual_seed(seed)
    n, frames, columns, rows = 4, 3, 2, 2
    compact = {
        "dense": 0.4 * randn(n, n),
        "kronecker": 0.6 * randn(2, 2),
        "diagonal": torch.sgn(randn(n, 1)),
        "static": torch.ones(1, 1, dtype=CDOUBLE),
    }[form]
    dense = (
        torch.diag(compact[:, 0]) if form == "diagonal" else torch.kron(compact, torch.eye(n // len(compact)))
    )
    drive, root, start = randn(n, noise_rank), randn(n, 3), randn(frames, n, columns)
    model = StateSpace(compact[None], (drive @ drive.mH)[None], start, (root @ root.mH)[None])
    h = randn(1 if shared else frames, steps, rows, observed)
    h[:, 1:2] = 0
    y = randn(frames, steps, rows, columns)
    smoothed = kalman_smoother(model, h.mH @ h, h.mH @ y)
    filtered = kalman_filter(model, h.mH @ h, h.mH @ y)
    assert len(smoothed.cov) == len(h)

    for frame in range(frames):
        own = 0 if shared else frame
        prior = joint_prior(dense, model.process_cov[0], start[frame], model.initial_cov[0], steps)
        matrix = torch.block_diag(*torch.nn.functional.pad(h[own], [0, n - observed]))
        for t in range(steps):
            block = slice(t * n, (t + 1) * n)
            for result, used in ((filtered, (t + 1) * rows), (smoothed, steps * rows)):
                mean, cov, log_density = condition(
                    *prior, matrix[:used], y[frame].flatten(0, 1)[:used], torch.eye(used)
                )
                assert torch.allclose(result.mean[frame, t], mean[block], atol=1e-9, rtol=0)
                assert torch.allclose(result.cov[own, t], cov[block, block], atol=1e-9, rtol=0)
        constant = -y[frame].abs().square().sum() - y[frame].numel() * math.log(math.pi)
        for result in (filtered, smoothed):
            assert abs(result.log_likelihood[frame] + constant - log_density) < 1e-9


@pytest.mark.parametrize("infer", [kalman_filter, kalman_smoother])
@pytest.mark.parametrize("batch", [1, 2])
def test_gradients(infer, batch):
    def run(transition, drive, mean, root, h, information):
        model = StateSpace(transition, drive @ drive.mH, mean, root @ root.mH)
        return infer(model, h.mH @ h, information)

    shapes = [(1, 3, 3), (1, 3, 1), (1, 3, 1), (1, 3, 3), (batch, 3, 1, 2), (2, 3, 2, 1)]
    assert torch.autograd.gradcheck(run, [(0.5 * randn(*s)).requires_grad_() for s in shapes], fast_mode=True)


def test_partial_outputs_and_single_steps_agree_with_the_whole():
    root, h, information = randn(1, 4, 4), randn(2, 3, 2, 2), randn(2, 3, 2, 1)
    model = StateSpace(0.5 * randn(1, 2, 2), root @ root.mH, randn(1, 4, 1), root.mH @ root)
    whole = kalman_smoother(model, h.mH @ h, information)
    part = kalman_smoother(model, h.mH @ h, information, states=2, covariance=False, likelihood=False)
    assert part.cov is None and part.log_likelihood is None
    assert torch.allclose(part.mean, whole.mean[:, :, :2])

    belief = Gaussian(model.initial_mean, model.initial_cov)
    for t in range(3):
        step = update(belief, (h.mH @ h)[:, t], information[:, t])
        belief = predict(Gaussian(step.mean, step.cov), model.transition, model.process_cov)
    assert torch.allclose(step.mean, whole.mean[:, -1]) and torch.allclose(step.cov, whole.cov[:, -1])


def test_wrong_shapes_are_named():
    model = StateSpace(*(randn(1, 2, k) for k in (2, 2, 1, 2)))
    with pytest.raises(InputError, match="precision must be"):
        kalman_smoother(model, randn(3, 2, 2), randn(1, 3, 2, 1))
    with pytest.raises(InputError, match="2 states"):
        kalman_smoother(model, randn(1, 3, 4, 4), randn(1, 3, 4, 1))
