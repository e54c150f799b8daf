"""A task's own way with files and shards, for puzzles that are no plain boards of symbols."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from cmm_dist.tasks.base import Task

Line = tuple[int, str]  # its number, from 1, and its text
Blocks = Iterator[tuple[np.ndarray, list[Any]]]  # rows as in `data.rows`, and the others' faults


class Misfit(ValueError):
    """Why one puzzle of a file cannot be used. The others still can."""


class Files:
    """Where a method gives None, our readers of boards do the work."""

    takes_values = False
    """Whether arrays and lists hold the user's own values, for `from_values`, and not tokens."""
    hints: Sequence[str] = ()
    """What a user may tell it about a file, with `--option KEY=VALUE` or a flag of `cmm solve`."""
    given: Mapping[str, Any] = {}
    """The hints that the user gave."""

    def holds(self, path: Path) -> bool:
        """Whether input whose task is not named is this task's. A quick look must settle it."""
        return False

    def claims(self, head: str) -> bool:
        """The same for text from anywhere, by how it begins. It then goes to `read_stream`."""
        return False

    def read_stream(self, stream: IO[bytes], name: str, task: Task | None) -> Opened:
        raise NotImplementedError

    def survey(self, paths: Mapping[str, Path]) -> Task | None:
        """The task that fits all of these splits, where the data gives its shape and tokens."""
        return None

    def read(self, source: Path | str, split: str, task: Task | None) -> Opened | None:
        """`source` is a path, or the puzzles' text. `task` is a model's or the survey's."""
        return None

    def recognise(
        self, head: Sequence[Line], rest: Iterator[Line], name: str, task: Task | None
    ) -> tuple[Task, Blocks] | None:
        """Text from any source, if its head is in a form of the task's own. Else leave `rest`."""
        return None

    def fitted(self, task: Task, values: Sequence[Any]) -> Task:
        """From a task that is `any_size` to the one that has room for these values."""
        raise NotImplementedError

    def from_values(self, task: Task, values: Iterable[Any]) -> Blocks:
        raise NotImplementedError

    def describe(self, path: Path, skip_bad: bool) -> dict[str, Any] | None:
        """What `cmm inspect` prints."""
        return None

    def of_official(self, folder: Path) -> tuple[Task, Any] | None:
        """The task in a data folder of HRM or TRM, and its `Catalogue` if it has one."""
        return None

    def build_shards(self, recipe: Any) -> tuple[Path, Any] | None:
        """All of `cmm shards`: from a `Recipe` to the folder and its `Manifest`."""
        return None

    def count_overlap(self, folder: Path, split: str) -> int:
        """For shards of its own `build_shards`: how many puzzles of `split` are trained on."""
        return 0

    def stream(self, folder: Path, size: int, seed: int, start: int, wanted: Sequence[int]) -> Any:
        """Training batches from number `start` on, of which this rank needs the rows `wanted`.

        It is an iterator with a `close`, of inputs and labels. A `few_shot` task's also gives
        identifiers, and has their `catalogue`.
        """
        return None


Opened = tuple["Task", Blocks, str]  # the last is what a place is called: "line" or "row"
