import os
import shutil

import pytest
import torch
from references import assert_close
from torch._inductor import config

import kalmannet_ofdm as kn
from kalmannet_ofdm.export import compiled
from kalmannet_ofdm.export.in_torch import InTorch
from kalmannet_ofdm.export.real_pairs import real_program
from kalmannet_ofdm.export.rolling import Loop
from kalmannet_ofdm.export.trial import load_export

GRID = kn.Grid(num_tones=12, num_ofdm_symbols=6, modulation="qpsk", pilots={0: 4, 5: 4})
LINK = kn.Scenario(grid=GRID, channel={"model": "jakes", "profile": "EPA", "doppler_hz": 70})


@pytest.mark.skipif(not shutil.which(os.environ.get("CXX", "g++")), reason="needs a C++ compiler")
def test_a_kalman_receiver_compiles_with_its_loops_and_matches_on_any_batch(tmp_path, monkeypatch):
    receiver, frames = kn.load_receiver("em:iterations=0", LINK), LINK.simulate(4, torch.linspace(8, 25, 4))
    assert any(isinstance(step, Loop) for step in InTorch(real_program(receiver, has_solver=True)).steps)
    monkeypatch.setattr(compiled, "_SECONDS_PER_OPERATOR", 1)
    with pytest.warns(match=r"takes about \d+ minutes"):
        exported = load_export(kn.export_receiver(receiver, tmp_path / "rx.pt2", "aoti"), "aoti")
    turns = torch.tensor([1, 1j, -1, -1j])[:, None, None, None]
    whole = frames.y * turns, frames.noise_var, turns * GRID.pilot_grid().to(torch.complex64)
    for call in (whole, [x[1:2] for x in whole]):
        for found, wanted in zip(exported(*call), receiver(*call), strict=True):
            assert_close(found, wanted.detach(), 1e-3)
    with pytest.raises(kn.InputError, match="machine code"):
        kn.benchmark(LINK, [tmp_path / "rx.pt2"], 10, 4)


def test_a_missing_compiler_is_named_before_any_work(tmp_path):
    with (
        config.patch({"cpp.cxx": ("no-such-compiler",)}),
        pytest.raises(kn.InputError, match="aoti needs a C"),
    ):
        kn.export_receiver(kn.load_receiver("ls", LINK), tmp_path / "rx.pt2", "aoti")
