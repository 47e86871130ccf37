import pytest
import torch

import kalmannet_ofdm as kn


def loss(llr, frames):
    """Bits of information lost in each LLR."""
    return float(torch.nn.functional.softplus(llr * (1 - 2.0 * frames.bits)).mean() / 0.6931)


def link(code, other_cell_db):
    grid = kn.Grid(
        num_tones=50, num_ofdm_symbols=8, num_rx=4, space_time_code=code, modulation="qpsk", pilots=12
    )
    channel = {"model": "jakes", "profile": "EPA", "doppler_hz": 50}
    scenario = kn.Scenario(grid=grid, channel=channel, impairments={"other_cell_db": other_cell_db})
    return scenario, scenario.simulate(12, 2.0)


@pytest.mark.parametrize("code", ["single", "alamouti", "multiplex2"])
@pytest.mark.parametrize("other_cell_db, most", [(10, 0.6), (None, 1.05)])
def test_it_removes_another_cell_and_costs_nothing_without_one(code, other_cell_db, most):
    scenario, frames = link(code, other_cell_db)
    white, rejecting = (
        loss(
            kn.load_receiver("ep", scenario, iterations=2, interference=on)(
                frames.y, frames.true_noise_var.mean(dim=1)
            ).llr,
            frames,
        )
        for on in (False, True)
    )
    assert rejecting < most * white


def test_it_scripts_and_has_gradients_even_in_silence():
    scenario, frames = link("multiplex2", 10)
    receiver = kn.load_receiver("ep:iterations=1:interference=true", scenario)
    y = (frames.y[:2] * torch.tensor([1, 0]).view(2, 1, 1, 1)).requires_grad_()
    llr = receiver(y, 1.0).llr
    llr.square().sum().backward()
    assert y.grad.isfinite().all()
    torch.testing.assert_close(torch.jit.script(receiver)(y.detach(), 1.0)[0], llr, atol=1e-3, rtol=1e-3)
    with pytest.raises(kn.InputError, match="cyclic"):
        kn.load_receiver("em-forward:interference=true", scenario)
