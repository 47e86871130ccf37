import math

import numpy as np
import pytest
import torch
from references import randn

from kalmannet_ofdm import InputError
from kalmannet_ofdm.kalman import Mixture, Modes, StateSpace, imm_filter, kalman_filter, log_switch_matrix

SWITCH = torch.tensor([[0.9, 0.07, 0.03], [0.2, 0.7, 0.1], [0.0, 0.4, 0.6]], dtype=torch.float64)
NOISE = torch.tensor([0.5, 0.3, 0.8], dtype=torch.float64)


def problem(count, identical=False):
    transition, drive = 0.6 * randn(count, 2, 2), 0.5 * randn(count, 2, 2)
    noise = NOISE[:count]
    if identical:
        transition, drive, noise = (x[:1].expand_as(x) for x in (transition, drive, noise))
    h, y = randn(3, 2), randn(12, 3, 1)
    switch = SWITCH[:count, :count] / SWITCH[:count, :count].sum(dim=1, keepdim=True)
    modes = Modes(transition, drive @ drive.mH, log_switch_matrix(switch))
    initial = Mixture(
        0 * randn(1, count, 2, 1),
        torch.eye(2).expand(1, count, 2, 2) + 0 * randn(1),
        torch.zeros(1, count).double().log_softmax(1),
    )
    weight = 1 / noise[:, None, None]
    evidence = (h.mH @ h * weight).expand(1, 12, -1, -1, -1), (h.mH @ y)[None, :, None] * weight
    constant = -y.abs().square().sum(dim=(1, 2))[:, None] / noise - 3 * (math.pi * noise).log()
    return modes, h, y, evidence, imm_filter(modes, initial, *evidence, constant[None])


@pytest.mark.parametrize("count", [1, 2])
def test_identical_modes_are_the_plain_filter(count):
    modes, _, _, (precision, information), found = problem(count, identical=True)
    model = StateSpace(
        modes.transition[:1], modes.process_cov[:1], 0 * randn(1, 2, 1), torch.eye(2)[None] + 0 * randn(1)
    )
    plain = kalman_filter(model, precision[:, :, 0], information[:, :, 0])
    assert (found.mean - plain.mean.unsqueeze(2)).abs().max() < 1e-9
    assert (found.cov - plain.cov.unsqueeze(2)).abs().max() < 1e-9


def real(matrix):
    return torch.cat(
        [torch.cat([matrix.real, -matrix.imag], 1), torch.cat([matrix.imag, matrix.real], 1)]
    ).numpy()


@pytest.mark.parametrize(("circular", "tolerance"), [(True, 1e-9), (False, 0.1)])
def test_agrees_with_filterpy_on_the_real_embedding(circular, tolerance):
    """A real IMM gives the spread between modes a direction in each complex plane, and a complex
    one keeps it circular. With that one difference taken out, they agree to rounding."""
    kalman = pytest.importorskip("filterpy.kalman")
    modes, h, y, _, found = problem(3)
    filters = [kalman.KalmanFilter(4, 6) for _ in range(3)]
    for peer, transition, process_cov, noise in zip(filters, modes.transition, modes.process_cov, NOISE):
        peer.F, peer.Q, peer.H = real(transition), real(process_cov) / 2, real(h)
        peer.R, peer.P = float(noise) / 2 * np.eye(6), np.eye(4) / 2
    imm = kalman.IMMEstimator(filters, np.linalg.solve(SWITCH.numpy().T, np.full(3, 1 / 3)), SWITCH.numpy())
    quarter_turn = real(1j * torch.eye(2, dtype=torch.complex128))
    for t in range(12):
        if t > 0:
            imm.predict()
        for peer in filters if circular else ():
            peer.P = (peer.P + quarter_turn @ peer.P @ quarter_turn.T) / 2
        imm.update(real(y[t])[:, :1])
        probability = found.log_probability[0, t].exp()
        assert np.abs(imm.mu - probability.numpy()).max() < tolerance
        assert (
            np.abs(imm.x - real((probability[:, None, None] * found.mean[0, t]).sum(0))[:, :1]).max()
            < tolerance
        )


def test_rows_that_do_not_sum_to_one_are_refused():
    with pytest.raises(InputError, match="sum to 1"):
        log_switch_matrix(0.5 * torch.eye(2))
