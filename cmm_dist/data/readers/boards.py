"""The reader of every task whose puzzles are squares of its `symbols`."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmm_dist.data.puzzles import block_rows, has_label, row_type
from cmm_dist.data.readers import tables
from cmm_dist.data.readers.files import GROUPS, INPUTS, PUZZLES, File, Record, load_integers
from cmm_dist.data.readers.layout import Layout
from cmm_dist.data.readers.notation import EMPTY, NUMBERS, Notation, spreadsheet_damage, written
from cmm_dist.data.readers.reader import Block, Fault, Opened, Reader, batches, without
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task
from cmm_dist.tasks.base import UNKNOWN, ParseError
from cmm_dist.utils.log import log
from cmm_dist.utils.text import UNDECODED

_SAMPLE = 64
_MOST_CELLS = 2**16
_FINISHED = "the board has no blank; remove it, or put it after the puzzle that it answers"

Encoding = Sequence[int]
"""The numbers that stand for token 1, token 2 and so on."""


class _Reading(NamedTuple):
    """One size and encoding that a file may have. Nothing is read until it is asked for."""

    task: Task
    sample: Iterator[Block]
    blocks: Iterator[Block]
    unit: str


class BoardReader(Reader):
    @functools.cached_property
    def notation(self) -> Notation:
        kind = self.kind
        return Notation(
            kind.title, kind.symbols + "".join(kind.synonyms), kind.sizes, kind.landmarks
        )

    def encodings(self, task: Task) -> list[Encoding]:
        """The ways to write a board in numbers: as its digits, or as its tokens."""
        symbols, tokens = task.symbols[: task.vocab_size - 1], range(1, task.vocab_size)
        return [[*map(int, symbols)], tokens] if symbols.isdecimal() else [tokens]

    def is_answer(self, task: Task, boards: np.ndarray) -> np.ndarray:
        """bool [n]: which boards are finished."""
        return np.asarray(~task.blanks(boards).any(1) & bool(task.blank))

    def question_of(self, boards: np.ndarray) -> np.ndarray:
        """Remove the marks that only an answer has, such as the path in a maze."""
        return boards

    def layout(self, file: File) -> Layout:
        return Layout(self.notation, file, self.given, self.model.size if self.model else 0)

    def score(self, file: File) -> float:
        return max((self._fit(reading)[0] for reading in self._readings(file)), default=0.0)

    def read(self, file: File) -> Opened | None:
        if best := max(self._readings(file), key=self._fit, default=None):
            return Opened(best.task, self.with_answers(best.task, best.blocks), best.unit)
        return None

    def diagnose(self, file: File) -> str | None:
        if file.format == "arrays":
            shapes = " and ".join(str(list(array.shape)) for array in file.head[0][1].values())
            return (
                f"{file.name} holds no boards in its arrays of shape {shapes}; save [n, cells] or "
                "[n, side, side], with each cell's digit, or its token as HRM and TRM number them"
            )
        for place, item in (layout := self.layout(file)).head:
            cause = item if isinstance(item, ParseError) else spreadsheet_damage(str(item))
            for cells in filter(self.notation.looks_like_board, layout.runs(item) or []):
                if self.notation.is_whole(cells) is not False:
                    cause = f"wrong length: {len(cells):,} cells, but {self.expected()}"
            if cause:
                return f"{layout.file.where(place)}: {cause}"
        return None

    def _readings(self, file: File) -> Iterator[_Reading]:
        if not self.kind.symbols or file.format in ("picture", "shards"):
            return
        if file.format == "arrays":
            named = file.head[0][1]
            selection, arrays = tables.Columns(file.name, self.given).of_record(named)
            if not selection:
                raise UserError(f"{file.name} has no `inputs`. {tables.ask_for(list(named))}")
            if not selection.inputs[1:] and arrays[selection.inputs[0]].dtype.kind in "biuf":
                yield from self._array_readings(file, *selection.take(arrays))
                return
        if (layout := self.layout(file)).size:
            task, file = self.kind(layout.size), layout.file
            sample = list(itertools.islice(layout.boards(file.preview()), _SAMPLE))
            for encoding in [[]] if file.format == "lines" else self.encodings(task):
                blocks = functools.partial(_text_blocks, task, encoding)
                yield _Reading(task, blocks(sample), blocks(layout.boards(file)), file.unit)

    def _array_readings(
        self, file: File, inputs: Any, labels: Any, ratings: Any
    ) -> Iterator[_Reading]:
        if labels is not None and (labels.size != inputs.size or labels.dtype.kind not in "biuf"):
            raise UserError(f"the labels of {file.name} must be numbers, shaped like its inputs")
        if np.shape(ratings) != inputs.shape[:1] or ratings.dtype.kind not in "iuf":
            ratings = None
        size = math.isqrt(cells := math.prod(inputs.shape[1:]))
        if inputs.shape[1:] not in ((size * size,), (size, size)) or not inputs.size:
            return
        if size not in self.kind.sizes or cells > _MOST_CELLS:
            return
        task, folder = self.kind(size), file.path if file.path and file.path.is_dir() else None
        # The official builders write tokens, so that encoding wins a tie in their folders.
        for encoding in sorted(self.encodings(task), key=lambda e: bool(folder and e[0] != 1)):
            blocks = functools.partial(_array_blocks, task, encoding, inputs, labels, ratings)
            if len((sample := next(blocks(None, _SAMPLE)))[0]):
                yield _Reading(
                    task, iter([sample]), blocks(folder if self.originals else None), "row"
                )

    def _fit(self, reading: _Reading) -> tuple[float, ...]:
        """How well the sample reads: first a score from 0 to 1, then what breaks a tie."""
        task = reading.task
        rows, faults = next(reading.sample, (np.zeros(0, row_type(task)), []))
        if not len(rows):
            return (0.01,)
        boards, labelled = rows["inputs"], has_label(rows)
        questions = self.question_of(boards)
        answers = np.where(labelled[:, None], rows["labels"], boards)
        sound = (questions == boards).all(1) & ~labelled
        sound |= np.asarray(task.check(questions, answers), bool) if task.has("check") else True
        sound[list(task.question_faults(questions))] = False
        # A finished board also reads as a puzzle in which one symbol is blank throughout, so of
        # two encodings that fit equally, the one with fewer blanks is right.
        score = (len(rows) + sound.sum()) / (2 * (len(rows) + len(faults)))
        return score, len(rows), -task.blanks(boards).mean()

    def with_answers(self, task: Task, blocks: Iterator[Block]) -> Iterator[Block]:
        """Make each answer that stands among the puzzles the label of the puzzle it completes."""
        held = none = np.zeros(0, row_type(task))
        for rows, faults in itertools.chain(blocks, [(none, list[Fault]())]):
            is_full = len(rows) + len(faults) == block_rows(task)
            rows, held = np.concatenate([held, rows]) if len(held) else rows, none
            if not has_label(rows).all():
                rows = self._paired(task, rows)
                if is_full and not has_label(rows[-1:])[0]:  # Its answer may begin the next block.
                    rows, held = rows[:-1], rows[-1:]
                at = np.flatnonzero(~has_label(rows))
                questions = self.question_of(boards := rows["inputs"][at])
                marked = (questions != boards).any(1)  # Such a board is its own label.
                rows["inputs"][at], rows["labels"][at[marked]] = questions, boards[marked]
            if self.labelled and task.reveals:  # Copying such a board would count as solving it.
                finished = np.flatnonzero(self.is_answer(task, rows["inputs"])).tolist()
                rows = without(rows, dict.fromkeys(finished, _FINISHED), faults)
            yield rows, faults

    def _paired(self, task: Task, rows: np.ndarray) -> np.ndarray:
        """An answer labels the puzzle above it, or else the nearest puzzle that it completes."""
        boards, unlabelled = rows["inputs"], ~has_label(rows)
        answers = unlabelled & self.is_answer(task, boards)
        puzzles, blanks, used = unlabelled & ~answers, task.blanks(boards), np.zeros_like(answers)

        def completes(answer: Any, at: np.ndarray) -> np.ndarray:
            return np.asarray(((boards[at] == boards[answer]) | blanks[at]).all(1))

        at = np.flatnonzero(puzzles[:-1] & answers[1:])
        at = at[completes(at + 1, at)]
        rows["labels"][at], puzzles[at], used[at + 1] = boards[at + 1], False, True
        for answer in np.flatnonzero(answers & ~used):
            at = np.flatnonzero(puzzles)
            if len(at := at[completes(answer, at)]):
                near = at[np.abs(at - answer).argmin()]
                rows["labels"][near], puzzles[near], used[answer] = boards[answer], False, True
        return rows[~used]


def _text_blocks(task: Task, encoding: Encoding, entries: Iterable[Record]) -> Iterator[Block]:
    symbols = {NUMBERS[n]: symbol for n, symbol in zip(encoding, task.symbols, strict=False)}
    table = str.maketrans(symbols | {EMPTY: task.blank or "."})

    def tokens(boards: Sequence[str]) -> np.ndarray:
        return task.from_text([b if b.isascii() else b.translate(table) for b in boards])

    for good, faults in batches(task, entries):
        rows, texts = np.zeros(len(good), row_type(task)), {}
        if good:
            rows["place"], found = zip(*good, strict=True)
            texts["inputs"], texts["labels"], rows["rating"] = zip(*found, strict=True)
            rows["inputs"] = tokens(texts["inputs"])
            answered = np.fromiter(map(bool, texts["labels"]), bool)
            rows["labels"][answered] = tokens([*filter(None, texts["labels"])])
        yield _without_unknown(task, rows, texts, faults), faults


def _array_blocks(
    task: Task,
    encoding: Encoding,
    inputs: np.ndarray,
    labels: np.ndarray | None,
    ratings: np.ndarray | None,
    augmented: Path | None,
    limit: int | None = None,
) -> Iterator[Block]:
    """`augmented` is the folder of the arrays, if its variants are to be left out."""
    chosen = _originals(augmented, len(inputs))[:limit]
    table = np.full(max(encoding) + 3, UNKNOWN, np.uint8)  # The last two: other values, and -1.
    table[list(encoding)] = np.arange(1, len(encoding) + 1)

    def tokens(values: np.ndarray) -> np.ndarray:
        known = (values >= -1) & (values <= max(encoding))
        if values.dtype.kind == "f":
            known &= values == np.floor(values)
        return table[np.where(known, values, len(table) - 2).astype(np.intp)]

    for first in range(0, len(chosen), block_rows(task)):
        index = np.asarray(chosen[first : first + block_rows(task)])
        rows, values = np.zeros(len(index), row_type(task)), {"inputs": _rows_of(inputs, index)}
        rows["place"], rows["rating"] = index + 1, np.nan if ratings is None else ratings[index]
        rows["inputs"] = tokens(values["inputs"])
        if labels is not None:
            values["labels"] = _rows_of(labels, index)
            given = (values["labels"] > 0).any(1) | (not task.blank)
            rows["labels"][given] = tokens(values["labels"][given])
        faults: list[Fault] = []
        yield _without_unknown(task, rows, values, faults), faults


def _rows_of(array: np.ndarray, index: np.ndarray) -> np.ndarray:
    if isinstance(array, np.memmap) and not isinstance(array.base, np.ndarray):
        # The file is mapped anew for each block, or its pages would pile up in memory.
        array = np.load(str(array.filename), mmap_mode="r")
    return array[index].reshape(len(index), -1)


def _without_unknown(
    task: Task, rows: np.ndarray, given: dict[str, Any], faults: list[Fault]
) -> np.ndarray:
    """Move the rows that hold a cell which is no symbol to `faults`."""
    causes = {}
    for field, what in ("labels", "the answer"), ("inputs", "the puzzle"):
        for row in np.flatnonzero(rows[field].max(1) == UNKNOWN):
            at = int(rows[field][row].argmax())
            cell, symbols = given[field][row][at], task.symbols[: task.vocab_size - 1]
            shown = written(cell) if isinstance(cell, str) else f"{cell:g}"
            shown = "a byte that is not UTF-8" if cell == UNDECODED else shown
            causes[int(row)] = (
                f"{what} has {repr(cell) if shown == cell else shown} at {task.cell_name(at)}, "
                f"and a {task} is written with {symbols!r}"
            )
    return without(rows, causes, faults)


def _originals(folder: Path | None, rows: int) -> Sequence[int] | np.ndarray:
    """The first row of each group in a folder of HRM or TRM. The other rows are its variants."""
    if not folder or not (folder / GROUPS).is_file():
        return range(rows)
    firsts = np.array(load_integers(folder / GROUPS, 1), np.int64)
    if (folder / PUZZLES).exists() and len(starts := load_integers(folder / PUZZLES, 1)):
        firsts = np.asarray(starts[firsts.clip(0, len(starts) - 1)], np.int64)
    if len(firsts) < 2 or firsts[0] or firsts[-1] != rows or (np.diff(firsts) < 1).any():
        raise UserError(f"{folder / GROUPS} does not fit the {rows:,} rows of {INPUTS}")
    if len(firsts) <= rows:
        log.info(f"{folder} is already augmented: taking its {len(firsts) - 1:,} original puzzles")
    return firsts[:-1]
