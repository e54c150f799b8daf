"""The `.npy` folders that the HRM and TRM builders write."""

import tokenize
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cmm_dist.data.puzzles import Puzzles, block_rows
from cmm_dist.data.readers.notation import Notation
from cmm_dist.data.readers.reader import Block
from cmm_dist.data.rows import to_rows
from cmm_dist.errors import UserError
from cmm_dist.log import log
from cmm_dist.tasks import Task, kinds_to_try

INPUTS, LABELS = "all__inputs.npy", "all__labels.npy"
GROUPS, PUZZLES = "all__group_indices.npy", "all__puzzle_indices.npy"


def is_array_folder(folder: Path) -> bool:
    return (folder / INPUTS).is_file()


def read_arrays(
    folder: Path, originals: bool, task: Task | str | None = None
) -> tuple[Task, Iterator[Block]]:
    """With `originals`, leave out the variants that those builders put behind each puzzle."""
    shape = _open(folder / INPUTS, 2).shape
    labelled = (folder / LABELS).exists()
    if labelled and _open(folder / LABELS, 2).shape != shape:
        raise UserError(f"{INPUTS} and {LABELS} in {folder} differ in shape; build them again")
    task = _task_of(_tokens(folder / INPUTS, slice(64)), folder, task)
    firsts = _first_of_each_group(folder, shape[0]) if originals else None
    count = shape[0] if firsts is None else len(firsts)
    if count < shape[0]:
        log.info(f"{folder} is already augmented: taking its {count:,} original puzzles")

    def blocks() -> Iterator[Block]:
        for first in range(0, count, block_rows(task)):
            index = np.arange(first, min(first + block_rows(task), count))
            index = index if firsts is None else firsts[index]
            labels = _tokens(folder / LABELS, index) if labelled else None
            rows = to_rows(Puzzles(task, _tokens(folder / INPUTS, index), labels))
            rows["place"] = index + 1
            yield rows, []

    return task, blocks()


def _open(path: Path, dimensions: int) -> np.ndarray:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError, SyntaxError, tokenize.TokenError) as error:
        raise UserError(f"{path} is not a whole NumPy array ({error}); copy it again") from None
    if array.ndim != dimensions or array.dtype.kind not in "iu":
        raise UserError(
            f"{path} holds {array.dtype} of shape {array.shape}, not the {dimensions}-dimensional "
            "integers that the HRM and TRM builders write"
        )
    return array


def _tokens(path: Path, index: slice | np.ndarray) -> np.ndarray:
    # Mapped anew for each block: the pages of a lasting map would pile up in memory.
    values = np.asarray(_open(path, 2)[index])
    return np.where((values < 0) | (values > 127), 127, values).astype(np.uint8)


def _task_of(sample: np.ndarray, folder: Path, named: Task | str | None) -> Task:
    """The kind under which most rows are puzzles: a 4x4 Sudoku and a 4x4 maze have one shape."""
    if not len(sample):
        raise UserError(f"{folder} has no puzzles: its arrays are empty")
    for group in kinds_to_try(named):
        fits = {}
        for kind in group:
            if size := Notation(kind).size_of(sample.shape[1]):
                task = kind(size)
                known = sample[((sample > 0) & (sample < task.vocab_size)).all(1)]
                if len(known):
                    fits[task] = len(known) - len(task.question_faults(known))
        if fits:
            return max(fits, key=fits.__getitem__)
    expected = " or ".join(kind.name for kind in kinds_to_try(named)[0])
    raise UserError(
        f"{folder / INPUTS} has rows of {sample.shape[1]} tokens from {sample.min()} to "
        f"{sample.max()}, which is no {expected} as HRM and TRM write them"
    )


def _first_of_each_group(folder: Path, rows: int) -> np.ndarray | None:
    if not (folder / GROUPS).exists():
        return None
    firsts = np.array(_open(folder / GROUPS, 1), np.int64)
    if (folder / PUZZLES).exists() and len(starts := _open(folder / PUZZLES, 1)):
        firsts = np.asarray(starts[firsts.clip(0, len(starts) - 1)], np.int64)
    if len(firsts) < 2 or firsts[0] or firsts[-1] != rows or (np.diff(firsts) < 1).any():
        raise UserError(f"{folder / GROUPS} does not fit the {rows:,} rows of {INPUTS}")
    return firsts[:-1]
