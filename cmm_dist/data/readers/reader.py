"""A puzzle file: find its task, size and layout from its head, then read it in blocks."""

import itertools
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
from cmm_dist.tasks import Task, kinds
from cmm_dist.tasks.base import UNKNOWN

HEAD_LINES, HEAD_CHARACTERS = 1000, 500_000

Block = tuple[np.ndarray, list[Fault]]
"""Rows, and the faults of the places among them that gave no row."""


def read_puzzles(text: Iterable[str], name: str) -> tuple[Task, Iterator[Block]]:
    lines = enumerate(text, start=1)
    head, characters = [], 0
    for line in lines:
        head.append(line)
        characters += len(line[1])
        if len(head) == HEAD_LINES or characters > HEAD_CHARACTERS:
            break
    # Where a file mixes the two, grids count extra: their reader also takes a board on one line.
    scores = [
        (cells * (size if layout is grids and size in in_lines else 1), layout is grids, key, size)
        for key, kind in kinds().items()
        for in_lines in [tables.votes(Notation(kind), head)]
        for layout, sizes in ((tables, in_lines), (grids, grids.votes(Notation(kind), head)))
        for size, cells in sizes.items()
    ]
    if not scores:
        raise UserError(_why_no_puzzles(head, name))
    _, is_grid, key, size = max(scores)
    try:
        task = kinds()[key](size)
    except UserError as error:
        raise UserError(f"{name}: {error}") from None
    layout = grids.entries if is_grid else tables.entries
    return task, _blocks(task, layout(task, head, itertools.chain(head, lines), name))


def _why_no_puzzles(head: Sequence[Line], name: str) -> str:
    if not any(line.strip() for _, line in head):
        return f"{name} has no puzzles: it is empty"
    known = (
        "a Sudoku has 16, 36 or 81 cells, and a maze is a square of '#' and spaces with an S and "
        "a G, at most 128 a side; write one a line, or as a grid"
    )
    notations = [Notation(kind) for kind in kinds().values()]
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
