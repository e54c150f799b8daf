"""Puzzles on their way from a source to shards: one structured array, in memory or on disk.

A row has `inputs`, `labels` (all padding where the source has none), `rating` (NaN where unknown)
and `place`, its line or row in the source.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cmm_dist.data.puzzles import Puzzles, block_rows
from cmm_dist.tasks import Task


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
