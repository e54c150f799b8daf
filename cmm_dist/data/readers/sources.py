"""Open puzzles for `shards`, `inspect`, `eval` and `solve`, check them, and report bad rows."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist import plugins
from cmm_dist.data.catalogue import Catalogue
from cmm_dist.data.puzzles import Puzzles, has_label, row_type, to_puzzles, to_rows
from cmm_dist.data.readers.files import File, array_folders, locate_split, open_file
from cmm_dist.data.readers.reader import (
    CERTAIN,
    Block,
    Fault,
    Opened,
    Reader,
    all_readers,
    find_reader,
    kind_for_values,
    reader_for,
    without,
)
from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.data.shards.tars import read_split
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task, require_task
from cmm_dist.tasks.contract import checked_pairs
from cmm_dist.utils.log import log

FAULTS_NAMED = 10
LABELLED_SEARCHED = 10_000
"""Solutions are counted for every puzzle without an answer, and for this many with one."""
_FEW = 1000  # To search this many for a second solution would take longer than to build them.
_COPIED = "A model need only copy such a board, so build the shards again without them"
_AMBIGUOUS = "`exact` counts only the one that is given as right, and `valid` counts any"


class PuzzleSource:
    """Iterates over checked blocks of puzzles, once."""

    def __init__(
        self,
        task: Task,
        blocks: Iterator[Block],
        name: str,
        source: str,
        unit: str = "line",
        *,
        labelled: bool = False,
    ) -> None:
        self.task = task
        self.name = name
        """What messages call it."""
        self.source = source
        """What a manifest or a score records as its origin."""
        self.limit: int | None = None
        self.skip_bad = False
        self.quiet = False
        """For a second reading, whose skipped rows were named in the first."""
        self.scored = False
        """Whether it was opened for a model."""
        self.skipped = 0
        self.faults: list[str] = []
        """The first few skipped rows."""
        self._blocks: Iterator[Block] | None = blocks
        self._unit, self._labelled = unit, labelled

    def __iter__(self) -> Iterator[Puzzles]:
        return (to_puzzles(self.task, rows) for rows in self.rows(labelled=self._labelled))

    def rows(self, *, labelled: bool) -> Iterator[np.ndarray]:
        """The same as structured rows, which keep their line numbers."""
        if self._blocks is None:
            raise RuntimeError(f"{self.name} has been read already; open it again")
        blocks, self._blocks, count = self._blocks, None, 0
        answered = np.zeros(0, row_type(self.task))  # The first rows that came with a label.
        # Generated puzzles and the benchmarks are known to be sound.
        is_known = self.source.startswith(("generated", "huggingface:"))
        checks = self._labelled and self.task.has("solve") and not (is_known or self.quiet)
        room = LABELLED_SEARCHED if self.scored else _FEW
        for rows, faults in blocks:
            rows = without(rows, _faults_of(self.task, rows), faults)
            if checks and len(answered) < room:
                wanted = rows if self.limit is None else rows[: self.limit - count]
                answered = np.concatenate([answered, wanted[has_label(wanted)]])[:room]
            if labelled:
                rows = self._solved(rows, faults)
            if self.limit is not None and count + len(rows) >= self.limit:
                rows = rows[: self.limit - count]
                faults = [f for f in faults if len(rows) and f.place < rows["place"][-1]]
            self._report(faults)
            count += len(rows)
            if len(rows):
                yield rows
            if count == self.limit:
                break
        self._warn_of_easy_puzzles(answered)
        if self.skipped and not self.quiet:
            log.warning(f"skipped {self.skipped:,} bad rows of {self.name}, and read {count:,}")
        if not count and self.limit != 0:
            raise UserError(f"{self.name} has no puzzles that can be used")

    def peek(self) -> np.ndarray:
        """The first rows, unchecked. They are still to come."""
        assert self._blocks is not None
        seen = []
        for block in self._blocks:
            seen.append(block)
            if len(block[0]) or not self.skip_bad:
                break
        self._blocks = itertools.chain(seen, self._blocks)
        return seen[-1][0] if seen else np.zeros(0, row_type(self.task))

    def label(self, rows: np.ndarray) -> np.ndarray:
        """Rows of this source, with the exact solver's labels where they had none."""
        faults: list[Fault] = []
        rows = self._solved(rows, faults)
        self._report(faults)
        return rows

    def where(self, place: int) -> str:
        return f"{self.name}, {self._unit} {place}"

    def _warn_of_easy_puzzles(self, rows: np.ndarray) -> None:
        """Warn of labelled puzzles that would bend a score."""
        task, found = self.task, {}
        if len(rows) and task.reveals and task.blank:  # Only older shards can hold these.
            found["no blank in", _COPIED] = ~task.blanks(rows["inputs"]).any(1)
        if len(rows) and (self.scored or len(rows) < _FEW):
            found["several solutions to", _AMBIGUOUS] = task.solve(rows["inputs"])[1] > 1
        for (what, effect), chosen in found.items():
            if chosen.any():
                first = self.where(rows["place"][chosen.argmax()])
                count = f"{chosen.sum():,} of {len(rows):,} labelled puzzles that were checked"
                log.warning(f"{what} {count} (first: {first}). {effect}")

    def _solved(self, rows: np.ndarray, faults: list[Fault]) -> np.ndarray:
        missing = np.flatnonzero(~has_label(rows))
        if not len(missing) or not self.task.needs_labels:
            return rows
        if not self.task.has("solve"):
            cause = f"there is no answer, and the task {self.task.name} has no solver to find it"
            return without(rows, dict.fromkeys(missing.tolist(), cause), faults)
        questions = rows["inputs"][missing]
        labels, counts = map(np.asarray, self.task.solve(questions))
        if counts.shape != missing.shape or not np.isin(counts, (0, 1, 2)).all():
            raise UserError(f"`solve` of {self.task.name} must give labels, and 0, 1 or 2 for each")
        if (one := counts == 1).any():
            made = questions[one], labels[one]
            rows["labels"][missing[one]] = checked_pairs(self.task, "solve", made, (one.sum(),))[1]
        causes = {0: "the puzzle has no solution", 2: "the puzzle has several solutions"}
        bad = {int(row): causes[n] for row, n in zip(missing, counts, strict=True) if n != 1}
        return without(rows, bad, faults)

    def _report(self, faults: list[Fault]) -> None:
        named = [f"{self.where(place)}: {cause}" for place, cause in sorted(faults)[:FAULTS_NAMED]]
        if named and not self.skip_bad:
            if len(faults) > len(named):
                named.append(f"and at least {len(faults) - len(named):,} more")
            remedy = "Correct the input, or pass --skip-bad to skip and count bad rows"
            raise UserError(("\n" if len(named) > 1 else ". ").join([*named, remedy]))
        for message in named[: FAULTS_NAMED - len(self.faults)]:
            if not self.quiet:
                log.warning(f"skipping {message}")
            self.faults.append(message)
        self.skipped += len(faults)


