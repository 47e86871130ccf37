"""Files that describe their own grid, from raw samples to a fine-tuned receiver."""

import json
import warnings

import numpy as np
import pytest
import scipy.io
import torch
from on_air import on_air

import kalmannet_ofdm as kn
from kalmannet_ofdm.evaluation.frame_files import open_frames
from kalmannet_ofdm.io.layout import Layout
from kalmannet_ofdm.io.own_grid import read_grid
from kalmannet_ofdm.training.config import load_config
from kalmannet_ofdm.training.data import _where_known

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRID = kn.Grid(num_tones=36, num_ofdm_symbols=7, prefix_s=4.69e-6, num_rx=2, pilots={0: 9, 3: "2:4:34", 6: 9})
MATLAB = ["--matlab", "--var", "y=rxGrid", "--var", "pilots=refGrid", "--modulation", "16qam"]


def arrays_of(grid=GRID, count=12, snr_db=25):
    scenario = kn.Scenario(grid=grid, channel={"model": "jakes", "profile": "EVA", "doppler_hz": 200})
    frames = scenario.simulate(count, snr_db)
    return {
        "y": 3e-4 * frames.y.numpy(),
        "pilots": grid.pilot_grid().numpy(),
        "bits_per_cell": grid.cell_bits().movedim(2, 0).squeeze(0).numpy(),
        "subcarrier_spacing_hz": grid.subcarrier_spacing_hz,
        "prefix_s": grid.prefix_s,
        "bits": frames.bits.numpy(),
        "symbols": kn.phy.Transmitter(grid)(frames.bits).numpy(),
    }


def figure(printed, name):
    return float(printed.split(f"{name} ")[1].split()[0].rstrip(","))


def save_matlab(name, count=12):
    """As the toolboxes lay it out, with pilots that change from frame to frame."""
    arrays = arrays_of(count=count)
    turns = 1j ** np.random.default_rng(0).integers(4, size=(count, 1, 7, 36))
    turns = np.where(arrays["pilots"] != 0, turns, 1)
    content = {"rxGrid": (arrays["y"] * turns).T, "refGrid": (arrays["pilots"] * turns)[:, 0].T}
    scipy.io.savemat(
        name, {**content, "bits": arrays["bits"].T, "prefix_s": 4.69e-6, "subcarrier_spacing_hz": 15e3}
    )


def test_a_mat_file_gives_llrs_in_one_command(cli):
    save_matlab("rx.mat")
    printed = cli("receive", "rx.mat", *MATLAB, "--out", "out.mat", "--equalised")
    assert printed.startswith("Receiver auto")
    assert "from the file, for each frame" in printed and figure(printed, "BER") < 2e-3
    assert figure(printed, "SNR") == pytest.approx(25, abs=2)
    assert figure(printed, "gain") == pytest.approx(3e-4, rel=0.25)
    assert 200 < figure(printed, "delay spread") < 600 and 80 < figure(printed, "Doppler") < 220
    result = scipy.io.loadmat("out.mat")
    assert result["llr"].shape == (GRID.num_bits, 12) and result["equalised"].shape == (36, 7, 1, 12)


def test_cells_that_are_not_ours_give_no_evidence_and_no_llrs(cli, tmp_path):
    bits = np.full((7, 36), 4)
    bits[1, :20], bits[2] = 0, 2
    arrays = arrays_of(GRID.replace(bits_per_cell=bits))
    arrays["y"][:, :, 1, :20] = 1.0
    levels = arrays.pop("symbols")[:, 0] * np.sqrt(np.where(bits == 4, 10, 2))
    np.savez(
        "own.npz", **arrays, levels=np.stack([levels.real, levels.imag], axis=-1).round().astype(np.int8)
    )
    printed = cli("receive", "own.npz", "--receiver", "em", "--plot", "own.png")
    assert figure(printed, "BER") <= figure(printed, "SER") < 0.01
    assert np.load("result.npz")["llr"].shape == arrays["bits"].shape and (tmp_path / "own.png").exists()


