"""Read puzzles of groups. A file is read whole, since its largest puzzle sets the row length."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.readers import tables
from cmm_dist.data.readers.files import File, Record, first_pass, open_file
from cmm_dist.data.readers.reader import CERTAIN, Opened, Reader, in_blocks, parsed
from cmm_dist.errors import UserError
from cmm_dist.tasks import kind_named
from cmm_dist.tasks.base import ParseError
from cmm_dist.tasks.groups import Groups, graphs, squares
from cmm_dist.tasks.groups.puzzle import Puzzle

# `values` or `groups` may come first, and be longer than the start of the file.
_OWN_KEYS = re.compile(r'"groups"\s*:\s*\[\s*[\[\]]|"values"\s*:\s*\d')
_NEEDS_COLOURS = "is a graph; give its number of colours, as in --option colours=3 or colors=3"


class GroupReader(Reader):
    hints = ("colours", "colors", "kind")
    form = (
        "groups are JSON Lines with `values`, `input` and `groups`; a graph needs its number of "
        "colours, as in --option colours=3"
    )

    def score(self, file: File) -> float:
        is_own = _OWN_KEYS.search(file.start) or graphs.is_dimacs(file) or self.other_sudoku(file)
        return CERTAIN if is_own else 0.0

    def other_sudoku(self, file: File) -> str | None:
        """Describe the file's Sudoku, if it is one that the task sudoku cannot hold."""
        if file.format not in ("lines", "values"):
            return None
        layout = squares.layout_of(file, self.given)
        if not (side := layout.size) or not squares.looks_like_squares(layout):
            return None
        if side not in kind_named("sudoku").sizes:
            return f"{side}x{side} Sudoku"
        from_zero = squares.counts_from_zero(layout)
        return f"{side}x{side} Sudoku that is numbered from 0" if from_zero else None

    def holds(self, path: Path) -> bool:
        if not path.is_file():  # A pipe can be read only once.
            return False
        with open_file(path) as file:
            return self.score(file) > 0

    def survey(self, paths: Mapping[str, Path]) -> Groups:
        return _room_for(p for file in first_pass(paths) for p in self._puzzles(file) or [])

    def read(self, file: File) -> Opened | None:
        if (puzzles := self._puzzles(file)) is None:
            return None
        found = list(puzzles)
        task = self.model if isinstance(self.model, Groups) else _room_for(found)
        return Opened(task, in_blocks(task, found, task.encode), file.unit)

    def _puzzles(self, file: File) -> Iterator[Record] | None:
        colours, kind = self.given.get("colours", self.given.get("colors")), self.given.get("kind")
        if kind not in (None, "latin", "sudoku"):
            raise UserError(f"--option kind={kind}: give latin or sudoku")
        if file.format == "shards":
            return ((place, _stored(puzzle, file.name)) for place, puzzle in file)
        if graphs.is_dimacs(file) or (colours is not None and file.format == "lines"):
            if type(colours) is not int or colours < 1:
                raise UserError(f"{file.name} {_NEEDS_COLOURS}")
            found = graphs.read_graphs(file, colours)
        elif colours is not None:
            raise UserError(
                "--option colours is for graphs in DIMACS's form or as lists of edges, and "
                f"{file.name} is neither"
            )
        elif file.format == "values" and _OWN_KEYS.search(file.start):
            columns = tables.Columns(file.name, self.given)
            found = parsed(file, lambda record: _of_record(record, columns))
        elif (
            file.format in ("lines", "values")
            and (layout := squares.layout_of(file, self.given)).size
        ):
            found, file.unit = squares.read_squares(layout, kind == "latin"), layout.file.unit
        else:
            return None
        return parsed(found, Puzzle.checked)


def _room_for(found: Iterable[Record]) -> Groups:
    sizes = [(p.values, len(p.clues), p.memberships) for _, p in found if isinstance(p, Puzzle)]
    return Groups(*np.max([(1, 1, 2), *sizes], 0).tolist())


def _stored(puzzle: Puzzles, name: str) -> Puzzle:
    if not isinstance(task := puzzle.task, Groups) or puzzle.labels is None:
        raise UserError(f"{name} holds {task} puzzles, but groups are asked for")
    return task.decode(puzzle.inputs[0], puzzle.labels[0])


def _of_record(record: Any, columns: tables.Columns) -> Puzzle:
    selection, fields = columns.of_record(record)
    if not selection or not {"values", "groups"} <= {*selection.names}:
        raise ParseError("a key is missing; a puzzle has `values`, `input` and `groups`")
    values, groups = record["values"], record["groups"]
    given, output, _ = selection.take(fields)
    if type(values) is not int or values < 1:
        raise ParseError(f"`values` is how many there are, 1 or more, and not {str(values)[:20]}")
    if not isinstance(groups, list) or not all(map(_are_numbers, groups)):
        raise ParseError("`groups` must be a list of lists of cells, which are numbered from 0")
    clues, width = _cells(given, "input")
    answer = None if output is None else _cells(output, "output")[0]
    return Puzzle(values, clues, groups, width, answer)


def _are_numbers(given: Any) -> bool:
    return isinstance(given, list) and all(type(n) is int and abs(n) < 2**62 for n in given)


def _cells(given: Any, key: str) -> tuple[np.ndarray, int]:
    """Return the cells, and the width of a row or 0 if they did not come in rows."""
    nested = isinstance(given, list) and given and isinstance(given[0], list)
    rows = given if nested else [given]
    if not all(map(_are_numbers, rows)) or not rows[0]:
        raise ParseError(f"`{key}` must be a list of whole numbers or of rows, with 0 for a blank")
    if len({*map(len, rows)}) > 1:
        raise ParseError(f"the rows of `{key}` differ in length; give its cells as one flat list")
    return np.array(rows).ravel(), len(rows[0]) if nested else 0
