import numpy as np
import pytest
import torch
from references import assert_close

import kalmannet_ofdm as kn
from kalmannet_ofdm.io.priors import load_prior

SMALL = {"grid.num_tones": 16, "grid.pilots": 4, "channel.num_taps": 3}


def channels(scenario, frames):
    return scenario.simulate(frames, 10, split="prior").channel[..., :: scenario.grid.num_slots, :]


def test_the_fit_finds_the_channels_own_statistics():
    rx, tx = [[1, 0.6j], [-0.6j, 1]], [[1, 0.5 + 0.5j], [0.5 - 0.5j, 1]]
    changes = {"channel.rx_correlation": rx, "channel.tx_correlation": tx, "channel.rician_k_db": 3}
    scenario = kn.Scenario.load("alamouti-fast", SMALL | changes)
    samples, true = channels(scenario, 2000), scenario.build_prior()
    fitted = kn.fit_prior(samples.split(700), order=1, spatial=True)
    for name in ("rx_correlation", "tx_correlation", "mean", "reflection"):
        found = fitted.parts()[name]
        assert (found - true.parts()[name]).abs().max() < 0.04, name
    assert fitted.rank == 3
    assert_close(fitted.covariance(), true.covariance(), 0.04)


@pytest.mark.parametrize("frames", [1, 5, 50, 2000])
def test_white_antennas_get_no_correlation_and_no_mean(frames):
    samples = channels(kn.Scenario.load("alamouti-fast", SMALL | {"grid.num_rx": 4}), frames)
    assert kn.fit_prior(samples, spatial=True).parts().keys() == kn.fit_prior(samples).parts().keys()


def test_a_fitted_prior_is_as_good_as_the_true_one():
    scenario = kn.Scenario.load("siso", SMALL | {"grid.num_rx": 4, "channel.rx_correlation": 0.95})
    samples = channels(scenario, 500)
    priors = {"true": None, "spatial": kn.fit_prior(samples, spatial=True), "white": kn.fit_prior(samples)}
    receivers = {name: kn.load_receiver("kalman", scenario, prior=prior) for name, prior in priors.items()}
    true, spatial, white = (row["nmse_db"] for row in kn.benchmark(scenario, receivers, 5, 200)["rows"])
    assert spatial < true + 0.1 and white > true + 1


@pytest.mark.parametrize("method", [[], ["--method", "covariance"]])
def test_the_fit_command(cli, method):
    changes = {"channel.rx_correlation": 0.8, "channel.tx_correlation": 0.5, "channel.rician_k_db": 0}
    scenario = kn.Scenario.load("alamouti-fast", SMALL | changes)
    np.savez("channels.npz", channel=channels(scenario, 300).numpy())
    assert "mean, rx_correlation, tx_correlation" in cli("fit", "channels.npz", "--spatial", *method)
    parts = load_prior("prior.npz").parts()
    assert parts["rx_correlation"][0, 0, 1] == pytest.approx(0.8, abs=0.05)
    assert parts["mean"].mean() == pytest.approx(0.5**0.5, abs=0.05)
    assert kn.load_receiver("ep", scenario.replace(prior={"file": "prior.npz"})).estimator.group == 4


def test_a_spatial_fit_needs_the_antenna_axes():
    with pytest.raises(kn.InputError, match="frame, rx, tx"):
        kn.fit_prior(torch.ones(4, 3, 8, dtype=torch.complex64), spatial=True)
