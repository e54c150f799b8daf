"""The reader of every task whose puzzles are squares of its `symbols`."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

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

SAMPLE = 64
_MOST_CELLS = 2**16
_FIELDS = {"labels": "the answer", "inputs": "the puzzle"}
_FINISHED = "the board has no blank; remove it, or put it beside the puzzle that it answers"

Encoding = Sequence[int]
"""The numbers that stand for token 1, token 2 and so on."""
Fit = tuple[float, ...]
"""How well a sample reads: first its score from 0 to 1, then what breaks a tie."""


class BoardReader(Reader):
    notation_class = Notation

    @functools.cached_property
    def notation(self) -> Notation:
        kind = self.kind
        blanks = kind.blank + "".join(k for k, v in kind.synonyms.items() if v == kind.blank)
        symbols = kind.symbols + "".join(kind.synonyms)
        return self.notation_class(kind.title, symbols, blanks, kind.sizes, kind.landmarks)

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
        return found[0][0] if (found := self._open(file)) else 0.0

    def read(self, file: File) -> Opened | None:
        if not (found := self._open(file)):
            return None
        (score, *_), (task, blocks, unit) = found
        if score < 0.75 and (cause := self.explain(file)):
            raise UserError(f"{file.name}: {cause}")
        return Opened(task, self.with_answers(task, blocks), unit)

    def explain(self, file: File) -> str | None:
        """One cause for a whole file that reads poorly or not at all, if the task knows one."""
        return None

    def diagnose(self, file: File) -> str | None:
        if cause := self.explain(file):
            return f"{file.name}: {cause}"
        if file.format == "arrays":
            shapes = " and ".join(str(list(array.shape)) for array in file.head[0][1].values())
            return (
                f"{file.name} holds no boards in its arrays of shape {shapes}; save [n, cells] or "
                "[n, side, side], with each cell's digit, or its token as HRM and TRM number them"
            )
        for place, item in (layout := self.layout(file)).head:
            if isinstance(item, ParseError):
                return f"{layout.file.where(place)}: {item}"
            if damage := spreadsheet_damage(str(item)):
                return f"{layout.file.where(place)}: {damage}"
            for cells in layout.pieces(item) or []:
                notation = self.notation
                if notation.looks_like_board(cells) and notation.is_whole(cells) is not False:
                    wrong = f"wrong length: {len(cells):,} cells, but {self.expected()}"
                    return f"{layout.file.where(place)}: {wrong}"
        return None

    def _open(self, file: File) -> tuple[Fit, Opened] | None:
        """Choose the size and the encoding. The blocks are read only when they are asked for."""
        if not self.kind.symbols or file.format in ("picture", "shards"):
            return None
        if file.format == "arrays" and any(
            a.dtype.kind in "biuf" for a in file.head[0][1].values()
        ):
            selection, arrays = tables.Columns(file.name, self.given).of_record(file.head[0][1])
            if not selection:
                raise UserError(
                    f"{file.name} holds the arrays {', '.join(file.head[0][1])}; name them "
                    "`inputs` and `labels`, or choose with --input-column and --output-column"
                )
            if selection.inputs[1:] or arrays[selection.inputs[0]].dtype.kind not in "US":
                return self._open_arrays(file, *selection.take(arrays, ""))
        if not (layout := self.layout(file)).size:
            return None
        task = self.kind(layout.size)
        sample = list(itertools.islice(layout.entries(whole=False), SAMPLE))
        is_text = file.format == "lines"
        fits = [
            (self._fit(task, _text_blocks(task, encoding, sample)), encoding)
            for encoding in ([[]] if is_text else self.encodings(task))
        ]
        fit, encoding = max(fits, key=lambda found: found[0])

        def blocks() -> Iterator[Block]:
            yield from _text_blocks(task, encoding, layout.entries(whole=True))

        return fit, Opened(task, blocks(), layout.file.unit)

    def _open_arrays(
        self, file: File, inputs: np.ndarray, labels: np.ndarray | None, ratings: np.ndarray | None
    ) -> tuple[Fit, Opened] | None:
        if not isinstance(inputs, np.ndarray):
            raise UserError(f"{file.name}: the puzzles must be in one array")
        if labels is None and inputs.ndim > 2 and inputs.shape[1] == 2 and inputs.shape[2] > 2:
            inputs, labels = inputs[:, 0], inputs[:, 1]
        if labels is not None and (len(labels), labels.size) != (len(inputs), inputs.size):
            raise UserError(f"the inputs and the labels of {file.name} differ in shape")
        if any(a is not None and a.dtype.kind not in "biuf" for a in (inputs, labels)):
            raise UserError(f"{file.name} holds no numbers; save the boards as integers")
        if (
            np.asarray(ratings).shape != inputs.shape[:1]
            or np.asarray(ratings).dtype.kind not in "iuf"
        ):
            ratings = None
        readings = [(inputs, labels, ratings)]
        if inputs.ndim < 3:  # It may also be a single board.
            readings.append((inputs[None], None if labels is None else labels[None], None))
        found = []
        for arrays in readings:
            sides = [side for side in arrays[0].shape[1:] if side != 1]
            size = math.isqrt(cells := math.prod(sides))
            if sides not in ([size * size], [size, size]) or cells > _MOST_CELLS:
                continue
            if size in self.kind.sizes and inputs.size:
                task = self.kind(size)
                encodings = self.encodings(task)
                if file.path and file.path.is_dir():  # The official builders write tokens.
                    encodings.sort(key=lambda encoding: encoding[0] != 1)
                for encoding in encodings:
                    sample = _array_blocks(task, encoding, *arrays, range(len(arrays[0]))[:SAMPLE])
                    fit = self._fit(task, sample)
                    found += [(fit, task, encoding, arrays)] if fit[2] else []
        if not found:
            return None
        fit, task, encoding, arrays = max(found, key=lambda reading: reading[0])

        def blocks() -> Iterator[Block]:
            count = len(arrays[0])
            rows = _originals(file.path, count) if self.originals and file.path else range(count)
            yield from _array_blocks(task, encoding, *arrays, rows)

        return fit, Opened(task, blocks(), "row")

    def _fit(self, task: Task, blocks: Iterator[Block]) -> Fit:
        rows, faults = next(blocks, (np.zeros(0, row_type(task)), []))
        if not len(rows):
            return 0.01, 0, 0
        boards, labelled = rows["inputs"], has_label(rows)
        questions = self.question_of(boards)
        answers = np.where(labelled[:, None], rows["labels"], boards)
        sound = (questions == boards).all(1) & ~labelled
        sound |= np.asarray(task.check(questions, answers), bool) if task.has("check") else True
        sound[list(task.question_faults(questions))] = False
        score = (len(rows) + sound.sum()) / (2 * (len(rows) + len(faults)))
        # A finished board also reads as a puzzle in which one symbol is blank throughout, so of
        # two encodings that fit equally, the one with fewer blanks is right.
        is_models = bool(self.model and self.model.size == task.size)
        return score, is_models, len(rows), -task.blanks(boards).mean()

    def with_answers(self, task: Task, blocks: Iterator[Block]) -> Iterator[Block]:
        """Make each answer that stands among the puzzles the label of the puzzle it completes."""
        held, waiting = np.zeros(0, row_type(task)), list[Fault]()
        for rows, faults in itertools.chain(blocks, [(None, list[Fault]())]):
            is_last, faults, waiting = rows is None, waiting + faults, []
            rows = held if rows is None else np.concatenate([held, rows]) if len(held) else rows
            held = rows[:0]
            if not has_label(rows).all():
                rows = self._paired(task, rows)
                if not is_last and not has_label(rows[-1:])[0]:  # Its answer may begin the next.
                    rows, held = rows[:-1], rows[-1:]
                    waiting = [fault for fault in faults if fault.place > held["place"][0]]
                    faults = [fault for fault in faults if fault.place <= held["place"][0]]
                at = np.flatnonzero(~has_label(rows))
                questions = self.question_of(boards := rows["inputs"][at])
                marked = (questions != boards).any(1)  # Such a board is its own label.
                rows["inputs"][at], rows["labels"][at[marked]] = questions, boards[marked]
            if self.labelled and task.reveals:  # Copying such a board would count as solving it.
                finished = np.flatnonzero(self.is_answer(task, rows["inputs"])).tolist()
                rows = without(rows, dict.fromkeys(finished, _FINISHED), faults)
            yield rows, faults

    def _paired(self, task: Task, rows: np.ndarray) -> np.ndarray:
        """An answer labels the puzzle above it, or else the one below, or else the nearest."""
        boards, unlabelled = rows["inputs"], ~has_label(rows)
        answers = unlabelled & self.is_answer(task, boards)
        puzzles, used = unlabelled & ~answers, np.zeros(len(rows), bool)

        def label(puzzle: np.ndarray, answer: np.ndarray | np.integer) -> None:
            rows["labels"][puzzle] = boards[answer]
            puzzles[puzzle], answers[answer], used[answer] = False, False, True

        for step in (-1, 1):
            at = np.flatnonzero(answers & np.roll(puzzles, -step))
            at = at[(at + step >= 0) & (at + step < len(rows))]
            at = at[keeps_clues(task, boards[at + step], boards[at])]
            label(at + step, at)
        for answer in np.flatnonzero(answers):
            at = np.flatnonzero(puzzles)
            if len(at := at[keeps_clues(task, boards[at], boards[[answer]])]):
                label(at[np.abs(at - answer).argmin()], answer)
        return rows[~used]


def keeps_clues(task: Task, questions: np.ndarray, boards: np.ndarray) -> np.ndarray:
    """bool [n]: which boards are their question with no more than blanks filled in."""
    return np.asarray(((questions == boards) | task.blanks(questions)).all(1))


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
    chosen: Sequence[int] | np.ndarray,
) -> Iterator[Block]:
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
    for field, what in _FIELDS.items():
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


def _originals(folder: Path, rows: int) -> Sequence[int] | np.ndarray:
    """The first row of each group in a folder of HRM or TRM. The other rows are its variants."""
    if not (folder / GROUPS).is_file():
        return range(rows)
    firsts = np.array(load_integers(folder / GROUPS, 1), np.int64)
    if (folder / PUZZLES).exists() and len(starts := load_integers(folder / PUZZLES, 1)):
        firsts = np.asarray(starts[firsts.clip(0, len(starts) - 1)], np.int64)
    if len(firsts) < 2 or firsts[0] or firsts[-1] != rows or (np.diff(firsts) < 1).any():
        raise UserError(f"{folder / GROUPS} does not fit the {rows:,} rows of {INPUTS}")
    if len(firsts) <= rows:
        log.info(f"{folder} is already augmented: taking its {len(firsts) - 1:,} original puzzles")
    return firsts[:-1]
