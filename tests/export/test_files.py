import subprocess
import sys

import pytest
import torch
from references import assert_close

import kalmannet_ofdm as kn
from kalmannet_ofdm.phy.detection.observation import Observation
from kalmannet_ofdm.receivers.base import Receiver, Reception
from kalmannet_ofdm.receivers.continuous import ContinuousReceiver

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
    # Tracing takes seconds for each Kalman step.
    short = {"grid.num_ofdm_symbols": 2, "grid.pilots": {0: 8}}
    names = ["ep:iterations=1"] if form == "pt2" else ["em", "unrolled"]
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
        cli("export", name, "--scenario", "winner", "--out", file, *changes)
    subprocess.run([sys.executable, "-c", ALONE, *files], check=True, cwd=tmp_path)
    for name, file in zip(names, files):
        receiver = kn.load_receiver(name, scenario)
        for call, outputs in zip(calls, torch.load(tmp_path / f"{file}.out"), strict=True):
            for found, wanted in zip(outputs, receiver(*call), strict=True):
                assert_close(found, wanted, 1e-4)
    if form == "pt2":
        module = torch.export.load(files[0]).module()
        assert_right_gradients_and_portable(
            module, kn.load_receiver(names[0], scenario), frames.y[:2].clone()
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


SHORT = kn.Scenario.load("siso", {"grid.num_ofdm_symbols": 1, "grid.pilots": 16})


def test_torchscript_freezes_as_loaded_and_survives_the_optimiser(tmp_path):
    receiver, y = kn.load_receiver("ep:iterations=0", SHORT), SHORT.simulate(2, 15).y
    with torch.jit.optimized_execution(True):
        module = torch.jit.freeze(torch.jit.load(kn.export_receiver(receiver, tmp_path / "rx.pt")))
        for _ in range(3):
            assert_close(module(y, 0.03)[0], receiver(y, 0.03).llr, 1e-4)


@pytest.mark.parametrize("hold", [lambda receiver: receiver, ContinuousReceiver])
def test_a_loaded_file_is_never_inlined_even_if_it_was_saved_again(tmp_path, hold):
    receiver, y = kn.load_receiver("em:iterations=1", SHORT), SHORT.simulate(3, 15).y
    path = kn.export_receiver(hold(receiver), tmp_path / "rx.pt")
    with torch.jit.optimized_execution(True):
        torch.jit.load(path).save(path)
        module = torch.jit.load(path)
        for frames in (y[:2], y[:2], y, y[:1]):
            assert_close(module(frames, 0.03)[0], receiver(frames, 0.03).llr, 1e-4)
        (plan,) = module.get_debug_state().execution_plans.values()
    assert plan.graph.findNode("prim::CallMethod") is not None
    assert not torch.jit.load(path, map_location="meta").training


class Demanding(Receiver):
    def receive(self, seen: Observation, every_stage: bool) -> list[Reception]:
        assert seen.y.shape[0] > 1, "needs several frames"
        return [Reception(seen.y.real, seen.y, seen.y.imag)]


def test_a_file_loads_even_if_its_receiver_refuses_the_frame_of_the_warm_start(tmp_path):
    receiver, y = Demanding(SHORT.grid, torch.float32), SHORT.simulate(2, 15).y
    module = torch.jit.load(kn.export_receiver(receiver, tmp_path / "rx.pt"))
    assert_close(module(y, 0.03)[0], receiver(y, 0.03).llr, 1e-6)


def test_pt2_takes_pilots_and_does_without_the_noise(tmp_path):
    receiver, frames = kn.load_receiver("auto:iterations=0", SHORT), SHORT.simulate(2, 15)
    path = kn.export_receiver(receiver, tmp_path / "rx.pt2", inputs=["y", "pilots"])
    module, own = torch.export.load(path).module(), SHORT.grid.pilot_grid().to(torch.complex64)
    for pilots in (1j * own, own):
        for found, wanted in zip(module(frames.y, pilots), receiver(frames.y, None, pilots), strict=True):
            assert_close(found, wanted, 1e-3)


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("rx.onnx", {"format": "torchscript"}, "would not be ONNX"),
        ("rx.pt2", {"inputs": ["y", "pilots"]}, "needs noise_var"),
        ("rx.pt2", {"inputs": ["noise_var", "y"]}, "in that order"),
        ("rx.pt", {"inputs": ["y"]}, "only pt2"),
    ],
)
def test_what_does_not_go_together_is_refused(tmp_path, file, options, message):
    with pytest.raises(kn.InputError, match=message):
        kn.export_receiver(kn.load_receiver("ls", SHORT), tmp_path / file, **options)


def test_export_never_replaces_its_checkpoint(cli, capsys, tmp_path):
    kn.save_receiver(kn.load_receiver("unrolled", SHORT), tmp_path / "mine.pt")
    before = (tmp_path / "mine.pt").read_bytes()
    with pytest.raises(SystemExit, match="2"):
        cli("export", "mine.pt:iterations=1", "--out", "./mine.pt")
    assert "would replace" in capsys.readouterr().err and (tmp_path / "mine.pt").read_bytes() == before


@pytest.mark.parametrize("way", [["--continuous"], ["--lag", 0], ["--lag", 1]])
def test_an_export_with_a_state_is_tried_too(cli, way):
    assert "differs from" in cli("export", "kalman", "--scenario", "siso", *way, "--out", "rx.pt")


def test_a_decoder_that_fails_on_the_made_up_frames_passes_its_trial(cli):
    pytest.importorskip("sionna")
    link = ["--scenario", "nr-uplink", "--set", "grid.pusch.resource_blocks=4"]
    assert "differs from the receiver by 0e+00" in cli(
        "export", "ep:turbo=true", *link, "--blocks", "--out", "r.pt"
    )
