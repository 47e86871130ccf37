import math

import pytest
import torch
from references import assert_close
from scipy.special import j0

import kalmannet_ofdm as kn
from kalmannet_ofdm._base.tensors import phasor
from kalmannet_ofdm.channels import GaussMarkov, Jakes, Random
from kalmannet_ofdm.channels.recordings import Recording, Replay


def test_gauss_markov_taps_have_their_power_dynamics_and_correlation():
    grid = kn.Grid(space_time_code="alamouti", num_rx=2, num_ofdm_symbols=4)
    model = GaussMarkov(
        num_taps=2,
        decay=1,
        alpha=[0.9, 0.2],
        tx_correlation=[0.8, 0.1],
        rx_correlation=[[1, 0.5j], [-0.5j, 1]],
    )
    taps = model.taps(grid, 40_000, Random(0)) / model.powers().sqrt().float()[:, None]

    def correlation(a, b):
        return (a * b.conj()).mean(dim=0)

    first = taps[:, 0, 0, :, 0]
    assert torch.equal(taps[..., 0], taps[..., 1])
    for other, wanted in (
        (first, [1, 1]),
        (taps[:, 0, 0, :, 2], [0.9, 0.2]),
        (taps[:, 0, 1, :, 0], [0.8, 0.1]),
        (taps[:, 1, 0, :, 0], [0.5j, 0.5j]),
    ):
        assert (correlation(first, other) - torch.tensor(wanted)).abs().max() < 0.02


def test_second_order_gauss_markov_taps_follow_yule_walker_and_their_prior():
    scenario = kn.Scenario.load("siso", {"channel": {"num_taps": 1, "alpha": 0.95, "beta": -0.9}})
    taps = scenario.channel.taps(scenario.grid, 20_000, Random(0))[:, 0, 0, 0]
    wanted = [1, 0.95]
    while len(wanted) < taps.shape[1]:
        wanted.append(0.95 * 1.9 * wanted[-1] - 0.9 * wanted[-2])
    assert ((taps * taps[:, :1].conj()).mean(dim=0) - torch.tensor(wanted)).abs().max() < 0.025
    assert (taps.abs().square().mean(dim=0) - 1).abs().max() < 0.025
    assert_close(scenario.build_prior().parts()["reflection"].real, torch.tensor([[0.95, -0.9]]), 1e-6)


def test_jakes_taps_have_bessel_correlation():
    taps = Jakes(num_taps=1, doppler=0.05).taps(kn.Grid(), 20_000, Random(0))[:, 0, 0, 0]
    wanted = torch.from_numpy(j0(2 * math.pi * 0.05 * torch.arange(12).numpy()))
    assert ((taps * taps[:, :1].conj()).mean(dim=0) - wanted).abs().max() < 0.025


def test_impairments_have_their_stated_ranges():
    scenario = kn.Scenario.load(
        "winner-impaired", {"channel": {"model": "gauss-markov", "num_taps": 1, "alpha": 1}}
    )
    frames = scenario.simulate(3000, 10)
    h = frames.channel[:, 0, 0]
    delay = -(h[:, 0, 1] / h[:, 0, 0]).angle() / (2 * math.pi * 39062.5)
    offset = (h[:, 1, 0] / h[:, 0, 0]).angle() / (2 * math.pi * 39062.5 * 28.8e-6)
    for values, bound in ((delay, 0.4e-6), (offset, 0.02), (10 * (10 * frames.noise_var).log10(), 3)):
        assert float(values.abs().max()) == pytest.approx(bound, rel=0.01)
        assert float(values.std()) == pytest.approx(bound / 3**0.5, rel=0.05)
    excess = 10 * frames.true_noise_var - 1
    hit = excess > 1
    assert float(hit.any(dim=1).float().mean()) == pytest.approx(0.5, abs=0.03)
    assert hit.sum(dim=1).max() == 7 and 9.99 < excess[hit].min() < excess.max() < 100.01
    noise = frames.y - frames.channel[:, :, 0] * kn.phy.Transmitter(scenario.grid)(frames.bits)
    assert float((noise.abs().square() / frames.true_noise_var[:, None, None]).mean()) == pytest.approx(
        1, abs=0.01
    )


def test_replay_removes_each_packets_gain_phase_and_slope():
    grid = kn.Scenario.load("measured").grid
    k, steady = torch.tensor(grid.subcarriers), torch.randn(30, dtype=torch.complex64)
    packets = (
        steady * (0.5 + torch.rand(40, 1)) * phasor(6 * torch.rand(40, 1) + 0.3 * torch.randn(40, 1) * k)
    )
    h = Replay([Recording("log", packets[None, None, None], k, coherent=False)], grid).sample(
        grid, 5, Random(0)
    )
    assert_close(h, h[..., :1, :].expand_as(h), 1e-4)
    assert float(h.abs().square().mean()) == pytest.approx(1, abs=1e-5)


def test_splits_and_seeds_draw_different_frames_and_a_seed_repeats():
    scenario = kn.Scenario.load("siso")
    draws = [
        scenario.simulate(1, 10, seed, split=split).y
        for seed in (0, 1)
        for split in ("test", "train", "validation")
    ]
    assert len({complex(y.sum()) for y in draws}) == 6
    assert torch.equal(scenario.simulate(1, 10, 0).y, draws[0])


@pytest.mark.parametrize("code", ["single", "alamouti", "multiplex2"])
def test_a_filter_and_a_noisy_transmitter_leave_the_noise_that_is_stated(code):
    grid = kn.Grid(num_tones=32, num_ofdm_symbols=12, prefix_s=4.7e-6, num_rx=2, space_time_code=code)
    link = {"grid": grid, "channel": {"model": "jakes", "profile": "EVA"}}
    plain = kn.Scenario(**link, impairments={}).simulate(40, 20)
    frames = kn.Scenario(**link, impairments={"passband_db": 20, "evm_db": -10}).simulate(40, 20)
    error = frames.y - (frames.channel * kn.phy.Transmitter(grid)(frames.bits).unsqueeze(1)).sum(dim=2)
    assert (error.abs().square() / frames.true_noise_var).mean() == pytest.approx(1, abs=0.03)
    power = (frames.channel / plain.channel).abs().square()[:, 0, 0, 0]
    assert 50 < (power.amax(dim=1) / power.amin(dim=1)).max() <= 100
    if code != "alamouti":
        assert (error.abs().square() / power[:, None, None]).mean() == pytest.approx(0.11, rel=0.2)
