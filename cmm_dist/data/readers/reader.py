"""A puzzle file: find its task, size and layout from its head, then read it in blocks."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cmm_dist.data.puzzles import block_rows
from cmm_dist.data.readers import grids, tables
from cmm_dist.data.readers.encodings import SAMPLE, share_of_sound
from cmm_dist.data.readers.notation import (
    STATE,
    Entry,
    Fault,
    Line,
    Notation,
    character_fault,
    spreadsheet_damage,
)
from cmm_dist.data.rows import row_type
from cmm_dist.errors import UserError
from cmm_dist.log import log
from cmm_dist.tasks import Task, kinds_to_try
from cmm_dist.tasks.base import UNKNOWN
from cmm_dist.tasks.files import Misfit

HEAD_LINES, HEAD_CHARACTERS = 1000, 500_000
_Item = TypeVar("_Item")

Block = tuple[np.ndarray, list[Fault]]
"""Rows, and the faults of the places among them that gave no row."""


class Opened(NamedTuple):
    task: Task
    blocks: Iterator[Block]
    unit: str
    """What a place counts: "line", "row" or "puzzle"."""


def read_puzzles(
    text: Iterable[str], name: str, task: Task | str | None = None
) -> tuple[Task, Iterator[Block]]:
    """Lines are read as `task` if they can be. If not, the task returned says what they are."""
    return read_numbered(enumerate(text, start=1), name, task)


def read_numbered(
    lines: Iterator[Line], name: str, task: Task | str | None
) -> tuple[Task, Iterator[Block]]:
    head = head_of(lines := _without_saved_states(lines, name))
    detected = _detect(head, task)
    if own := recognised(head, lines, name, task, detected[0] if detected else None):
        return own
    if not detected:
        raise UserError(why_no_puzzles(head, name, task))
    kind, size, is_grid = detected
    if (
        task
        and kind not in (named := kinds_to_try(task)[0])
        and (cause := misfit_of(head, name, named))
    ):
        raise UserError(cause)
    found, layout = task_of(kind, size, name), grids.entries if is_grid else tables.entries
    blocks = to_blocks(found, layout(found, head, itertools.chain(head, lines), name))
    return found, diagnosed(found, blocks, head, name, task)


def recognised(
    head: Sequence[Line],
    rest: Iterator[Line],
    name: str,
    task: Task | str | None,
    rival: type[Task] | None,
) -> tuple[Task, Iterator[Block]] | None:
    """By a task's own reader, unless the text reads as boards of a `rival` that has precedence."""
    model = task if isinstance(task, Task) else None
    for group in kinds_to_try(task):
        for kind in group:
            if own := kind.files().recognise(head, rest, name, model):
                return own
        if rival in group:
            break
    return None


def has_puzzles(lines: Iterator[Line], task: Task | str | None) -> bool:
    return _detect(head_of(lines), task) is not None


def head_of(items: Iterator[tuple[int, _Item]]) -> list[tuple[int, _Item]]:
    head, characters = [], 0
    for item in items:
        head.append(item)
        characters += len(str(item[1]))
        if len(head) == HEAD_LINES or characters > HEAD_CHARACTERS:
            break
    return head


def task_of(kind: type[Task], size: int, name: str) -> Task:
    try:
        return kind(size)
    except UserError as error:
        raise UserError(f"{name}: {error}") from None


def _without_saved_states(lines: Iterator[Line], name: str) -> Iterator[Line]:
    """Sections such as `[State]` hold a game in progress."""
    skipping = False
    for number, line in lines:
        if line[:1] == "[" and (section := re.fullmatch(r"\[([A-Za-z _]+)]\s*", line)):
            skipping = STATE.fullmatch(section[1]) is not None
            if skipping:
                log.info(f"{name}, line {number}: {line.strip()} is no puzzle, and is not read")
        if not skipping:
            yield number, line


def _detect(head: Sequence[Line], task: Task | str | None) -> tuple[type[Task], int, bool] | None:
    """The kind, the size, and whether its boards stand as grids."""
    for group in kinds_to_try(task):
        readings = [(*reading, kind) for kind in group for reading in _readings(kind, head, task)]
        if readings:
            *_, is_grid, size, kind = max(readings, key=lambda reading: reading[:-1])
            return kind, size, is_grid
    return None