@pytest.mark.parametrize(
    ("y", "pilots", "layout", "wanted"),
    [
        ((5, 2, 7, 36), (7, 36), {}, (2, 1, 1)),
        ((5, 7, 36), (5, 7, 36), {}, (1, 1, 5)),
        ((7, 36), (7, 36), {}, (1, 1, 1)),
        ((5, 2, 7, 36), (2, 7, 36), {}, (2, 2, 1)),
        ((5, 2, 7, 36), (5, 2, 7, 36), {}, (2, 2, 5)),
        ((36, 7, 2), (36, 7), {"matlab": True}, (2, 1, 1)),
        ((36, 7, 2, 5), (36, 7, 5), {"matlab": True}, (2, 1, 5)),
        ((36, 7, 2, 5), (36, 7, 2), {"matlab": True}, (2, 2, 1)),
        ((36, 5, 7), (36, 7), {"axes": {"y": "tone,frame,symbol", "pilots": "tone,symbol"}}, (1, 1, 1)),
    ],
)
def test_antennas_streams_and_frames_are_told_apart(tmp_path, y, pilots, layout, wanted):
    values = np.zeros(pilots, complex)
    np.moveaxis(values, pilots.index(36), 0)[::4] = 1
    np.savez(tmp_path / "own.npz", y=np.ones(y, complex), pilots=values)
    own = read_grid(tmp_path / "own.npz", Layout(**layout))
    assert (own.grid.num_ofdm_symbols, own.grid.num_tones) == (7, 36)
    assert (own.grid.num_rx, own.grid.num_tx, len(own.pilots)) == wanted


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"bits_per_cell": None}, "--modulation or bits_per_cell"),
        ({"bits_per_cell": np.full((7, 36), 3)}, "a cell has 0, 1, 2, 4"),
        ({"bits_per_cell": np.full((36, 7), 4)}, "bits_per_cell has shape"),
        ({"pilots": np.zeros((7, 36))}, "not all 0"),
        ({"pilots": np.ones((7, 36))}, "must be 0 on the data"),
        ({"pilots": np.random.default_rng(0).integers(2, size=(12, 7, 36))}, "not their places"),
        ({"pilots": np.eye(36, 7)}, "--matlab"),
        ({"prefix_s": 144}, "in seconds"),
        ({"subcarrier_spacing_hz": [1, 2]}, "one real number"),
        ({"y": None}, "--var y=NAME"),
    ],
)
def test_a_faulty_description_gets_one_line(cli_error, changes, cause):
    np.savez("own.npz", **{k: v for k, v in {**arrays_of(), **changes}.items() if v is not None})
    assert cause in cli_error("receive", "own.npz")


@pytest.mark.parametrize(
    ("count", "beside"), [(3, "bits"), (3, "noise_var"), (12, "pilots"), (300, "prefix_s")]
)
def test_frames_that_matlab_order_takes_for_antennas_get_the_option_that_helps(cli_error, count, beside):
    grid = GRID.replace(num_rx=1)
    arrays = arrays_of(grid, count)
    more = {**arrays, "noise_var": np.full(count, 1e-10), "pilots": arrays["pilots"].repeat(count, axis=0)}
    content = {"y": arrays["y"][:, 0].T, "pilots": arrays["pilots"].T, beside: np.transpose(more[beside])}
    scipy.io.savemat("rx.mat", content)
    assert "--axes y=tone,symbol,frame" in cli_error("receive", "rx.mat", "--matlab", "--modulation", "16qam")
    layout = Layout(matlab=True, axes={"y": "tone,symbol,frame"})
    opened = open_frames("rx.mat", layout, overrides={"grid.modulation": "16qam"})
    assert opened.frames.y.shape == (count, 1, 7, 36)


