import pytest
import torch
from references import assert_close
from scipy.special import j0

import kalmannet_ofdm as kn
from kalmannet_ofdm.channels import Jakes

LTE = kn.Grid(num_tones=72, num_ofdm_symbols=14, prefix_s=4.69e-6)


@pytest.mark.parametrize(
    ("keys", "spread_ns"),
    [
        ({"profile": "EPA"}, 43),
        ({"profile": "eva"}, 357),
        ({"profile": "ETU"}, 991),
        ({"profile": "TDL-A", "delay_spread_s": 30e-9}, 30),
        ({"profile": "tdl_b", "delay_spread_s": 100e-9}, 100),
        ({"profile": "TDLC", "delay_spread_s": 300e-9}, 300),
    ],
)
def test_a_profile_has_its_rms_delay_spread(keys, spread_ns):
    model = Jakes(**keys)
    delays, powers = model.delays(LTE) * 1e9, model.powers()
    assert float(powers @ delays**2 - (powers @ delays) ** 2) ** 0.5 == pytest.approx(spread_ns, abs=0.5)
    assert Jakes(**model.plain()) == model


@pytest.mark.parametrize("letter", "ABC")
def test_tdl_profiles_are_sionnas(letter):
    models = pytest.importorskip("sionna.phy.channel.tr38901", reason="needs the sionna extra")
    theirs = models.TDL(letter, 1e-7, 3.5e9, precision="double", device="cpu")
    ours = Jakes(profile=f"TDL-{letter}", delay_spread_s=1e-7)
    assert_close(ours.delays(LTE) * 1e7, theirs.delays * 1e7, 1e-6)
    assert_close(ours.powers(), theirs.mean_powers.real, 1e-6)


def test_a_doppler_in_hertz_reaches_the_channel_and_the_prior():
    scenario = kn.Scenario(grid=LTE, channel={"model": "jakes", "profile": "ETU", "doppler_hz": 300})
    channel = scenario.simulate(1000, 20).channel
    wanted = j0(2 * torch.pi * 300 * 10 * (1 / 15e3 + 4.69e-6))
    assert abs((channel[..., 10, :] * channel[..., 0, :].conj()).mean() - wanted) < 0.05
    assert float(scenario.build_prior().parts()["time_correlation"][10].real) == pytest.approx(
        wanted, abs=1e-5
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"profile": "ETV"}, "unknown profile"),
        ({"profile": "TDL-A"}, "need delay_spread_s"),
        ({"profile": "EPA", "delay_spread_s": 1e-7}, "no other taps take it"),
        ({"profile": "EPA", "powers_db": [0]}, "leave out"),
        ({"profile": "TDL-C", "delay_spread_s": 3e-6}, "longer than the prefix"),
        ({"doppler": 0.1, "doppler_hz": 5}, "not both"),
    ],
)
def test_a_mistake_is_named(keys, cause):
    with pytest.raises(kn.InputError, match=cause):
        kn.Scenario(grid=LTE, channel={"model": "jakes", **keys})
