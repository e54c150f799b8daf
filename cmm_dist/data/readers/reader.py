"""The part of a task that turns records into tokens, and how that part is found."""

import itertools
import pkgutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cmm_dist import plugins
from cmm_dist.data.puzzles import block_rows, row_type
from cmm_dist.data.readers.files import File, Record
from cmm_dist.tasks import Task, kind_named, kinds
from cmm_dist.tasks.base import ParseError

CERTAIN = 2.0
COLUMN_HINTS = ("input_column", "output_column")


class Fault(NamedTuple):
    place: int
    cause: str


Block = tuple[np.ndarray, list[Fault]]
"""Rows as `data.puzzles` describes them, and the records among them that gave no row."""


class Opened(NamedTuple):
    task: Task
    blocks: Iterator[Block]
    unit: str
    """What the place of a row counts, such as "line"."""


@dataclass
class Reader:
    """A task names a subclass of this as its `reader`. Only `read` is required."""

    kind: type[Task]
    given: Mapping[str, Any] = field(default_factory=dict)
    """The hints that the user gave."""
    model: Task | None = None
    """The task that the puzzles must fit, if a model or `survey` has settled it."""
    labelled: bool = True
    """Whether answers are wanted too, as they are for training and scoring."""
    originals: bool = False
    """Whether to leave out the variants in a folder that is already augmented."""

    hints: ClassVar[Sequence[str]] = ()
    """The keys of `--option KEY=VALUE` that say how to read a file."""
    takes_values: ClassVar[bool] = False
    """Whether arrays and lists from Python hold the user's own values rather than tokens."""
    form: ClassVar[str] = ""
    """A clause that says what a puzzle looks like, for a file that holds none."""

    def read(self, file: File) -> Opened | None:
        """Return None, having looked only at the file's head, if it holds no such puzzles."""
        raise NotImplementedError

    def score(self, file: File) -> float:
        """How well the file's head fits, from 0 to CERTAIN. With no task named, the best wins."""
        return 0.0

    def expected(self) -> str:
        kind = self.kind
        return self.form or f"a {kind.title} is a square of {kind.symbols!r}" * bool(kind.symbols)

    def diagnose(self, file: File) -> str | None:
        """The error message for a file that was meant as such puzzles but cannot be read."""
        return None

    def for_shipped_model(self, opened: Opened) -> Opened:
        """Restate the puzzles as another task's, if only that task has a model shipped for them."""
        return opened

    def holds(self, path: Path) -> bool:
        """Whether a path is this task's, for a task that needs the methods below."""
        return False

    def survey(self, paths: Mapping[str, Path]) -> Task | None:
        """The task that fits all of these splits, if the data settles its shape and tokens."""
        return None

    def describe(self, path: Path, skip_bad: bool) -> dict[str, Any] | None:
        """Replace what `cmm inspect` prints."""
        return None

    def of_official(self, folder: Path) -> tuple[Task, Any] | None:
        """The task in a data folder of HRM or TRM, and its `Catalogue` if it has one."""
        return None

    def build_shards(self, recipe: Any) -> tuple[Path, Any] | None:
        """Replace `cmm shards`: take a `Recipe`, and return the folder and its `Manifest`."""
        return None

    def count_overlap(self, folder: Path, split: str) -> int:
        """For shards of its own `build_shards`: how many puzzles of `split` are trained on."""
        return 0

    def stream(self, folder: Path, size: int, seed: int, start: int, wanted: Sequence[int]) -> Any:
        """Replace the training batches from number `start` on. This rank needs the rows `wanted`.

        Return an iterator of inputs and labels that has a `close` method. For a `few_shot` task it
        also gives identifiers, and has a `task_weights` method that builds their embeddings.
        """
        return None


def reader_for(task: Task | str, hints: Mapping[str, Any] = {}, **settings: bool) -> Reader:
    """The reader of a task, or of a task's name, with those of the hints that it knows."""
    kind, model = (kind_named(task), None) if isinstance(task, str) else (type(task), task)
    own = pkgutil.resolve_name(kind.reader) if isinstance(kind.reader, str) else kind.reader
    given = {key: value for key, value in hints.items() if key in (*own.hints, *COLUMN_HINTS)}
    return own(kind, given, model, **settings)


def all_readers(hints: Mapping[str, Any] = {}, **settings: bool) -> list[Reader]:
    """The built-in readers first, so that a plugin never changes how their files are read."""
    names = dict.fromkeys([*plugins.BUILT_IN["task"], *kinds()])
    return [reader_for(name, hints, **settings) for name in names]


def find_reader(task: Task | str | None, *paths: Path, hints: Mapping[str, Any] = {}) -> Reader:
    """The reader of `task`, or else one that knows a hint or a path, or else the first."""
    if task:
        return reader_for(task, hints)
    readers = all_readers(hints)
    knowing = (r for r in readers[::-1] if hints.keys() & r.hints or any(map(r.holds, paths)))
    return next(knowing, readers[0])


def kind_for_values() -> type[Task]:
    """The task that plain arrays are read as."""
    return next(reader.kind for reader in all_readers() if reader.takes_values)


def parsed(records: Iterable[Record], parse: Callable[[Any], Any]) -> Iterator[Record]:
    """Apply `parse` to each record. A ParseError is yielded in place of a result."""
    for place, value in records:
        try:
            yield place, value if isinstance(value, ParseError) else parse(value)
        except ParseError as error:
            yield place, error


def batches(task: Task, records: Iterable[Record]) -> Iterator[tuple[list[Record], list[Fault]]]:
    """Yield enough records for a block at a time, with the ParseErrors set apart."""
    records = iter(records)
    while batch := list(itertools.islice(records, block_rows(task))):
        good = [record for record in batch if not isinstance(record[1], ParseError)]
        bad = batch if len(good) < len(batch) else []
        yield good, [Fault(place, str(v)) for place, v in bad if isinstance(v, ParseError)]


def in_blocks(
    task: Task, records: Iterable[Record], encode: Callable[[Any], Sequence[Any]]
) -> Iterator[Block]:
    """`encode` returns the tokens of a record's question and label, or raises ParseError."""
    for good, faults in batches(task, parsed(records, encode)):
        yield np.array([(*pair, np.nan, place) for place, pair in good], row_type(task)), faults


def without(rows: np.ndarray, causes: Mapping[int, str], faults: list[Fault]) -> np.ndarray:
    """Remove the rows that have a cause, and add them to `faults`."""
    faults += [Fault(int(rows["place"][row]), cause) for row, cause in causes.items()]
    return np.delete(rows, list(causes)) if causes else rows
