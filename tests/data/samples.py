"""Generated puzzles, as text and as folders."""

import contextlib
import functools
from unittest import mock

import numpy as np

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.readers.sources import open_puzzles
from cmm_dist.tasks import get_task
from cmm_dist.utils.log import log

SYMBOLS = {"sudoku": "!.123456789", "maze": "!# SGo"}


@functools.cache
def sample(name="sudoku", size=9, count=3, seed=0):
    task = get_task(name, size)
    return Puzzles(task, *task.generate(count, np.random.default_rng(seed)))


def texts(puzzles):
    """The questions and the answers, a string each."""
    symbols = SYMBOLS[puzzles.task.name]
    return tuple(
        ["".join(symbols[token] for token in board) for board in boards.tolist()]
        for boards in (puzzles.inputs, puzzles.labels)
    )


def official_csv(puzzles):
    rows = [f"made,{q},{a},{i}\n" for i, (q, a) in enumerate(zip(*texts(puzzles), strict=True))]
    return "source,question,answer,rating\n" + "".join(rows)


def save_arrays(folder, puzzles, group=1):
    folder.mkdir(parents=True)
    np.save(folder / "all__inputs.npy", puzzles.inputs.astype(np.int64))
    np.save(folder / "all__labels.npy", puzzles.labels.astype(np.int64))
    np.save(folder / "all__puzzle_indices.npy", np.arange(len(puzzles) + 1))
    np.save(folder / "all__group_indices.npy", np.arange(0, len(puzzles) + 1, group))


def read(path, labelled=False, **options):
    return Puzzles.join(list(open_puzzles(path, labelled=labelled, **options)))


def boards(array):
    return [row.tobytes() for row in array]


@contextlib.contextmanager
def warnings_logged():
    """`caplog` sees nothing once a command has set up the log."""
    lines = []
    with mock.patch.object(log, "warning", lines.append):
        yield lines