def test_antennas_that_are_taken_for_frames_get_the_option_that_helps(cli_error):
    arrays = arrays_of(count=1)
    np.savez("own.npz", **{**arrays, "y": arrays["y"][0]})
    assert "--axes y=rx,symbol,tone" in cli_error("receive", "own.npz")


def test_pilots_that_are_not_the_files_are_warned_of(cli):
    np.savez("own.npz", **{**arrays_of(), "pilots": GRID.replace(pilot_seed=1).pilot_grid().numpy()})
    with pytest.raises(UserWarning, match="pilots do not fit"):
        cli("receive", "own.npz", "--receiver", "ep")


def test_a_checkpoint_brings_its_grid_and_copes_with_a_gain_for_each_frame(cli):
    scenario = kn.Scenario(grid=GRID, channel={"model": "jakes", "profile": "EVA"})
    shipped = kn.receivers.loading.checkpoint_of("unrolled", scenario)
    torch.save(shipped._replace(grid=GRID, prior=scenario.build_prior()).stored(), "mine.pt")
    frames = scenario.simulate(24, 15)
    errors = []
    for gain in (torch.ones(24), 10 ** torch.linspace(-2, 2, 24)):
        np.savez("gains.npz", y=frames.y * gain[:, None, None, None], bits=frames.bits)
        printed = cli("receive", "gains.npz", "--receiver", "mine.pt")
        errors.append(figure(printed, "BER"))
    assert "from the checkpoint" in printed and errors[1] < 1.1 * errors[0] < 0.02


@pytest.mark.parametrize("out", ["frames.npz", "frames.mat"])
def test_synchronise_writes_what_receive_reads(cli, cli_error, out):
    grid = GRID.replace(num_rx=1, modulation="qpsk")
    air = on_air(grid, 30, 1e6, offset=-4.3, ppm=120, mirrored=True, rays=[(0, 1), (0.4, 0.5)])
    air.samples[0].astype(np.complex64).tofile("air.cf32")
    np.savez("grid.npz", pilots=grid.pilot_grid(), subcarrier_spacing_hz=15e3, prefix_s=4.69e-6)
    arguments = ["synchronise", "air.cf32", "--grid", "grid.npz", "--modulation", "qpsk", "--out", out]
    assert "--sample-rate" in cli_error(*arguments)
    printed = cli(*arguments, "--sample-rate", 1e6)
    assert "mirrored" in printed and figure(printed, "carrier") == pytest.approx(4.3 * 15e3, abs=50)
    cli("receive", out, "--receiver", "em", "--equalised")
    data = grid.data_mask().numpy()
    assert np.abs(np.load("result.npz")["equalised"] - air.sent)[..., data].mean() < 0.1


def test_benchmark_ranks_receivers_without_truth(cli, tmp_path):
    arrays = arrays_of(count=24, snr_db=15)
    np.savez("=truth.npz", **arrays)
    np.savez("blind.npz", **{name: x for name, x in arrays.items() if name not in ("bits", "symbols")})
    rows = {}
    for name in ("blind", "=truth"):
        cli("benchmark", f"{name}.npz", "--receivers", "ls,em", "--out", name)
        rows[name] = json.loads((tmp_path / name / "results.json").read_text())["rows"]
    ls, em = rows["=truth"]
    assert [row["hidden_db"] for row in rows["blind"]] == [ls["hidden_db"], em["hidden_db"]]
    # No estimate that has not seen the hidden pilots can get below their noise.
    assert -16.5 < em["hidden_db"] < -13.5 and ls["hidden_gap_db"] > ls["hidden_gap_error_db"] > 0
    assert em["ber_low"] < em["ber"] < em["ser"] < ls["ser"] and "ber" not in rows["blind"][0]
    assert rows["blind"][1]["evm_db"] <= em["evm_db"] == pytest.approx(-16.5, abs=2)
    assert "'=truth.npz" in (tmp_path / "=truth/results.csv").read_text()


