"""Blocks of puzzles, in the two forms that the package passes around.

Models take `Puzzles`. Readers and the shard builder use rows, which are one structured array that
can also be kept on disk. A row has `inputs`, `labels` (all padding where the source has none),
`rating` (NaN where unknown) and `place`, its line or row in the source.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cmm_dist.tasks import Task
from cmm_dist.tasks.base import PADDING


@dataclass(frozen=True, eq=False)
class Puzzles:
    task: Task
    inputs: np.ndarray
    """Tokens [n, S]"""
    labels: np.ndarray | None = None
    """Tokens [n, S]; padding is not scored"""
    ratings: np.ndarray | None = None
    """float [n], NaN where unknown"""

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: int | slice | np.ndarray | list[int]) -> Puzzles:
        index = [rows] if isinstance(rows, int | np.integer) else rows
        return Puzzles(
            self.task,
            self.inputs[index],
            None if self.labels is None else self.labels[index],
            None if self.ratings is None else self.ratings[index],
        )

    def right(self, answers: np.ndarray) -> np.ndarray:
        """bool [n]: which of the answers, [n, S], are right: by the checker, or else the labels."""
        if self.task.has("check"):
            return np.asarray(self.task.check(self.inputs, answers), bool)
        return np.asarray(~self.wrong_cells(answers).any(1))

    def wrong_cells(self, answers: np.ndarray) -> np.ndarray:
        """bool [n, S]: the scored cells in which the answers differ from the labels."""
        if self.labels is None:
            raise ValueError("scoring needs labelled puzzles")
        return (answers != self.labels) & (self.labels != PADDING)

    def eased(self, clues: int | np.ndarray, rng: np.random.Generator) -> Puzzles:
        """With so many random blanks of each puzzle filled in from its label."""
        assert self.labels is not None
        blank = self.task.blanks(self.inputs) & (self.labels != PADDING)
        turns = (rng.random(blank.shape) - blank).argsort(1).argsort(1)
        shown = blank & (turns < np.reshape(clues, (-1, 1)))
        return replace(self, inputs=np.where(shown, self.labels, self.inputs))

    @staticmethod
    def join(blocks: Sequence[Puzzles]) -> Puzzles:
        """One block from one or more. It has labels only if all of them do."""
        labels = [block.labels for block in blocks if block.labels is not None]
        ratings = [np.full(len(b), np.nan) if b.ratings is None else b.ratings for b in blocks]
        return Puzzles(
            blocks[0].task,
            np.concatenate([block.inputs for block in blocks]),
            np.concatenate(labels) if len(labels) == len(blocks) else None,
            np.concatenate(ratings) if any(b.ratings is not None for b in blocks) else None,
        )


def block_rows(task: Task) -> int:
    """How many puzzles are handled, and stored, together: at most half a megabyte."""
    return min(1024, 2**18 // task.seq_len)


def row_type(task: Task) -> np.dtype:
    board = (task.token_type, (task.seq_len,))
    return np.dtype([("inputs", *board), ("labels", *board), ("rating", "<f8"), ("place", "<u4")])


def to_rows(puzzles: Puzzles, first_place: int = 1) -> np.ndarray:
    rows = np.empty(len(puzzles), row_type(puzzles.task))
    rows["inputs"] = puzzles.inputs
    rows["labels"] = 0 if puzzles.labels is None else puzzles.labels
    rows["rating"] = np.nan if puzzles.ratings is None else puzzles.ratings
    rows["place"] = np.arange(first_place, first_place + len(rows))
    return rows


def has_label(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows["labels"].any(1))


def to_puzzles(task: Task, rows: np.ndarray) -> Puzzles:
    return Puzzles(
        task,
        rows["inputs"].copy(),
        rows["labels"].copy() if has_label(rows).all() or not task.needs_labels else None,
        None if np.isnan(rows["rating"]).all() else rows["rating"].copy(),
    )


class Spool:
    """Rows in a scratch file, so that the builder's memory does not grow with the data."""

    def __init__(self, path: Path, task: Task) -> None:
        self.task = task
        self._type = row_type(task)
        self._path = path
        self._length = 0
        path.write_bytes(b"")

    def __len__(self) -> int:
        return self._length

    def append(self, rows: np.ndarray) -> None:
        self.scatter(rows[None], self._length, 0)

    def scatter(self, runs: np.ndarray, first: int, stride: int) -> None:
        """Write the k-th run of `runs` [runs, rows] at row `first + k * stride`."""
        if not runs.size:
            return
        with self._path.open("r+b", buffering=0) as file:
            for number, run in enumerate(np.ascontiguousarray(runs).view(np.uint8)):
                offset = (first + number * stride) * self._type.itemsize
                while len(run):
                    written = os.pwrite(file.fileno(), run, offset)
                    run, offset = run[written:], offset + written
        self._length = max(self._length, first + (len(runs) - 1) * stride + runs.shape[1])

    def questions(self) -> np.ndarray:
        """All inputs [n, S], mapped from the file rather than read into memory."""
        rows = np.memmap(self._path, self._type, "r") if len(self) else np.empty(0, self._type)
        return rows["inputs"]

    def blocks(
        self, start: int = 0, stop: int | None = None, rows: int | None = None
    ) -> Iterator[np.ndarray]:
        stop = self._length if stop is None else stop
        rows = rows or block_rows(self.task)
        with self._path.open("rb") as file:
            file.seek(start * self._type.itemsize)
            for first in range(start, stop, rows):
                content = file.read(min(rows, stop - first) * self._type.itemsize)
                yield np.frombuffer(content, self._type)
