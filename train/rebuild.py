"""Rebuild shipped checkpoints: `python train/rebuild.py [NAME...] [--recordings FOLDER]`.

Each run goes to runs/NAME and resumes from there. Its best checkpoint is copied to checkpoints/
without the optimiser's state.
"""

import argparse
from pathlib import Path

import torch
from random_grids import LATER_STAGES, variations
from recordings import augmented, recordings

import kalmannet_ofdm as kn
from kalmannet_ofdm.io.checkpoint import Checkpoint, PredictorCheckpoint

ROOT = Path(__file__).parents[1]
CONFIGS = {
    "unrolled-winner": "winner",
    "unrolled-winner-impaired": "winner-impaired",
    "unrolled-measured": "measured",
    "kalmannet-winner": "kalmannet-winner",
    "kalmannet-winner-impaired": "kalmannet-winner-impaired",
    "cnn-winner": "cnn-winner",
    "interpolatenet": "interpolatenet",
    "auto": "auto",
    "predictor": "predictor",
}


@torch.no_grad()
def centre_variance(path):
    """Scale `channel_var` to be right on the median validation link. Hard links leave it too cautious."""
    gaps = []
    for index, keys in enumerate(variations(700, 45, alamouti_share=0.3)):
        scenario = kn.Scenario(**{key: keys[key] for key in ("grid", "channel", "prior")})
        frames = scenario.simulate(8, (10, 15, 20, 25)[index % 4], split="validation")
        _, channel, variance = kn.load_receiver(path, scenario, radios=False)(frames.y)
        gaps.append(((channel - frames.channel).abs().square().mean() / variance.mean()).log2())
    saved = Checkpoint.load(path)
    # The factor is 2 to the power of twice the network's output.
    saved.weights["networks.variance.head.bias"] += torch.stack(gaps).median() / 2
    saved.save(path)


def rebuild(name, folder):
    run, changes = ROOT / "runs" / name, {}
    if name == "predictor":
        changes = {"recordings": recordings(folder)}
    elif name == "auto":
        start = Checkpoint.load(ROOT / "checkpoints" / "unrolled-winner.pt")._replace(receiver="auto")
        run.parent.mkdir(exist_ok=True)
        start.save(f"{run}-start.pt")
        changes = {"init": f"{run}-start.pt", "variations": variations()}
    elif name == "unrolled-measured":
        copies = augmented(recordings(folder)["train"], ROOT / "runs" / "augmented")
        variation = {"recordings.train": copies, "prior.keep_file": True}
        changes = {"scenario.recordings": recordings(folder), "variations": [variation]}
    best = kn.train(CONFIGS[name], run, changes)
    if name == "auto":
        # Validation sees one grid of the many, so the end of the schedule is the better choice.
        changes = {
            "init": str(run / "last.ckpt"),
            "variations": variations(100, 81, alamouti_share=0.5, co_located=True),
        }
        best = kn.train("auto-stage2", f"{run}-stage2", changes).with_name("last.ckpt")
        for stage, (draw, indices) in LATER_STAGES.items():
            changes = {"init": str(best), "variations": list(map(draw, indices))}
            last = kn.train(f"auto-stage{stage}", f"{run}-stage{stage}", changes).with_name("last.ckpt")
            # A stage's options are its own, so only the weights go on.
            before, after, best = Checkpoint.load(best), Checkpoint.load(last), last.with_name("weights.pt")
            after._replace(options={}).save(best)
        # On validation links, the mean of the last two stages keeps what each is better at.
        mean = {name: (weight + before.weights[name]) / 2 for name, weight in after.weights.items()}
        after._replace(options={}, weights=mean).save(best)
        centre_variance(best)
    if name in ("unrolled-winner", "interpolatenet"):
        best = kn.train(f"{CONFIGS[name]}-stage2", f"{run}-stage2", {"init": str(best)})
    kind = PredictorCheckpoint if name == "predictor" else Checkpoint
    kind.load(best).save(ROOT / "checkpoints" / f"{name}.pt")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CONFIGS), help=", ".join(CONFIGS))
    parser.add_argument("--recordings", help="the folder of csi_robot's .npz files")
    args = parser.parse_args()
    if {"unrolled-measured", "predictor"} & set(args.names) and args.recordings is None:
        parser.error("unrolled-measured and predictor need --recordings")
    for name in args.names:
        rebuild(name, args.recordings)
