"""A puzzle file: find its task, size and layout from its head, then read it in blocks."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cmm_dist.data.puzzles import block_rows
from cmm_dist.data.readers import grids, tables
from cmm_dist.data.readers.notation import (
    Entry,
    Fault,
    Line,
    Notation,
    character_fault,
    spreadsheet_damage,
)
from cmm_dist.data.rows import row_type
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task, kinds_to_try
from cmm_dist.tasks.base import UNKNOWN

HEAD_LINES, HEAD_CHARACTERS = 1000, 500_000

Block = tuple[np.ndarray, list[Fault]]
"""Rows, and the faults of the places among them that gave no row."""


def read_puzzles(
    text: Iterable[str], name: str, task: Task | str | None = None
) -> tuple[Task, Iterator[Block]]:
    """Lines are read as `task` if they can be. If not, the task returned says what they are."""
    lines = enumerate(text, start=1)
    head, characters = [], 0
    for line in lines:
        head.append(line)
        characters += len(line[1])
        if len(head) == HEAD_LINES or characters > HEAD_CHARACTERS:
            break
    if not (detected := _detect(head, name, task)):
        raise UserError(_why_no_puzzles(head, name, task))
    found, is_grid = detected
    layout = grids.entries if is_grid else tables.entries
    return found, _blocks(found, layout(found, head, itertools.chain(head, lines), name))


def _detect(head: Sequence[Line], name: str, task: Task | str | None) -> tuple[Task, bool] | None:
    """The task, and whether its boards stand as grids."""
    for group in kinds_to_try(task):
        readings = [(*reading, kind) for kind in group for reading in _readings(kind, head, task)]
        if readings:
            *_, is_grid, size, kind = max(readings, key=lambda reading: reading[:-1])
            try:
                return kind(size), is_grid
            except UserError as error:
                raise UserError(f"{name}: {error}") from None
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


def _why_no_puzzles(head: Sequence[Line], name: str, task: Task | str | None) -> str:
    if not any(line.strip() for _, line in head):
        return f"{name} has no puzzles: it is empty"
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


def _blocks(task: Task, entries: Iterator[Entry | Fault]) -> Iterator[Block]:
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
