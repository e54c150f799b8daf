"""Tasks in ARC's format, each with a rule of its own, and a small model to learn them."""

import json

import numpy as np

from tests.ranks import Job

SMALL = [
    *("model.hidden_size=32", "model.heads=2", "model.layers=1", "model.prefix_len=2"),
    *("model.h_cycles=1", "model.l_cycles=1", "act.max_segments=2", "eval.segments=2"),
    *("train.batch_size=12", "train.micro_batch_size=null", "train.max_steps=6"),
    *("optim.name=adamw", "optim.lr=1e-3", "optim.warmup_steps=2", "run.log_every=1"),
    *("engine.precision=fp32", "engine.compile=false"),
]


def painting(number, pairs=6):
    """Paint the shape in one colour and the ground in another, and perhaps swap the two."""
    rng = np.random.default_rng(number)
    colours = rng.choice(np.arange(1, 10), 2, replace=False)

    def pair():
        shape = rng.integers(0, 2, rng.integers(3, 5, 2))
        question = shape * rng.integers(1, 10, shape.shape)
        return {"input": question.tolist(), "output": colours[shape].tolist()}

    return {
        "train": [pair() for _ in range(pairs)],
        "test": [pair() for _ in range(1 + number % 2)],
    }


def write_tasks(folder, tasks):
    folder.mkdir(parents=True)
    for name, task in tasks.items():
        (folder / f"{name}.json").write_text(json.dumps(task))
    return folder


def write_paintings(folder, numbers):
    return write_tasks(folder, {f"task{number}": painting(number) for number in numbers})


def start(shards, folder, *overrides, ranks=1, preset="trm_arc", **options):
    settings = [f"data.path={shards}", f"run.dir={folder}", *SMALL, *overrides]
    return Job(["train", "--config", preset, *settings], ranks, **options)


def train(shards, folder, *overrides, **options):
    result = start(shards, folder, *overrides, **options).finish()
    assert result.status == 0, result.output
    return result