def test_a_prior_fitted_to_received_frames_beats_the_wide_one(cli):
    arrays = arrays_of(count=60, snr_db=15)
    np.savez("own.npz", **{name: x for name, x in arrays.items() if name not in ("bits", "symbols")})
    cli("fit", "own.npz", "--out", "prior.npz")
    scenario = kn.Scenario(grid=GRID, channel={"model": "jakes", "profile": "EVA", "doppler_hz": 200})
    priors = {"true": scenario, "wide": GRID, "fitted": kn.Scenario(grid=GRID, prior={"file": "prior.npz"})}
    receivers = {name: kn.load_receiver("kalman", prior) for name, prior in priors.items()}
    true, wide, fitted = (
        row["nmse_db"] for row in kn.benchmark(scenario, receivers, 15, 100, seed=1)["rows"]
    )
    assert fitted < true + 0.5 < wide - 0.5


def test_a_file_without_truth_is_trained_on_without_it(tmp_path):
    np.savez(tmp_path / "own.npz", **{k: x for k, x in arrays_of().items() if k not in ("bits", "symbols")})
    assert load_config(tmp_path / "own.npz").labels == "decisions"


def test_known_symbols_teach_as_their_bits_would():
    grid = GRID.replace(space_time_code="multiplex2", modulation=["qpsk", "64qam"])
    bits = torch.randint(2, (3, grid.num_bits))
    symbols = kn.phy.Transmitter(grid)(bits)
    symbols[:, :, 4:] = 0
    target = _where_known(symbols, grid, torch.zeros(bits.shape))
    known = int(grid.cell_bits()[:4].sum())
    assert torch.equal(target[:, :known].sign(), 2.0 * bits[:, :known] - 1) and not target[:, known:].any()


def test_a_mat_file_gives_a_fine_tuned_exported_receiver(cli):
    save_matlab("rx.mat")
    warnings.filterwarnings("ignore", "no step scored better")
    cli("train", "rx.mat", *MATLAB, "steps=2", "batch_size=2", "--out", "mine")
    cli("export", "mine/best.ckpt", "--out", "mine.pt")
    assert figure(cli("receive", "rx.mat", *MATLAB, "--receiver", "mine/best.ckpt"), "BER") < 2e-3
    stored = scipy.io.loadmat("rx.mat")
    y, pilots = torch.tensor(stored["rxGrid"].T), torch.tensor(stored["refGrid"].T[:, None])
    llr = torch.jit.load("mine.pt")(y, None, pilots)[0]
    assert ((llr > 0).numpy() != (np.load("result.npz")["llr"].T > 0)).mean() < 1e-3
    with pytest.raises(UserWarning, match="trained or validated on rx"):
        cli("benchmark", "rx.mat", *MATLAB, "--receivers", "mine/best.ckpt")


@torch.no_grad()
def test_continuous_frames_keep_their_scale_from_one_to_the_next(cli):
    long = GRID.replace(
        num_ofdm_symbols=21, num_rx=1, pilots=[9, 0, 0, GRID.pilots[3], 0, 0, 9], pilot_symbols=[1]
    )
    short = long.replace(num_ofdm_symbols=7)
    y = (
        kn.Scenario(grid=long, channel={"model": "jakes", "profile": "EPA", "doppler_hz": 300})
        .simulate(1, 15)
        .y
    )
    y = torch.cat(y.split(7, dim=2))
    np.savez("own.npz", y=y, pilots=short.pilot_grid(), prefix_s=short.prefix_s)
    cli("receive", "own.npz", "--modulation", "16qam", "--continuous")
    receiver, state = kn.receivers.ContinuousReceiver(kn.load_receiver("auto", short)), None
    for frame in y.split(1):
        last, state = receiver(frame, None, state)
    assert np.abs(np.load("result.npz")["channel"][-1:] - last.channel.numpy()).max() < 1e-3
