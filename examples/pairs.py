"""Pairs from arrays: a model learns to mirror grids. It reaches 90% in 400 steps.

Run it with `python pairs.py`. Stop it with Ctrl-C, and it goes on from there the next time.
"""

import numpy as np

import cmm_dist


def mirrored(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    grids = np.random.default_rng(seed).integers(0, 10, (count, 3, 5))
    return grids, grids[:, :, ::-1]


if __name__ == "__main__":
    shards = cmm_dist.build_shards("data/mirror", train=mirrored(4000, 0), test=mirrored(200, 1))
    settings = {"data.path": shards, "run.dir": "runs/mirror", "train.max_steps": 400}
    run = cmm_dist.train("demo", settings, ranks=2)

    print(f"exact on new grids: {cmm_dist.evaluate(run, shards)['exact']:.1%}")
    (solution,) = run.model.solve([[[1, 2, 3, 4, 5], [6, 7, 8, 9, 0], [0, 0, 0, 7, 7]]])
    print(solution.answer)
