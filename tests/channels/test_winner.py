import json
import math

import pytest
import torch
from scipy.special import j0

import kalmannet_ofdm as kn
from kalmannet_ofdm.channels import Random, Winner
from kalmannet_ofdm.channels.winner_tables import generic_clusters, large_scale, tables

# RMS delay spreads in ns: of each delay line, and the median of the generic model.
SPREADS = {
    "A1_LOS": (38.3, 39), "A1_NLOS": (24.9, 24), "A2_NLOS": (40.4, 38), "B1_LOS": (36.2, 35),
    "B1_NLOS": (77.3, 70), "B2_NLOS": (797.7, None), "B3_LOS": (29.3, 30), "B3_NLOS": (38.6, 36),
    "C1_LOS": (58.9, 61), "C1_NLOS": (75.8, 70), "C2_LOS": (41.0, 39), "C2_NLOS": (235.6, 224),
    "C3_NLOS": (906.2, None), "C4_NLOS": (241.8, None), "D1_LOS": (16.1, 15), "D1_NLOS": (35.8, 23),
    "D2a_LOS": (39.9, 37),
}  # fmt: skip
GENERIC = [name for name, (_, median) in SPREADS.items() if median]


def spread(values, power):
    mean = (power * values).sum(dim=1, keepdim=True)
    return (power * (values - mean) ** 2).sum(dim=1).sqrt()


@pytest.mark.parametrize("name", SPREADS)
def test_delay_spreads(name):
    line, median = SPREADS[name]
    rays = Winner(model="winner-cdl", scenarios=name).rays(1, Random(0))
    assert float(spread(rays.delay * 1e9, rays.power.sum(dim=2))) == pytest.approx(line, rel=0.005)
    if median:
        rays = Winner(scenarios=name).rays(3000, Random(0))
        assert float(spread(rays.delay * 1e9, rays.power.sum(dim=2)).median()) == pytest.approx(
            median, rel=0.06, abs=1
        )


@pytest.mark.parametrize("name", GENERIC)
def test_angle_spreads_follow_their_parameters(name):
    table, drawn = tables()["generic"][name], large_scale(name, 4000, Random(1))
    clusters = generic_clusters(name, 4000, Random(1))
    power = torch.cat([clusters.power, clusters.direct_power], dim=1)
    for key, angles in (("asa", clusters.arrival), ("asd", clusters.departure)):
        logs = torch.cat([drawn[key], drawn["ds"]], dim=1).log10().T
        assert float(logs[0].mean()) == pytest.approx(table[f"{key}_mu"], abs=0.03)
        assert float(logs.corrcoef()[0, 1]) == pytest.approx(
            table["correlation"].get(f"{key}_ds", 0), abs=0.05
        )
        # The report's constants are meant to return the drawn spread, and do so only roughly.
        ratio = spread(torch.nn.functional.pad(angles, [0, 1]), power) / drawn[key][:, 0]
        assert 0.7 < float(ratio.median()) < 1.3


def test_rays_have_their_clusters_spread_and_are_paired_within_sub_clusters():
    rays = Winner(model="winner-cdl", scenarios="B1_NLOS").rays(50, Random(0))
    for angles, wanted in ((rays.arrival, 22), (rays.departure, 10)):
        assert torch.allclose(
            angles[:, 0].rad2deg().std(dim=1, correction=0), torch.tensor(wanted * 1.0), rtol=1e-3
        )
    offsets = (rays.departure[:, 1] - rays.departure[:, 1].mean(dim=1, keepdim=True)).rad2deg() / 10
    assert torch.allclose(
        offsets[:, 12:16].sort().values, torch.tensor([-1.1481, -0.8844, 0.8844, 1.1481]), atol=1e-3
    )
    assert offsets[:, 12].std() > 0.5


def test_uniform_directions_give_bessel_correlation_over_time_and_antennas():
    scenario = kn.Scenario.load("winner", {"channel.speed_kmh": 300, "grid.num_tones": 16})
    h = scenario.simulate(6000, 10).channel[:, :, 0]
    doppler = 300 / 3.6 * 3.7e9 / 299_792_458
    assert float(h.abs().square().mean()) == pytest.approx(1, abs=0.03)
    for lag in (4, 8, 11):
        found = complex((h[:, :, lag] * h[:, :, 0].conj()).mean())
        assert abs(found - j0(2 * math.pi * doppler * lag * 28.8e-6)) < 0.03
    assert abs(complex((h[:, 0] * h[:, 1].conj()).mean()) - j0(math.pi)) < 0.03


def test_late_clusters_are_dropped_and_the_rest_rescaled():
    rays = Winner(model="winner-cdl", scenarios="C3_NLOS").rays(2, Random(0), max_delay=3.2e-6)
    assert rays.power[rays.delay > 3.3e-6].sum() == 0 < (rays.delay > 3.3e-6).sum()
    assert torch.allclose(rays.power.sum(dim=(1, 2)), torch.ones(2))


def test_the_packaged_tables_equal_their_source(data):
    source = json.loads((data("winner2") / "generic.json").read_text())["scenarios"]
    assert set(source) == set(tables()["generic"])
    for name, table in tables()["generic"].items():
        assert all(source[name][key] == value for key, value in table.items() if key != "correlation")
