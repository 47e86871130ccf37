"""The published networks: interpolatenet's accuracy, and the others' size and first steps."""

import tempfile

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import kalmannet_ofdm as kn
from eval.common import db, find, publish, run_sections, table
from kalmannet_ofdm.evaluation import tables
from kalmannet_ofdm.evaluation.rivals import count_weights
from kalmannet_ofdm.networks.cgnn import Cgnn
from kalmannet_ofdm.networks.deeprx import DeepRx
from kalmannet_ofdm.networks.interpolatenet import InterpolateNet

PAGE, FRAMES, STEPS = "results/workbench", 1000, 100


def estimation():
    results = kn.benchmark("pilots-only", ["ls", "interpolatenet", "auto", "lmmse"], frames=FRAMES)
    snrs, behind = sorted({row["snr_db"] for row in results["rows"]}), tables.margin("nmse_gain_db", "")[2]
    body = []
    for summary in results["receivers"]:
        rows = [find(results["rows"], summary["receiver"], snr) for snr in snrs]
        figures = [
            db(row["nmse_db"]) + f" ({behind(row).replace('-', '−')})" * bool(row["nmse_gain_db"])
            for row in rows
        ]
        body.append([f"`{summary['receiver']}`", *figures, summary["parameters"], f"{summary['mflop']:.1f}"])
        if summary["receiver"] == "auto":
            body.append(["its `channel_var`", *(db(row["nmse_predicted_db"]) for row in rows), "", ""])
    publish(
        PAGE, "estimation", table(["receiver", *(f"{snr:g} dB" for snr in snrs), "weights", "Mflop"], body)
    )


def sizes():
    grid = kn.Grid(num_rx=4)
    networks = [
        ("`deeprx`, two antennas", DeepRx(grid.replace(num_rx=2)), "about 1.2 M"),
        ("`cgnn`, four antennas, 16-QAM", Cgnn(grid), "142 922"),
        ("the same with `rounds=8`", Cgnn(grid, 8), "437 366"),
        ("`interpolatenet`", InterpolateNet(grid), "about 9 400"),
    ]
    body = [[name, f"{count_weights(module):,}".replace(",", " "), count] for name, module, count in networks]
    publish(PAGE, "sizes", table(["network", "weights", "published"], body))


def first_steps():
    small = {
        "grid": {"num_tones": 12, "num_ofdm_symbols": 4, "num_rx": 2, "modulation": "qpsk", "pilots": {1: 12}}
    }
    small |= {"channel": {"model": "jakes", "profile": "EPA", "doppler_hz": 30}}
    body = []
    for name, code in (("deeprx", "single"), ("cgnn", "multiplex2")):
        link = kn.Scenario(**small | {"grid": small["grid"] | {"space_time_code": code}})
        changes = {
            "scenario": link,
            "steps": STEPS,
            "batch_size": 16,
            "snr_db": [10, 20],
            "learning_rate": 3e-3,
        }
        changes |= {"validation": {"frames": 16}, "trainer": {"accelerator": "cpu", "precision": "32"}}
        with tempfile.TemporaryDirectory() as folder:
            run = kn.train(f"{name}-gpu", f"{folder}/run", changes).parent
            losses = EventAccumulator(str(run / "tensorboard/run")).Reload().Scalars("train/loss")
        body.append([f"`{name}`", *(f"{x.value:.3f}" for x in losses if x.step in (1, STEPS // 2, STEPS))])
    publish(PAGE, "steps", table(["loss at step", 1, STEPS // 2, STEPS], body))


if __name__ == "__main__":
    run_sections(estimation, sizes, first_steps)