def _faults_of(task: Task, rows: np.ndarray) -> dict[int, str]:
    if not task.symbols or not len(rows):
        return {}  # its own reader has checked the values
    inputs, labels = rows["inputs"], rows["labels"]
    known = (inputs.min(1) > 0) & (inputs.max(1) < task.vocab_size)
    causes = {int(row): f"a token is not of a {task}" for row in np.flatnonzero(~known)}
    # A right answer vouches for its question, which spares most rows the second test.
    answered = has_label(rows)
    checks = task.has("check")
    right = answered & np.asarray(task.check(inputs, labels), bool) if checks else np.False_
    doubtful = np.flatnonzero(known & ~right)
    faults = task.question_faults(inputs[doubtful]) if len(doubtful) else {}
    for index, row in enumerate(doubtful.tolist()):
        if index in faults:
            causes[row] = faults[index]
        elif answered[row] and not 0 < labels[row].min() <= labels[row].max() < task.vocab_size:
            causes[row] = f"a token of the answer is not of a {task}"
        elif answered[row] and checks:
            causes[row] = task.answer_fault(inputs[row], labels[row])
    return causes


def open_puzzles(
    path: Path | str,
    *,
    split: str = "test",
    labelled: bool,
    limit: int | None = None,
    skip_bad: bool = False,
    task: Task | str | None = None,
    originals: bool = False,
    hints: Mapping[str, Any] = {},
) -> PuzzleSource:
    """Open a shard folder, an HRM or TRM folder, a puzzle file, or "-" for standard input.

    With `labelled`, the exact solver supplies missing labels, and a puzzle that has no solution or
    several is a bad row. `originals` leaves out the variants of a folder that is augmented.
    `task` is a task's name, or a model's task; puzzles of any other are refused. `hints` are the
    user's choices of columns, and options for the task's reader.
    """
    path = locate_split(Path(path), split)
    source = _open(path, split, task, hints, labelled=labelled, originals=originals)
    source.limit, source.skip_bad = limit, skip_bad
    return source


