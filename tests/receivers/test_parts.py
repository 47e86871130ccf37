"""The loop's three parts, and what a link needs of them."""

import numpy as np
import pytest
import torch
from references import assert_close, bit_error_rate, llr_by_enumeration, qam

import kalmannet_ofdm as kn
from kalmannet_ofdm.phy.detection.equalisers import OrthogonalCombiner
from kalmannet_ofdm.receivers import Decoded, Estimator, Plan, Posterior, SubBandReceiver

TAPS = {"model": "jakes", "delays_s": [0, 1e-6, 2.5e-6], "powers_db": [0, -3, -6], "doppler": 0.004}
SMALL = {"num_tones": 24, "num_ofdm_symbols": 6, "pilots": [8, 0, 0]}
DOUBLE = torch.float64


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


def link(prior=None, channel=None, **grid):
    return kn.Scenario(grid={**SMALL, **grid}, channel={**TAPS, **(channel or {})}, prior=prior or {})


def error(found, frames):
    return float((found.channel - frames.channel).abs().square().mean())


class Flat(torch.nn.Module, Estimator):
    def forward(
        self,
        model: kn.kalman.StateSpace | None,
        evidence: kn.receivers.Evidence,
        covariance: bool,
        all_states: bool,
        in_double: bool,
    ) -> Posterior:
        d, z = evidence
        variance = 1 / (1 + d.sum(dim=[1, 4], keepdim=True))
        mean = variance * z.sum(dim=[1, 4], keepdim=True)
        return Posterior(mean.expand_as(z), variance.expand_as(d), mean, None)


def test_an_estimator_of_a_few_lines_equals_the_smoother_on_its_own_model_and_exports(tmp_path):
    scenario = link(channel={"delays_s": [0], "powers_db": [0], "doppler": 0})
    frames, prior = scenario.simulate(3, 12), kn.Prior(torch.ones(24, 1), 1.0)
    ours = kn.KalmanReceiver(scenario.grid, prior, estimator=Flat())
    wanted = kn.KalmanReceiver(scenario.grid, prior)(frames.y, frames.noise_var)
    exported = torch.jit.load(kn.export_receiver(ours, tmp_path / "flat.pt"))
    for receiver in (ours, exported):
        for found, value in zip(receiver(frames.y, frames.noise_var), wanted):
            assert_close(found, value, 1e-3)
    with pytest.raises(kn.InputError, match="block by block"):
        kn.KalmanReceiver(scenario.grid, prior, estimator=Flat(), schedule="forward")


def test_a_decoder_gets_its_messages_back_and_stops_the_loop():
    scenario, calls = link(), []
    frames = scenario.simulate(2, 8)

    class Telling(torch.nn.Module):
        def iterate(self, llr, messages):
            calls.append(messages)
            count = torch.ones(()) if messages is None else messages + 1
            return Decoded(60.0 * (2.0 * frames.bits - 1), count, frames.bits, (count >= 3).expand(2, 1))

    receiver = kn.load_receiver("ep", scenario, decoder=Telling(), iterations=6)
    assert receiver.decode(frames.y, frames.noise_var).passed.all() and calls == [None, 1, 2]
    genie = kn.load_receiver("genie", scenario)(frames.y, frames.noise_var, truth=frames.truth)
    assert_close(receiver(frames.y, frames.noise_var).channel, genie.channel, 1e-2)


def test_a_detector_that_is_passed_in_is_used():
    scenario = link()
    frames, wrong = scenario.simulate(2, 25), OrthogonalCombiner(scenario.grid.space_time_code, 4)
    wrong.generators, wrong.is_plain = -wrong.generators, False
    rates = [
        bit_error_rate(
            kn.load_receiver("kalman", scenario, detector=part)(frames.y, frames.noise_var).llr, frames.bits
        )
        for part in (None, wrong)
    ]
    assert rates[0] < 0.05 < 0.4 < rates[1]


def test_turbo_spans_the_bands_of_a_wide_grid():
    scenario = link({"band": 24}, num_tones=96).replace(coding={"rate": "1/2"})
    frames = scenario.simulate(12, 12)
    plain, turbo = (
        kn.load_receiver("ep", scenario, turbo=on)(frames.y, frames.noise_var) for on in (False, True)
    )
    assert error(turbo, frames) < 0.8 * error(plain, frames)


