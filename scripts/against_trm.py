"""Score the runs of a sweep for the table in docs/results.md: against_trm.py SWEEP OUT.json

Besides accuracy, it measures whether a model keeps its answers, and whether it knows that they are
right. All figures are of test puzzles.
"""

import json
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import torch

import cmm_dist
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.shards.tars import read_split
from cmm_dist.evaluation.dynamics import separation
from cmm_dist.evaluation.runtime import cells_for, unroll, variant
from cmm_dist.model.hardware import tune_cpu
from cmm_dist.model.recursion import Recursion
from cmm_dist.tools.sweep.expand import expand

PUZZLES, BATCH, LONG, NOISE = 512, 32, 256, 0.35


@torch.no_grad()
def ends(recursion: Recursion, puzzles: Puzzles, segments: int) -> np.ndarray:
    """[3, puzzles]: whether each answer is right after `segments`, its residual and its doubt."""
    last = next(islice(unroll(recursion, cells_for(recursion, puzzles.inputs)), segments - 1, None))
    moved = recursion.cycle(last.state, last.x).z_h.float() - last.state.z_h
    right = puzzles.right(last.logits.argmax(-1).numpy().astype(puzzles.inputs.dtype))
    doubt = -recursion.read(last.state.z_h)[1][:, 0]
    return np.stack([right, moved.square().mean((1, 2)).sqrt().numpy(), doubt.numpy()])


def score(run: Path, shards: str) -> dict[str, float]:
    model = cmm_dist.load(run, device="cpu")
    recursion = variant(model.recursion(), compile=True)
    puzzles = Puzzles.join([*read_split(shards, "test", PUZZLES)])
    batches = (puzzles[start : start + BATCH] for start in range(0, PUZZLES, BATCH))
    right, residual, doubt = np.hstack([ends(recursion, b, model.segments) for b in batches])
    solved = puzzles[np.flatnonzero(right)[:BATCH]]
    noisy = cmm_dist.evaluate(
        model, shards, limit=PUZZLES, noise=NOISE, batch_size=BATCH, compile=True
    )
    return {
        "exact": float(right.mean()),
        "noisy": noisy["exact"],
        "lost": 1 - float(ends(recursion, solved, LONG)[0].mean()),
        "residual": separation(residual, right > 0),
        "head": separation(doubt, right > 0),
    }


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    tune_cpu()
    rows = []
    for job in expand(Path(sys.argv[1])).jobs:
        about = {"variant": job.member.variant, "steps": job.config.train.max_steps}
        rows.append(about | {"seed": job.member.seed} | score(job.run.path, job.config.data.path))
        print(rows[-1], flush=True)
    Path(sys.argv[2]).write_text(json.dumps(rows, indent=1) + "\n")