def parse_puzzles(text: str, task: Task | str | None = None) -> Puzzles:
    """Read one puzzle or many, in any layout that a file may have."""
    return Puzzles.join(list(_open(text, "test", task, {})))


def open_questions(
    given: str | Path,
    skip_bad: bool = False,
    task: Task | str | None = None,
    hints: Mapping[str, Any] = {},
) -> PuzzleSource:
    """Open puzzles to be solved: a path, "-" or their text. With no task, for a shipped model."""
    # Not Path.exists(): it raises on a maze, which is longer than any file name may be.
    if isinstance(given, Path) or given == "-" or os.path.exists(given):  # noqa: PTH110
        source = _open(locate_split(Path(given), "test"), "test", task, hints, to_solve=True)
        source.skip_bad = skip_bad
        return source
    try:
        puzzles = Puzzles.join(list(_open(given, "test", task, hints, to_solve=True)))
    except UserError:
        takes_text = task and reader_for(task).takes_values
        like_a_path = r"\S+\.[a-z]\w{1,7}" if takes_text else r"(?!{)[^\n]*(/|[a-z]{3})[^\n]*"
        if re.fullmatch(like_a_path, given):
            raise UserError(f"{given} is neither a file nor a puzzle; check the path") from None
        raise
    return PuzzleSource(puzzles.task, iter([(to_rows(puzzles), [])]), "the text", "text")


def open_values(task: Task | str, values: Iterable[Any]) -> PuzzleSource:
    """Open inputs that are Python values, for a task whose reader `takes_values`."""
    file = File("the inputs", "values", enumerate(values), "index")
    found, blocks, unit = _read(file, task, {}, labelled=False)
    return PuzzleSource(found, blocks, file.name, "arrays", unit)


def read_official_folder(folder: Path, name: str | None = None) -> tuple[Task, Catalogue | None]:
    """Find the task of an HRM or TRM folder: as named, or by its rules, or else plain values."""

    def checked() -> Task:
        source = open_puzzles(array_folders(folder)[0], labelled=False, limit=64, task=name)
        return next(iter(source)).task

    if own := find_reader(name, folder).of_official(folder):
        return own
    if name:
        return checked(), None
    plain = read_official_folder(folder, kind_for_values().name)
    with contextlib.suppress(UserError):
        if (task := checked()).vocab_size == plain[0].vocab_size:
            return task, None
    return plain


