import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from references import assert_close, randn
from scipy.linalg import solve_toeplitz

import kalmannet_ofdm as kn
from kalmannet_ofdm.priors.dynamics import lag_weights, lattice, yule_walker


@given(seed=st.integers(0, 1000), order=st.integers(1, 5))
def test_the_lattice_is_the_ar_process_of_its_reflection_coefficients(seed, order):
    torch.manual_seed(seed)
    reflection = 0.95 * torch.rand(order) * torch.sgn(randn(order))
    transition, gain = lattice(reflection)
    assert_close(transition @ transition.mH + gain @ gain.mH, torch.eye(order) + 0j, 1e-12)
    correlation = lag_weights(transition, order + 3)[0]
    assert_close(yule_walker(correlation, order + 2), torch.cat([reflection, torch.zeros(2)]), 1e-8)
    r = correlation.numpy()
    assert (
        abs(solve_toeplitz((r[:order], r[:order].conj()), r[1 : order + 1])[-1] - complex(reflection[-1]))
        < 1e-8
    )


def test_the_loaded_ar2_has_its_published_coefficients():
    k1, k2 = kn.Scenario.load("ofdma-mimo").build_prior(torch.float64).parts()["reflection"][0].real.tolist()
    assert (k1 * (1 - k2), k2) == pytest.approx((1.982496, -0.984474), abs=1e-6)
    assert (1 - k1**2) * (1 - k2**2) == pytest.approx(6.139e-5, rel=1e-3)


def test_a_users_eigenbasis_has_its_stated_powers():
    prior = kn.Scenario.load("multi-access").build_prior(torch.float64)
    band = prior.on_tones(range(16, 32))
    powers = band.parts()["basis"].abs().square().mean(dim=0)
    assert band.rank == 7
    assert powers[:6].tolist() == pytest.approx([0.4866, 0.2669, 0.1425, 0.0745, 0.0262, 0.0032], abs=1e-4)
    dropped = [float(10 * prior.on_tones(range(16), r).residual.mean().log10()) for r in (4, 5, 6, 7)]
    assert dropped == pytest.approx([-15.3, -24.8, -37.6, -52.7], abs=0.1)


def test_fitting_recovers_a_known_model():
    scenario = kn.Scenario.load("siso")
    fitted = kn.fit_prior(scenario.simulate(16000, 10).channel)
    assert fitted.rank == 16
    assert_close(fitted.covariance(), scenario.build_prior().covariance(), 0.04)
    assert (fitted.parts()["reflection"][0] - torch.tensor([0.9, 0])).abs().max() < 0.01


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_a_stored_prior_comes_back_whole(tmp_path, suffix):
    changes = {"channel": {"rician_k_db": 3, "tx_correlation": 0.5, "rx_correlation": 0.2}}
    prior = kn.Scenario.load("alamouti-slow", changes).build_prior()
    kn.save_prior(prior, tmp_path / f"prior{suffix}")
    torch.testing.assert_close(
        kn.load_prior(tmp_path / f"prior{suffix}").parts(), prior.parts(), rtol=0, atol=0
    )


def test_unstable_dynamics_are_refused():
    with pytest.raises(kn.InputError, match="unstable"):
        kn.Prior(randn(8, 2), 1.1)
