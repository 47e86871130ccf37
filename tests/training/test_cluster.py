import os
import shutil
import signal

import pytest
import torch

import kalmannet_ofdm as kn
from kalmannet_ofdm._base import memory
from kalmannet_ofdm._base.ranks import launch
from kalmannet_ofdm.io.checkpoint import KEY, Checkpoint
from kalmannet_ofdm.training import module as training
from kalmannet_ofdm.training.cluster import placement, torch_switches
from kalmannet_ofdm.training.config import Hardware

CONFIG = {
    "scenario": {
        "base": "siso",
        "grid": {"num_tones": 16, "num_ofdm_symbols": 4, "pilots": 4},
        "channel": {"num_taps": 3},
    },
    "options": {"iterations": 1, "prior_steps": 1},
    "steps": 2,
    "batch_size": 4,
    "validation": {"every": 1, "frames": 2, "snr_db": 10},
}
TASK = {"SLURM_NTASKS": "4", "SLURM_PROCID": "3", "SLURM_LOCALID": "1", "SLURM_JOB_ID": "70042"}


@pytest.fixture
def environment(monkeypatch):
    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if not k.startswith("MASTER_")})
    return os.environ


def during_a_step(monkeypatch, action):
    loss = training.ReceiverModule.loss
    monkeypatch.setattr(training.ReceiverModule, "loss", lambda *given: (action(), loss(*given))[1])


def test_a_task_of_srun_finds_its_place_and_a_batch_script_is_alone(environment):
    environment.update(TASK, ENVIRONMENT="BATCH", SLURM_NODELIST="gpu[07-08],big")
    assert launch() is None
    environment["SLURM_STEP_ID"] = "0"
    assert launch() == (3, 4, 1, "gpu07", 15042)


@pytest.mark.parametrize(("visible", "gpu"), [(1, 0), (2, 1)])
def test_a_task_takes_its_own_gpu_however_many_it_sees(environment, monkeypatch, visible, gpu):
    environment.update(TASK)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    placed = placement(Hardware(accelerator="cuda"))
    assert (placed["devices"], placed["num_nodes"], placed["plugins"][0].global_rank()) == ([gpu], 4, 3)
    with pytest.raises(kn.InputError, match="is 8, and 4 processes"):
        placement(Hardware(devices=4, num_nodes=2))


def test_another_jobs_checkpoint_is_left_alone(environment, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(kn.train(CONFIG, "first").with_name("last.ckpt"), "hpc_ckpt_1.ckpt")
    environment.update(TASK, SLURM_NTASKS="1", SLURM_PROCID="0", SLURM_LOCALID="0")
    kn.train(CONFIG, "second", {"seed": 5})
    assert "Resuming" not in capsys.readouterr().out


def test_a_terminated_run_says_so_in_its_status(monkeypatch, tmp_path):
    during_a_step(monkeypatch, lambda: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        kn.train(CONFIG, tmp_path)


def test_a_folder_has_one_run_at_a_time(monkeypatch, tmp_path):
    def second_run():
        with pytest.raises(kn.InputError, match="another run is training"):
            kn.train(CONFIG, tmp_path, {"seed": 1})

    during_a_step(monkeypatch, second_run)
    best = kn.train(CONFIG, tmp_path)
    assert sorted(file.name for file in tmp_path.glob("*.ckpt")) == ["best.ckpt", "last.ckpt"]
    # The first release refuses keys that it does not know, unless the format tells it to.
    stored, first = (torch.load(file)[KEY] for file in (best, "tests/stored/receiver-1.pt"))
    assert stored["format"] == 1 and stored["grid"].keys() <= first["grid"].keys()
    assert Checkpoint.load(best)._replace(receiver="auto").stored()[KEY]["format"] == 2


def test_a_deterministic_run_gives_the_same_weights_and_puts_the_switch_back(
    environment, monkeypatch, tmp_path
):
    seen = []
    during_a_step(monkeypatch, lambda: seen.append(torch.are_deterministic_algorithms_enabled()))
    usual, strict = (
        Checkpoint.load(kn.train(CONFIG, tmp_path / str(x), {"trainer.deterministic": x})).weights
        for x in (False, True)
    )
    assert not seen[0] and seen[-1] and not torch.are_deterministic_algorithms_enabled()
    torch.testing.assert_close(strict, usual)


@pytest.mark.parametrize(("before", "during"), [("Default", "Cusolver"), ("Magma", "Magma")])
def test_a_run_on_cuda_avoids_magma_unless_the_user_chose_it(monkeypatch, before, during):
    chosen = [getattr(torch._C._LinalgBackend, before)]
    monkeypatch.setattr(torch._C, "_get_linalg_preferred_backend", lambda: chosen[-1])
    monkeypatch.setattr(torch._C, "_set_linalg_preferred_backend", chosen.append)
    with torch_switches(Hardware(accelerator="cuda")):
        assert chosen[-1].name == during
    assert chosen[-1].name == before


def test_a_batch_that_cannot_fit_is_refused_at_once(monkeypatch, tmp_path):
    for place in (memory, training):
        monkeypatch.setattr(place, "memory_of", lambda device: 1e9)
    during_a_step(monkeypatch, pytest.fail)
    with pytest.raises(kn.InputError, match=r"a step on 50000 frames needs .*trainer\.recompute"):
        kn.train(CONFIG, tmp_path, {"batch_size": 50000})


def test_a_full_disk_is_one_line_and_leaves_nothing(cli_error, tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        said = cli_error("simulate", "siso", "--frames", 40, "--out", "frames.pt")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "File too large" in said and not list(tmp_path.iterdir())