def test_bands_inside_the_estimator_equal_a_receiver_for_each():
    scenario = link({"band": 24}, num_tones=60, pilots=[20, 0, 0])
    y, prior = scenario.simulate(2, 15).y, scenario.build_prior(DOUBLE)
    inside = kn.KalmanReceiver(scenario.grid, prior, plan=Plan("overlapping"), iterations=0)
    around = SubBandReceiver(scenario.grid, prior, lambda *both: kn.KalmanReceiver(*both, iterations=0))
    for found, wanted in zip(inside(y, 0.03), around(y, 0.03)):
        assert_close(found, wanted, 1e-8)


@pytest.mark.parametrize(
    "changes",
    [
        {"prior": {"band": 12}},
        {"timing_search_s": 5e-6},
        {"grid": {**SMALL, "pilots": 4, "users": ["0:1:11", "12:1:23"]}},
    ],
)
@pytest.mark.parametrize("name", ["ep", "unrolled", "lmmse", "ls"])
def test_every_scenario_has_an_estimate_from_the_pilots(changes, name):
    scenario = link().replace(**changes)
    frames, receiver = scenario.simulate(2, 20), kn.load_receiver(name, scenario, dtype=DOUBLE)
    first = receiver.trace(frames.y, frames.noise_var)[0]
    assert_close(receiver.estimate_from_pilots(frames.y, frames.noise_var)[0], first.channel, 1e-8)


def test_imm_tracks_under_a_timing_search():
    scenario = kn.Scenario.load("siso", {"timing_search_s": 2e-6})
    frames, receiver = scenario.simulate(1, 20), kn.load_receiver("imm", scenario)
    assert_close(receiver.track(frames.y, 0.01).channel, receiver(frames.y, 0.01).channel, 1e-6)


def test_each_stream_may_have_its_own_prior():
    grid = link(space_time_code="multiplex2", num_rx=2).grid
    taps = [([0.0], [1.0], 0.999), ([0.0, 2e-6, 4e-6], [0.5, 0.3, 0.2], [0.95, -0.5])]
    priors = [kn.Prior.from_taps(grid, np.array(d), np.array(p), k, dtype=DOUBLE) for d, p, k in taps]
    pilots, y = grid.pilot_grid().clone(), torch.randn(1, 2, 6, 24, dtype=torch.complex128)
    pilots[0, :, ::6], pilots[1, :, 3::6] = 0, 0
    both = kn.KalmanReceiver(grid, kn.Prior.for_streams(priors)).estimate_from_pilots(y, 0.1, pilots)[0]
    for stream, prior in enumerate(priors):
        alone = kn.KalmanReceiver(kn.Grid.from_pilots(pilots[stream], num_rx=2), prior)
        assert_close(both[:, :, stream], alone.estimate_from_pilots(y, 0.1)[0][:, :, 0], 1e-8)


def test_each_cell_has_its_own_modulation_and_others_cells_are_ignored():
    bits = np.random.default_rng(0).choice([0, 1, 2, 4, 6, 8], (6, 24))
    scenario = link(bits_per_cell=bits)
    frames, data = scenario.simulate(1, 20), scenario.grid.data_mask()
    found = kn.load_receiver("perfect", scenario, dtype=DOUBLE)(
        frames.y, 0.5, truth=frames.truth._replace(noise_var=None)
    )
    wanted = []
    for y, h, order in zip(frames.y[0, 0][data], frames.channel[0, 0, 0][data], bits[data]):
        labels, points = qam(order)
        wanted.append(llr_by_enumeration(-(y - h * points).abs().square() / 0.5, labels))
    assert_close(found.llr[0], torch.cat(wanted), 1e-5)
    noisy = frames.y + 100 * ~(data | scenario.grid.pilot_mask())
    for name in ("ep", "em-forward", "auto"):
        receiver = kn.load_receiver(name, scenario)
        assert_close(receiver(noisy, 0.01).channel, receiver(frames.y, 0.01).channel, 1e-3)


