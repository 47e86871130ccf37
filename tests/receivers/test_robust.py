"""`auto` where its model does not hold, beside least squares."""

import warnings

import pytest
import torch
from references import assert_close, bit_error_rate

import kalmannet_ofdm as kn
from eval.auto import random_links
from kalmannet_ofdm.estimation.outliers import excess
from kalmannet_ofdm.receivers import ContinuousReceiver, StreamingReceiver
from kalmannet_ofdm.receivers.auto import fills_grid

LTE = {"num_tones": 48, "num_ofdm_symbols": 14, "prefix_s": 4.7e-6, "num_rx": 2}
LTE["pilots"] = {0: "0:4:47", 4: "2:4:47", 7: "0:4:47", 11: "2:4:47"}
EVA = {"model": "jakes", "profile": "EVA", "doppler_hz": 100}


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture(scope="module")
def link():
    scenario = kn.Scenario(grid=LTE, channel=EVA)
    return scenario.simulate(6, 20), kn.load_receiver("auto", scenario.grid)


def error_db(found, channel):
    return float(10 * (found - channel).abs().square().mean().log10())


@pytest.mark.parametrize("samples", [1, 4])
def test_a_hit_tone_symbol_and_cell_get_their_own_level_and_chance_gets_none(samples):
    surprise = torch.distributions.Gamma(float(samples), float(samples)).sample((50, 14, 96))
    true = torch.ones(14, 96)
    true[:, 30], true[5, 48:], true[9, 70] = 100.0, 1000.0, 1e5
    found = excess(surprise * true, torch.ones(14, 96), samples)
    assert (found[:, true == 1] > 3).float().mean() < 0.015
    for level in (100, 1000, 1e5):
        assert 0.5 < found[:, true == level].median() / level < 1.2


@pytest.mark.parametrize("level", [1.0, 300.0])
@pytest.mark.parametrize(
    "cells", [(5, slice(None)), (7, slice(None)), (slice(None), slice(20, 23)), (2, slice(24, None)), (4, 18)]
)
@pytest.mark.filterwarnings("ignore:lost frame")
def test_a_disturbance_costs_its_own_cells_and_no_others(link, cells, level):
    frames, auto = link
    hit = torch.zeros(14, 48, dtype=torch.bool)
    hit[cells] = True
    found, clean = auto(frames.y + level * hit * torch.randn_like(frames.y)), auto(frames.y)
    kept = ~hit[auto.grid.data_mask()].repeat_interleave(4)
    ours, usual = (bit_error_rate(x.llr[:, kept], frames.bits[:, kept]) for x in (found, clean))
    assert ours < 1.5 * usual + 1e-3
    assert (
        torch.nn.functional.softplus(found.llr * (1 - 2.0 * frames.bits)).mean() < 0.02 + hit.float().mean()
    )


@pytest.mark.parametrize(("gain", "noise"), [(4, 0), (100, 0), (0.1, 0), (1, 0.4), (1, 3)])
def test_an_antenna_that_is_louder_or_noisier_is_weighed_as_if_that_were_told(link, gain, noise):
    frames, auto = link
    y = frames.y.clone()
    y[:, 1] = gain * y[:, 1] + noise * torch.randn_like(y[:, 1])
    told = auto(y, torch.tensor([[0.01, 0.01 * gain**2 + noise**2]]))
    assert bit_error_rate(auto(y).llr, frames.bits) < 1.3 * bit_error_rate(told.llr, frames.bits) + 1e-3


def test_equal_antennas_are_left_alone_however_they_fade():
    flat = {"model": "jakes", "delays_s": [0], "powers_db": [0], "doppler_hz": 20}
    scenario = kn.Scenario(grid={**LTE, "num_rx": 4}, channel=flat)
    scale = kn.load_receiver("auto", scenario.grid).prepare(scenario.simulate(100, 25).y, None, None)[1]
    assert (scale.amax(dim=1) > 1.3 * scale.amin(dim=1)).float().mean() < 0.04


