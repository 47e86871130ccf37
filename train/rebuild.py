"""Rebuild shipped checkpoints: `python train/rebuild.py [NAME...] [--recordings FOLDER]`.

Each run goes to runs/NAME and resumes from there. Its best checkpoint is copied to checkpoints/
without the optimiser's state.
"""

import argparse
from pathlib import Path

from recordings import recordings

import kalmannet_ofdm as kn
from kalmannet_ofdm.checkpoint import Checkpoint

ROOT = Path(__file__).parents[1]
CONFIGS = {
    "unrolled-winner": "winner",
    "unrolled-winner-impaired": "winner-impaired",
    "unrolled-measured": "measured",
    "kalmannet-winner": "kalmannet-winner",
    "kalmannet-winner-impaired": "kalmannet-winner-impaired",
    "cnn-winner": "cnn-winner",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CONFIGS), help=", ".join(CONFIGS))
    parser.add_argument("--recordings", help="the folder of csi_robot's .npz files")
    args = parser.parse_args()
    if "unrolled-measured" in args.names and args.recordings is None:
        parser.error("unrolled-measured needs --recordings")
    for name in args.names:
        changes = {"scenario.recordings": recordings(args.recordings)} if name == "unrolled-measured" else {}
        best = kn.train(CONFIGS[name], ROOT / "runs" / name, changes)
        if name == "unrolled-winner":
            best = kn.train("winner-stage2", ROOT / "runs" / f"{name}-stage2", {"init": str(best)})
        Checkpoint.load(best).save(ROOT / "checkpoints" / f"{name}.pt")
