import subprocess
import sys

import pytest
import torch
from references import assert_close

import kalmannet_ofdm as kn

# Runs each file where the package cannot be imported.
ALONE = """
import sys, torch
sys.modules["kalmannet_ofdm"] = None
calls = torch.load("calls.pt")
for name in sys.argv[1:]:
    module = torch.export.load(name).module() if name.endswith("2") else torch.jit.load(name)
    torch.save([module(*call) for call in calls], name + ".out")
"""


@pytest.mark.parametrize(("form", "suffix"), [("torchscript", "pt"), ("pt2", "pt2")])
def test_exported_files_run_alone_on_any_batch_and_match(cli, tmp_path, form, suffix):
    # Tracing takes seconds for each Kalman step, so pt2 gets a short frame.
    short = {"grid.num_ofdm_symbols": 2, "grid.pilots": {0: 8}} if form == "pt2" else {}
    names = [name + ":iterations=1" * bool(short) for name in ("em", "ep", "unrolled")]
    scenario = kn.Scenario.load("winner", short)
    frames = scenario.simulate(7, torch.linspace(5, 25, 7))
    calls = [
        (frames.y, frames.noise_var),
        (frames.y[:1], frames.noise_var[:1]),
        (frames.y[:4], frames.noise_var[2]),
    ]
    torch.save(calls, tmp_path / "calls.pt")
    files = [f"{index}.{suffix}" for index in range(len(names))]
    for name, file in zip(names, files):
        changes = [f"--set={key}={value}" for key, value in short.items()]
        cli("export", name, "--scenario", "winner", "--format", form, "--out", file, *changes)
    subprocess.run([sys.executable, "-c", ALONE, *files], check=True, cwd=tmp_path)
    for name, file in zip(names, files):
        receiver = kn.load_receiver(name, scenario)
        for call, outputs in zip(calls, torch.load(tmp_path / f"{file}.out"), strict=True):
            for found, wanted in zip(outputs, receiver(*call), strict=True):
                assert_close(found, wanted, 1e-4)
    if form == "pt2":
        module = torch.export.load(files[1]).module()
        assert_right_gradients_and_portable(
            module, kn.load_receiver(names[1], scenario), frames.y[:2].clone()
        )


def assert_right_gradients_and_portable(module, receiver, y):
    def gradient(function):
        return torch.autograd.grad(function(y, noise_var)[1].abs().square().sum(), y)[0]

    y, noise_var = y.requires_grad_(), torch.tensor(0.03)
    for _ in range(3):
        assert_close(gradient(module), gradient(receiver), 1e-3)
    assert all(output.is_meta for output in module.to("meta")(y.detach().to("meta"), noise_var.to("meta")))


@pytest.mark.parametrize(
    ("preset", "changes", "name"),
    [
        *[("winner", {}, name) for name in ("ls", "lmmse", "ep-adaptive", "kalmannet", "cnn")],
        ("alamouti-slow", {"channel.rx_correlation": 0.5, "channel.rician_k_db": 0}, "em-helix:rule=ep"),
        ("multi-access", {"coding.rate": "3/4"}, "ep:turbo=true"),
        ("ofdma-mimo", {"grid.num_ofdm_symbols": 4}, "factor-graph"),
        ("siso", {"grid": {"space_time_code": "multiplex2", "modulation": "64qam", "num_rx": 2}}, "ep"),
    ],
)
def test_every_variant_scripts(tmp_path, preset, changes, name):
    scenario = kn.Scenario.load(preset, changes)
    receiver, frames = kn.load_receiver(name, scenario), scenario.simulate(2, 15)
    module = torch.jit.load(kn.export_receiver(receiver, tmp_path / "receiver.pt"))
    assert_close(module(frames.y, 0.03)[0], receiver(frames.y, 0.03).llr, 1e-4)


@pytest.mark.filterwarnings("ignore:an exported module")
def test_scripted_modules_give_no_gradient_and_say_so(tmp_path):
    one_symbol = kn.Scenario.load("siso", {"grid.num_ofdm_symbols": 1, "grid.pilots": 16})
    receiver = torch.jit.load(kn.export_receiver(kn.load_receiver("ls", one_symbol), tmp_path / "ep.pt"))
    predictor, learned = (
        torch.jit.load(kn.export_predictor(module, tmp_path / "predictor.pt"))
        for module in (kn.prediction.Predictor(one_symbol.build_prior()), kn.load_predictor())
    )
    y = one_symbol.simulate(2, 15).y.requires_grad_()
    with pytest.warns(match="carry no gradient"):
        outputs = [*receiver(y, 0.03)]
    outputs += [*predictor(y[:, 0]), *predictor.step(y[:, 0, 0], predictor.start(2))[0], *learned(y[:, 0])]
    assert not any(output.requires_grad for output in outputs)
    with pytest.raises(torch.jit.Error, match="shape"):
        receiver(y.detach()[..., :5], 0.03)
    assert torch.is_grad_enabled()