@pytest.mark.parametrize("name", ["ep", "auto"])
def test_memory_and_streams_take_a_noisy_antenna(name):
    scenario = kn.Scenario(
        grid={**LTE, "num_ofdm_symbols": 8, "pilots": [12, 0], "pilot_symbols": [1]}, channel=EVA
    )
    frames, noise = scenario.simulate(4, 22), torch.tensor([[10**-2.2, 1.0]])
    y = frames.y + torch.tensor([0.0, 1]).view(2, 1, 1) * torch.randn_like(frames.y)
    receiver = kn.load_receiver(name, scenario.replace(grid=scenario.grid.replace(num_ofdm_symbols=4)))
    alone = bit_error_rate(kn.load_receiver(name, scenario)(y, noise).llr, frames.bits)
    for follow, size in ((ContinuousReceiver(receiver), 4), (StreamingReceiver(receiver), 1)):
        state, found = None, []
        for part in y.split(size, dim=2):
            result, state = follow(part, noise if name == "ep" else None, state)
            found.append(result.llr)
        assert bit_error_rate(torch.cat(found, dim=1), frames.bits) < 2 * alone + 5e-3


@pytest.mark.parametrize(("snr_db", "behind_db"), [(0, 2), (10, 2), (20, 2.5), (30, 4)])
def test_from_pilots_alone_it_is_near_the_wiener_filter(snr_db, behind_db):
    scenario = kn.Scenario.load("pilots-only")
    frames = scenario.simulate(200, snr_db)
    ours = kn.load_receiver("auto", scenario.grid)(frames.y, frames.noise_var)
    wiener = kn.load_receiver("lmmse", scenario)(frames.y, frames.noise_var)
    assert error_db(ours.channel, frames.channel) < error_db(wiener.channel, frames.channel) + behind_db
    for found in (ours, wiener):
        assert abs(error_db(found.channel, frames.channel) - 10 * found.channel_var.mean().log10()) < 2


@pytest.mark.parametrize("turns", [0, 1, 2, 9])
@pytest.mark.parametrize("changes", [{}, {"space_time_code": "alamouti", "pilots": [12, 0]}])
def test_channel_var_is_right_after_any_number_of_turns(turns, changes):
    scenario = kn.Scenario(grid={**LTE, **changes}, channel=EVA)
    frames = scenario.simulate(12, 22)
    found = kn.load_receiver("auto", scenario.grid, iterations=turns)(frames.y)
    assert abs(error_db(found.channel, frames.channel) - 10 * found.channel_var.mean().log10()) < 3


