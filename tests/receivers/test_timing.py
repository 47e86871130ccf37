import pytest
import torch
from references import assert_close, bit_error_rate

import kalmannet_ofdm as kn

SHORT = {"grid": {"num_tones": 48, "num_ofdm_symbols": 6, "pilots": {1: 8, 4: 8}}}
TAPS = {"channel": {"model": "gauss-markov", "num_taps": 3, "alpha": 0.999}, "prior.reflection": None}
SAMPLE_S = 1 / (48 * 39062.5)


def scenario(reach=12, **changes):
    return kn.Scenario.load("winner", {**SHORT, **TAPS, "timing_search_s": reach * SAMPLE_S, **changes})


def late(x):
    """Ten frames, each delayed by some samples. Eight pilots on 48 tones repeat every 8."""
    samples = torch.tensor([-8.0, 8, 0, 3, -11]).repeat(2).view(-1, *[1] * (x.dim() - 1))
    return x * torch.exp(-2j * torch.pi * samples * (torch.arange(48) - 24) / 48)


@pytest.mark.parametrize("name", ["lmmse", "em", "ep", "genie"])
@pytest.mark.parametrize("code", ["single", "alamouti"])
@torch.no_grad()
def test_a_delay_that_the_pilots_alias_is_found(name, code):
    grid = {"grid.space_time_code": code, "grid.pilots": 8, "grid.modulation": "qpsk"}
    plain, searching = scenario(0, **grid), scenario(**grid)
    frames = plain.simulate(10, 22)
    y = late(frames.y)
    truth = {"truth": frames.truth} if name == "genie" else {}
    on_time = kn.load_receiver(name, plain)(frames.y, frames.noise_var, **truth)
    lost = kn.load_receiver(name, plain)(y, frames.noise_var, **truth)
    found = kn.load_receiver(name, searching)(y, frames.noise_var, **truth)
    assert bit_error_rate(lost.llr, frames.bits) > 0.2
    assert_close(found.llr, on_time.llr, 2e-2)
    assert_close(found.channel, late(on_time.channel), 2e-2)


def test_the_search_keeps_gradients_exports_and_follows_the_device(tmp_path):
    receiver, frames = kn.load_receiver("ep:iterations=1", scenario()), scenario().simulate(10, 20)
    y = late(frames.y)
    module = torch.jit.load(kn.export_receiver(receiver, tmp_path / "receiver.pt"))
    assert_close(module(y, 0.01)[1], receiver(y, 0.01).channel, 1e-4)
    sample = y[:1].to(torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(lambda y: receiver.double()(y, 0.01).channel, sample, fast_mode=True)
    assert receiver.to("meta")(y.to("meta"), 0.01).llr.is_meta


def test_a_checkpoint_remembers_its_search(tmp_path):
    settings = {"base": "winner", **SHORT, **TAPS, "timing_search_s": 12 * SAMPLE_S}
    changes = {"steps": 1, "batch_size": 2, "variations": [], "validation.frames": 2}
    best = kn.train("winner", tmp_path, {**changes, "scenario": settings})
    frames = scenario().simulate(10, 25)
    assert bit_error_rate(kn.load_receiver(best)(late(frames.y), frames.noise_var).llr, frames.bits) < 0.02


def test_too_wide_a_search_is_refused():
    with pytest.raises(kn.InputError, match="timing_search_s must be 0 to"):
        kn.load_receiver("ep", scenario(1000))
