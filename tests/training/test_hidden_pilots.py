"""Fine-tuning on frames without truth."""

import numpy as np
import pytest
import torch

import kalmannet_ofdm as kn
from kalmannet_ofdm._base.random import Random
from kalmannet_ofdm.io.checkpoint import Checkpoint
from kalmannet_ofdm.phy.layout import Layout
from kalmannet_ofdm.training import hidden_pilots
from kalmannet_ofdm.training.batch import Batch

GRID = {"num_tones": 24, "num_ofdm_symbols": 6, "prefix_s": 4.7e-6, "pilots": [8, 0, 8, 0, 8, 0]}
EPA = {"model": "jakes", "profile": "EPA", "doppler_hz": 20}


@pytest.mark.parametrize("code", ["single", "alamouti", "multiplex2"])
def test_each_pilot_is_hidden_once_and_the_true_channel_leaves_the_noise(code):
    scenario = kn.Scenario(grid={**GRID, "space_time_code": code, "pilots": [8, 4], "num_rx": 2}, channel=EPA)
    frames, grid = scenario.simulate(100, 13), scenario.grid
    batch = Batch(frames.y, frames.noise_var, grid.pilot_grid().expand(100, -1, -1, -1), frames.bits, None)
    folds, total = hidden_pilots.draw_folds(Layout(grid), 100, Random(0)), 0
    for fold in range(hidden_pilots.FOLDS):
        shown = hidden_pilots.without(batch, folds == fold)
        assert not (shown.y * shown.hidden.y).any() and not (shown.pilots * shown.hidden.pilots).any()
        assert torch.equal(shown.y + shown.hidden.y, frames.y)
        total = total + hidden_pilots.errors_by_tone(frames.channel, shown.hidden)
    assert (total[1] == grid.pilot_mask().sum(dim=0) * grid.num_slots).all()
    assert total[0].sum() / total[1].sum() == pytest.approx(10**-1.3, rel=0.05)


@pytest.mark.parametrize("frames", [1, 2, 6, 40])
def test_chance_is_seldom_taken_for_a_gain(frames):
    def errors(level, on_data=1.0):
        pilots, count = level * torch.empty(frames, 48).exponential_(), torch.ones(frames, 48)
        return torch.stack([torch.stack([x, count]) for x in (pilots, on_data * count)])

    torch.manual_seed(frames)
    assert np.mean([hidden_pilots.change_at_worst(errors(1), errors(1)) < 0 for _ in range(300)]) < 0.05
    assert (hidden_pilots.change_at_worst(errors(0.01), errors(1)) < 0) == (frames > 1)
    assert hidden_pilots.change_at_worst(errors(0.01, on_data=1.02), errors(1)) > 0


def config_for(tmp_path, scenario, **keys):
    frames = scenario.simulate(120, 12, split="train")
    np.savez(tmp_path / "air.npz", y=frames.y, noise_var=frames.noise_var)
    fixed = {"scenario": scenario, "frames": tmp_path / "air.npz", "labels": "decisions", "batch_size": 8}
    return {**fixed, "options": {"iterations": 2}, "validation": {"every": 10, "baseline": "kalman"}, **keys}


def test_hidden_pilots_teach_a_receiver_whose_prior_is_too_wide(tmp_path):
    link = kn.Scenario(grid=GRID, channel=EPA)
    told = kn.Scenario(grid=GRID)
    config = {**config_for(tmp_path, link, steps=20, learning_rate=1e-2), "scenario": told}
    torch.manual_seed(0)
    before = kn.receivers.UnrolledReceiver(told.grid, told.build_prior(), iterations=2).eval()
    after = kn.load_receiver(kn.train(config, tmp_path / "run"), told)
    rows = kn.benchmark(link, {"before": before, "after": after}, 12, 200, cost=False)["rows"]
    assert rows[1]["nmse_db"] < rows[0]["nmse_db"] - 0.3 and rows[1]["ber"] < rows[0]["ber"]


def test_training_that_does_harm_returns_the_start_even_after_a_restart(tmp_path):
    config = config_for(tmp_path, kn.Scenario(grid=GRID, channel=EPA), init="unrolled", learning_rate=0.3)
    for steps in (2, 4):
        with pytest.warns(match="no step scored better"):
            best = kn.train({**config, "steps": steps}, tmp_path / "run")
    shipped = kn.load_receiver("unrolled", config["scenario"]).state_dict()
    assert all(torch.equal(x, shipped[name]) for name, x in Checkpoint.load(best).weights.items())
    stored = [torch.load(best.with_name(name))["start_errors"] for name in ("best.ckpt", "last.ckpt")]
    assert torch.equal(*stored)


@pytest.mark.parametrize(("pilots", "receiver"), [({0: 6}, "unrolled"), (GRID["pilots"], "cnn")])
def test_a_grid_or_a_receiver_that_can_spare_no_pilots_is_warned_of(tmp_path, pilots, receiver):
    link = kn.Scenario(grid={**GRID, "pilots": pilots}, channel=EPA)
    with pytest.warns(match="own decisions alone"):
        kn.train(config_for(tmp_path, link, steps=1, receiver=receiver, options={}), tmp_path / "run")