def _readings(
    kind: type[Task], head: Sequence[Line], task: Task | str | None
) -> Iterator[tuple[bool, int, bool, int]]:
    """For each size and layout: whether it is the model's, its weight, whether grids, the size."""
    asked = task.size if isinstance(task, kind) else None
    in_lines = tables.votes(Notation(kind), head)
    for size, cells in in_lines.items():
        yield size == asked, cells, False, size
    runs = itertools.groupby(bool(line.strip()) for _, line in head)
    heights = {len(list(run)) for filled, run in runs if filled}
    for size, cells in grids.votes(Notation(kind), head).items():
        # Lines that hold whole boards are rows of a larger one only if gaps set it apart.
        whole = not kind.landmarks and any(side * side <= size for side in in_lines)
        if not whole or size == asked or (heights == {size} and math.sqrt(size) in in_lines):
            # Where a file mixes the two, grids count extra: their reader takes both.
            yield size == asked, cells * (size if size in in_lines else 1), True, size


def misfit_of(head: Sequence[Line], name: str, kinds: Iterable[type[Task]]) -> str | None:
    lines = [line for _, line in head]
    return next((f"{name}: {cause}" for kind in kinds if (cause := kind.misfit(lines))), None)


def diagnosed(
    found: Task, blocks: Iterator[Block], head: Sequence[Line], name: str, task: Task | str | None
) -> Iterator[Block]:
    """Where half of the first rows are bad, one cause for the file beats one for each row."""
    if first := next(blocks, None):
        rows, faults = first
        bad = 1 - share_of_sound(found, rows["inputs"][:SAMPLE])
        poor = 2 * (len(faults) + bad * len(rows)) >= len(faults) + len(rows)
        if poor and (cause := misfit_of(head, name, [type(found), *kinds_to_try(task)[0]])):
            raise UserError(cause)
    return itertools.chain([first] if first else [], blocks)


def why_no_puzzles(head: Sequence[Line], name: str, task: Task | str | None) -> str:
    if not any(line.strip() for _, line in head):
        return f"{name} has no puzzles: it is empty"
    if cause := misfit_of(head, name, itertools.chain(*kinds_to_try(task))):
        return cause
    expected = kinds_to_try(task)[0]
    known = f"{', and '.join(kind.form() for kind in expected)}; write one a line, or as a grid"
    notations = [Notation(kind) for kind in expected]
    for number, line in head:
        if damage := spreadsheet_damage(line):
            return f"{name}, line {number}: {damage}"
        for notation in notations:
            if not notation.is_comment(line) and (boards := notation.boards(line)):
                wrong = "" if notation.size_of(len(boards[0])) else "wrong length: "
                return f"{name}, line {number}: {wrong}{len(boards[0]):,} cells, but {known}"
    where = f"its first {len(head):,} lines" if len(head) > 1 else repr(head[0][1][:40])
    return f"{name} has no puzzle in {where}: {known}"


def in_blocks(
    task: Task, found: Iterable[tuple[int, _Item]], encode: Callable[[_Item], Sequence[Any]]
) -> Iterator[Block]:
    """For a task's own reader. `encode` gives a question and its label, or raises Misfit."""
    rest = iter(found)
    while batch := list(itertools.islice(rest, block_rows(task))):
        rows, faults = [], []
        for place, item in batch:
            try:
                rows.append((*encode(item), np.nan, place))
            except Misfit as error:
                faults.append(Fault(place, str(error)))
        yield np.array(rows, row_type(task)), faults


def to_blocks(task: Task, entries: Iterator[Entry | Fault]) -> Iterator[Block]:
    while batch := list(itertools.islice(entries, block_rows(task))):
        faults = [entry for entry in batch if isinstance(entry, Fault)]
        good = [entry for entry in batch if not isinstance(entry, Fault)]
        rows = np.zeros(len(good), row_type(task))
        foreign = {}
        if good:
            rows["place"], questions, answers, rows["rating"] = zip(*good, strict=True)
            rows["inputs"] = task.from_text(questions)
            answered = np.fromiter(map(bool, answers), bool)
            rows["labels"][answered] = task.from_text([answer for answer in answers if answer])
            for field, what, texts in (
                ("labels", "answer", answers),
                ("inputs", "puzzle", questions),
            ):
                for row in np.flatnonzero(rows[field].max(1) == UNKNOWN):
                    cell = int(rows[field][row].argmax())
                    foreign[row] = character_fault(task, f"the {what}", texts[row], cell)
        faults += [Fault(int(rows["place"][row]), cause) for row, cause in foreign.items()]
        yield np.delete(rows, list(foreign)) if foreign else rows, faults