def _open(
    given: Path | str,
    split: str,
    task: Task | str | None,
    hints: Mapping[str, Any],
    *,
    labelled: bool = False,
    originals: bool = False,
    to_solve: bool = False,
) -> PuzzleSource:
    with contextlib.ExitStack() as stack:
        file, opened = stack.enter_context(open_file(given, split)), None
        origin = "text" if isinstance(given, str) else f"file:{given.name}"
        if given == Path("-"):
            origin = "stdin"
        elif file.path and file.format == "shards":
            manifest = read_manifest(file.path)
            origin, stored = manifest.source_of(split), manifest.task
            is_resized = isinstance(task, Task) and task.name == stored.name and task != stored
            if stored.symbols or not is_resized:  # Otherwise the reader encodes them anew.
                first = manifest.base_puzzles if originals and split == "train" else None
                opened = Opened(stored, _numbered(read_split(file.path, split, first)), "puzzle")
        elif file.path and file.path.is_dir():
            folder = "/".join(file.path.resolve().parts[-2:])
            origin = f"npy:{folder}" if file.format == "arrays" else f"file:{split}-*.parquet"
        opened = opened or _read(file, task, hints, labelled=labelled, originals=originals)
        _require(task, opened.task, file.name)
        if to_solve and not task:
            opened = reader_for(opened.task).for_shipped_model(opened)
        blocks = _closing(opened.blocks, stack.pop_all())
    source = PuzzleSource(opened.task, blocks, file.name, origin, opened.unit, labelled=labelled)
    source.scored = isinstance(task, Task)
    return source


def _read(
    file: File, task: Task | str | None, hints: Mapping[str, Any], **settings: bool
) -> Opened:
    """Give the file to the reader of the task that is named, or else to the one that fits best."""
    readers = all_readers(hints, **settings)
    built_in = readers[: len(plugins.BUILT_IN["task"])]
    named = [reader_for(task, hints, **settings)] if task else []
    named = named or [reader for reader in readers if hints.keys() & reader.hints][:1]
    if foreign := sorted(hints.keys() - (named or readers)[0].given.keys()):
        raise UserError(f"the option {foreign[0]} does not apply to the puzzles of this task")
    if len(filled := [t for t, sheet in file.sheets.items() if _best(named or readers, sheet)]) > 1:
        raise UserError(
            f"{file.name} has puzzles on the sheets {', '.join(filled)}; save one alone"
        )
    file = file.sheets[filled[0]] if filled else file
    if named and (opened := named[0].read(file)):
        return opened
    # Reading as another task than the named one leads to an error that says what the file holds.
    plugged_in = [] if named else readers[len(built_in) :]
    reader = _best(built_in, file) or _best(plugged_in, file)
    if reader and (opened := reader.read(file)):
        return opened
    if not any(str(value).strip() for _, value in file.head) and not file.sheets:
        raise UserError(f"{file.name} has no puzzles: it is empty")
    for reader in named or built_in[::-1]:
        if cause := reader.diagnose(file):
            raise UserError(cause)
    forms = "; ".join(filter(None, (reader.expected() for reader in named or built_in)))
    raise UserError(f"{file.name} has no puzzles at its start: {forms}")


def _best(readers: list[Reader], file: File) -> Reader | None:
    """The later readers are asked first, because their forms are easy to be certain of."""
    best, highest = None, 1e-9
    for reader in reversed(readers):
        if (score := reader.score(file)) == CERTAIN:
            return reader
        if score >= highest:
            best, highest = reader, score
    return best


def _require(task: Task | str | None, found: Task, name: str) -> None:
    if not task:
        return
    reader = reader_for(task)
    if isinstance(task, Task) and not (reader.takes_values and found.name == task.name):
        require_task(task, found)
    elif found.name != reader.kind.name:
        title = reader.kind.title
        raise UserError(f"{name} holds {found} puzzles, but {title} puzzles are asked for")


def _numbered(blocks: Iterator[Puzzles]) -> Iterator[Block]:
    place = 1
    for block in blocks:
        yield to_rows(block, place), []
        place += len(block)


def _closing(blocks: Iterator[Block], files: contextlib.ExitStack) -> Iterator[Block]:
    with files:
        yield from blocks