@pytest.mark.parametrize(
    "grid",
    [
        {"modulation": "1024qam", "num_rx": 2},
        {"modulation": ["qpsk", "64qam"], "space_time_code": "multiplex2", "num_rx": 3},
        {"modulation": ["bpsk", "1024qam"], "space_time_code": "multiplex2", "num_rx": 4},
        {"modulation": "16qam", "space_time_code": "multiplex8", "num_rx": 12, "pilots": [24, 0, 0]},
    ],
)
def test_large_and_mixed_alphabets_and_eight_streams_arrive_whole(grid):
    scenario = link(channel={"delays_s": [0, 1e-7], "powers_db": [0, -3], "doppler": 1e-4}, **grid)
    frames = scenario.simulate(2, 48)
    assert bit_error_rate(kn.load_receiver("ep", scenario)(frames.y, frames.noise_var).llr, frames.bits) == 0


def test_a_noisy_antenna_and_noisy_tones_are_trusted_less():
    scenario = link(num_rx=3)
    frames, receiver = scenario.simulate(40, 20), kn.load_receiver("ep", scenario)
    by_antenna, by_tone = (
        torch.tensor([0.0, 0, 1]).view(1, 3, 1),
        (torch.arange(24) % 7 == 3).view(1, 1, 24) * 3.0,
    )
    for extra in (by_antenna, by_tone):
        y = frames.y + extra.sqrt().unsqueeze(2) * torch.randn_like(frames.y)
        told, untold = receiver(y, 0.01 + extra), receiver(y, 0.01 + extra.mean())
        losses = [
            torch.nn.functional.binary_cross_entropy_with_logits(x.llr, frames.bits.float())
            for x in (told, untold)
        ]
        assert losses[0] < 0.6 * losses[1] and error(told, frames) < 1.5 * error(untold, frames)


def test_least_squares_skips_the_pilots_that_a_stream_leaves_empty():
    pilots = torch.zeros(2, 4, 12, dtype=torch.complex64)
    pilots[0, 1, ::2], pilots[1, 1, 1::2] = 1, 1j
    channel = torch.randn(1, 2, 2, 1, 1, dtype=torch.complex64)
    receiver = kn.load_receiver("ls", kn.Grid.from_pilots(pilots, num_rx=2))
    found = receiver((channel * pilots).sum(dim=2), 0.01).channel
    assert_close(found, channel.expand_as(found), 1e-6)


@pytest.mark.parametrize("keys", [{"space_time_code": "multiplex2"}, {"users": ["0:1:11", "12:1:23"]}])
def test_an_nr_slot_refuses_pilots_that_it_cannot_get_right(keys):
    with pytest.raises(kn.InputError, match="one port"):
        kn.Grid(nr={"resource_blocks": 2}, **keys)


@pytest.mark.parametrize("name", ["ep-adaptive", "unrolled", "auto:wide=false"])
@pytest.mark.parametrize("channel", [{"rx_correlation": 0.95}, {"alpha": [0.999, 0.99, 0.9]}])
def test_adaptive_receivers_use_correlated_and_per_tap_priors(name, channel):
    channel = {"model": "gauss-markov", "num_taps": 3, "alpha": 0.995, **channel}
    scenario = kn.Scenario(grid={**SMALL, "num_rx": 4}, channel=channel)
    frames = scenario.simulate(24, 10)
    found, plain = (kn.load_receiver(each, scenario)(frames.y, frames.noise_var) for each in (name, "ep"))
    assert error(found, frames) < 1.4 * error(plain, frames)


def test_arrays_autocast_and_tf32_change_nothing():
    scenario = link()
    frames, receiver = scenario.simulate(2, 20), kn.load_receiver("unrolled", scenario)
    wanted, seen = receiver(frames.y, frames.noise_var), []
    receiver.estimator.register_forward_hook(lambda *_: seen.append(torch.get_float32_matmul_precision()))
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            found = receiver(frames.y.numpy(), frames.noise_var.numpy(), scenario.grid.pilot_grid().numpy())
        assert torch.get_float32_matmul_precision() == "medium" and set(seen) == {"highest"}
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_close(found.llr, wanted.llr, 1e-5)