@pytest.mark.parametrize(
    ("ports", "gap_db", "turns", "most_db"),
    [(2, 25, 6, -55), (4, 0, 6, -50), (4, 20, 0, -42), (4, 20, 6, -35)],
)
def test_code_division_ports_have_no_floor(ports, gap_db, turns, most_db):
    """The noise is at −45 dB. A weak fourth stream cannot be detected, and turns then do bounded harm."""
    tone, pilots = torch.arange(96), torch.zeros(ports, 14, 96, dtype=torch.complex64)
    for port in range(ports):
        pilots[port, [2, 11]] = (
            (tone % 2 == port // 2) * (-1.0) ** (port * (tone // 2)) / ports**0.5
        ).cfloat()
    grid = kn.Grid.from_pilots(pilots, num_rx=4 if gap_db else 6, modulation="64qam", prefix_s=4.7e-6)
    frames = kn.Scenario(grid=grid, channel={**EVA, "profile": "EPA", "doppler_hz": 10}).simulate(2, 200)
    channel = frames.channel * 10 ** (-gap_db / 20 * (torch.arange(ports) == 1)).view(-1, 1, 1)
    y = (channel * kn.phy.Transmitter(grid)(frames.bits).unsqueeze(1)).sum(dim=2)
    found = kn.load_receiver("auto", grid, iterations=turns)(y + 10**-2.25 * torch.randn_like(y))
    assert error_db(found.channel, channel) < most_db


@pytest.mark.parametrize("bundles", [24, [12, 36, 60]])
def test_stated_bundles_are_estimated_alone_and_others_are_warned_of(bundles):
    grid = kn.Grid(nr={"resource_blocks": 6}, prefix_s=4.7e-6, num_rx=2)
    frames = kn.Scenario(grid=grid, channel=EVA).simulate(4, 25)
    starts = torch.tensor(bundles) if isinstance(bundles, list) else torch.arange(24, 72, 24)
    jumps = 1j ** torch.bucketize(torch.arange(72), starts, right=True)
    with pytest.warns(UserWarning, match="frames 0, 1, 2, 3 of 4: .* precoder"):
        kn.load_receiver("auto", grid)(frames.y * jumps)
    with warnings.catch_warnings(action="error"):
        found = kn.load_receiver("auto", grid, bundles=bundles)(frames.y * jumps)
    assert error_db(found.channel, frames.channel * jumps) < -32
    with pytest.raises(kn.InputError, match="within the 72 tones"):
        kn.load_receiver("auto", grid, bundles=[72])


def test_a_lost_frame_is_named_across_chunks_and_sound_ones_are_not(link):
    frames, _ = link
    auto, y = kn.load_receiver("auto", link[1].grid), frames.y.clone()
    auto.chunk = 2
    with warnings.catch_warnings(action="error"):
        auto(y, 0.01)
    y[3] = torch.randn_like(y[3])
    with pytest.warns(UserWarning, match="lost frame 3 of 6"):
        auto(y, 0.01)


@pytest.mark.parametrize("index", range(0, 40, 4))
def test_on_random_links_it_is_no_worse_than_least_squares(index):
    assert not random_links.is_worse(random_links.compare(index, random_links.TEST))


def test_scattered_foreign_cells_leave_the_prior_to_the_network_and_whole_stretches_do_not():
    pilots = kn.Grid(**LTE).pilot_grid()
    scattered = 4 * (torch.rand(14, 48) > 0.3)
    for bits, fills in (
        (scattered, True),
        (4 * (torch.arange(48) < 30), False),
        (4 * (torch.arange(14) < 8)[:, None], False),
    ):
        assert fills_grid(kn.Grid.from_pilots(pilots, bits_per_cell=bits * (pilots[0] == 0))) == fills


def test_that_comparison_can_fail():
    assert random_links.is_worse({"ls": [100, 900], "auto": [300, 900]})
    assert random_links.is_worse({"ls": [100, 900], "auto": [100, 3000]})
    assert not random_links.is_worse({"ls": [0, 0], "auto": [5, 50]})


def test_taps_that_the_band_cannot_resolve_are_reduced_at_no_cost():
    scenario = kn.Scenario(grid=LTE, channel={**EVA, "profile": "TDL-C", "delay_spread_s": 1e-7})
    frames, reduced = scenario.simulate(2, 25), kn.load_receiver("ep", scenario)
    whole = kn.load_receiver("ep", scenario, basis="taps")
    assert reduced.estimator.prior.rank < 8 < 20 < whole.estimator.prior.rank
    assert_close(reduced(frames.y, frames.noise_var).channel, whole(frames.y, frames.noise_var).channel, 2e-2)


@pytest.mark.parametrize("tilt_db", [0, 10, -20])
def test_the_noise_follows_a_tilted_band_and_stays_flat_on_a_white_one(tilt_db):
    scenario = kn.Scenario(grid={**LTE, "num_tones": 144, "pilots": {2: 36, 11: 36}}, channel=EVA)
    frames, receiver = scenario.simulate(4, 22), kn.load_receiver("auto", scenario.grid)
    power = 10 ** (torch.linspace(0, tilt_db, 144) / 10)
    seen, scale = receiver.prepare(frames.y * power.sqrt(), None, None)
    noise = receiver._turned(receiver.start(seen)).assumed.noise.amin(dim=1) * scale[:, 0, 0].square()
    gap_db = 10 * (noise / (power * frames.noise_var[0])).log10()
    assert gap_db.abs().mean() < 1.5
    assert tilt_db or (gap_db.std(dim=1) < 1e-3).all()


def test_a_receiver_s_filter_costs_little_beside_the_known_channel_and_noise():
    grid = {**LTE, "num_tones": 144, "num_rx": 1, "pilots": {2: 36, 11: 36}}
    scenario = kn.Scenario(grid=grid, channel=EVA, impairments={"passband_db": 20})
    frames = scenario.simulate(8, 20)
    ours = kn.load_receiver("auto", scenario.grid)(frames.y).llr
    known = kn.load_receiver("perfect", scenario)(frames.y, frames.noise_var, truth=frames.truth).llr
    entropy = [torch.nn.functional.softplus(llr * (1 - 2.0 * frames.bits)).mean() for llr in (ours, known)]
    assert entropy[0] < 1.25 * entropy[1]
