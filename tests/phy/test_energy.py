import pytest
import torch
from references import assert_close

import kalmannet_ofdm as kn
from kalmannet_ofdm.phy.constellation import Constellation, all_labels

SCENARIO = kn.Scenario.load("siso", {"grid.num_rx": 2, "grid.num_ofdm_symbols": 2, "grid.pilots": 12})


def test_llrs_are_those_of_a_gaussian_with_each_points_own_variance():
    frames, data = SCENARIO.simulate(3, 15), SCENARIO.grid.data_mask()
    receiver = kn.load_receiver("kalman:error_by_energy=true", SCENARIO, dtype=torch.float64)
    llr, channel, variance = receiver(frames.y, frames.noise_var)
    labels = all_labels(4)
    points = Constellation(4).double().modulate(labels)
    y, h, v = (x[..., data, None] for x in (frames.y, channel[:, :, 0], variance[:, :, 0]))
    normal = torch.distributions.Normal(0.0, ((10**-1.5 + points.abs() ** 2 * v) / 2).sqrt())
    scores = (normal.log_prob((y - h * points).real) + normal.log_prob((y - h * points).imag)).sum(dim=1)
    wanted = [scores[..., bit == 1].logsumexp(-1) - scores[..., bit == 0].logsumexp(-1) for bit in labels.T]
    assert_close(llr, torch.stack(wanted, dim=-1).flatten(1), 1e-5)


@pytest.mark.parametrize("options", ["", ":turbo=true", ":schedule=tracking"])
def test_it_changes_nothing_where_all_points_have_one_energy(options):
    scenario = SCENARIO.replace(grid=SCENARIO.grid.replace(modulation="qpsk"), coding={"rate": "1/2"})
    frames = scenario.simulate(2, 8)
    usual, ours = (kn.load_receiver(f"ep{options}", scenario, error_by_energy=on) for on in (False, True))
    assert_close(ours(frames.y, frames.noise_var).llr, usual(frames.y, frames.noise_var).llr, 1e-3)


def test_it_exports(tmp_path):
    frames, receiver = SCENARIO.simulate(2, 15), kn.load_receiver("ep:error_by_energy=true", SCENARIO)
    exported = torch.jit.load(kn.export_receiver(receiver, tmp_path / "receiver.pt"))
    assert_close(exported(frames.y, frames.noise_var)[0], receiver(frames.y, frames.noise_var).llr, 1e-3)


def test_several_transmit_antennas_are_refused():
    with pytest.raises(kn.InputError, match="one transmit antenna"):
        kn.load_receiver("ep:error_by_energy=true", kn.Scenario.load("alamouti-slow"))
