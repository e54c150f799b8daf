"""Puzzles in JSON: an object with `values`, `input`, `groups` and perhaps `output`."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cmm_dist.data.readers.formats.json_file import BadJson
from cmm_dist.tasks.groups.puzzle import Found, Misfit, Puzzle

_BOARDS = ("input", "puzzle", "question", "board", "grid", "output", "solution", "answer")


def read_puzzles(records: Iterable[tuple[int, Any]]) -> Iterator[Found]:
    for place, record in records:
        try:
            yield place, _puzzle(record)
        except Misfit as error:
            yield place, error


def _puzzle(record: Any) -> Puzzle:
    if isinstance(record, BadJson):
        raise Misfit(record.cause)
    keys = record.keys() if isinstance(record, dict) else ()
    if missing := [key for key in ("values", "input", "groups") if key not in keys]:
        raise Misfit(f"`{missing[0]}` is missing; a puzzle has `values`, `input` and `groups`")
    values, groups, output = record["values"], record["groups"], record.get("output")
    if type(values) is not int or values < 1:
        raise Misfit(f"`values` is how many there are, 1 or more, and not {str(values)[:20]}")
    if not isinstance(groups, list) or not all(map(_are_numbers, groups)):
        raise Misfit("`groups` must be a list of lists of cells, which are numbered from 0")
    clues, width = _cells(record["input"], "input")
    answer = None if output is None else _cells(output, "output")[0]
    return Puzzle(values, clues, groups, width, answer)


def _are_numbers(given: Any) -> bool:
    return isinstance(given, list) and all(type(n) is int and abs(n) < 2**62 for n in given)


def _cells(given: Any, key: str) -> tuple[np.ndarray, int]:
    """With the width of a row, or 0 where there are no rows."""
    nested = isinstance(given, list) and given and isinstance(given[0], list)
    rows = given if nested else [given]
    if not all(map(_are_numbers, rows)) or not rows[0]:
        raise Misfit(
            f"`{key}` must be a list of whole numbers, or rows of them, with 0 for a blank"
        )
    if len({*map(len, rows)}) > 1:
        raise Misfit(f"the rows of `{key}` differ in length; give its cells as one flat list")
    return np.array(rows).ravel(), len(rows[0]) if nested else 0


def as_lines(records: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, str]]:
    """The boards in records that have no groups, as a text file would have them."""
    for place, record in records:
        if isinstance(record, BadJson):
            raise record
        if isinstance(record, dict):
            yield from as_lines((place, record[key]) for key in _BOARDS if record.get(key))
        elif isinstance(record, list) and any(len(str(part)) > 4 for part in record):
            yield from as_lines((place, part) for part in record)
        elif isinstance(record, list):
            yield place, ",".join("" if cell is None else str(cell) for cell in record)
        else:
            yield from ((place, line) for line in str(record).splitlines())
