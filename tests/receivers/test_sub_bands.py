import pytest
import torch
from references import assert_close, bit_error_rate

import kalmannet_ofdm as kn
from kalmannet_ofdm.evaluation.monte_carlo import receive

TAPS = {"model": "gauss-markov", "num_taps": 6, "alpha": 0.99}
GRID = {"num_tones": 110, "num_ofdm_symbols": 4, "pilots": ["2:5:107"], "null_tones": [0, 1, 55, 109]}


@pytest.mark.parametrize("name", ["ep", "genie"])
def test_sub_bands_come_close_to_the_whole_band(name):
    whole = kn.Scenario(grid=GRID, channel=TAPS)
    frames = whole.simulate(20, 25)
    found = [receive(kn.load_receiver(name, whole, band=band), frames) for band in (None, 40)]
    errors = [(x.channel - frames.channel)[..., whole.grid.used_mask()].abs().square().mean() for x in found]
    assert errors[0] < errors[1] < 3 * errors[0]
    assert bit_error_rate(found[1].llr, frames.bits) < 1.2 * bit_error_rate(found[0].llr, frames.bits)


def test_the_first_tones_pilot_estimate_comes_from_the_first_band_alone():
    wide = kn.Scenario.load("nr-slot", {"grid.nr.resource_blocks": 12})
    narrow = kn.Scenario.load("nr-slot", {"grid.nr.resource_blocks": 8})
    y = wide.simulate(2, 15).y
    found = kn.load_receiver("kalman", wide)(y, 0.03).channel
    assert_close(
        found[..., :70], kn.load_receiver("kalman", narrow)(y[..., :96], 0.03).channel[..., :70], 1e-3
    )


@pytest.mark.parametrize(("blocks", "frames"), [(1, 100), (27, 12), (273, 2)])
def test_the_shipped_unrolled_works_on_an_nr_slot(blocks, frames):
    scenario = kn.Scenario.load("nr-slot", {"grid.nr.resource_blocks": blocks})
    ls, unrolled = kn.benchmark(scenario, ["ls", "unrolled"], 15, frames)["rows"]
    assert unrolled["nmse_db"] < ls["nmse_db"] - 4 and unrolled["ber"] < ls["ber"]


def test_a_sub_band_receiver_exports(tmp_path):
    scenario = kn.Scenario(grid=GRID, channel=TAPS, prior={"band": 40})
    receiver, y = kn.load_receiver("em", scenario), scenario.simulate(2, 20).y
    loaded = torch.jit.load(kn.export_receiver(receiver, tmp_path / "em.pt"))
    assert_close(loaded(y, 0.01)[0], receiver(y, 0.01).llr, 1e-4)


def test_bad_slots_are_named():
    with pytest.raises(kn.InputError, match="resource_blocks"):
        kn.Scenario.load("nr-slot", {"grid.nr.resource_blocks": 274})
    with pytest.raises(kn.InputError, match="nr sets num_tones"):
        kn.Scenario.load("nr-slot", {"grid.num_tones": 24})
