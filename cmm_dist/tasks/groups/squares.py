"""Read Sudoku of any side and Latin squares, in numbers or in letters."""

import functools
import math
import re
import string
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cmm_dist.data.readers.files import File, Record
from cmm_dist.data.readers.layout import Layout
from cmm_dist.data.readers.notation import EMPTY, NUMBERS, Notation, written
from cmm_dist.data.readers.reader import parsed
from cmm_dist.tasks.base import ParseError
from cmm_dist.tasks.groups.kinds import Kind, box_of, sudoku_groups
from cmm_dist.tasks.groups.puzzle import ALPHABETS, VALUES_FROM_0, Puzzle

MAX_SIDE = 64
_BLANKS = {*".-_*?\N{MIDDLE DOT}\N{BULLET}", EMPTY, NUMBERS[-1]}
_DIGITS = str.maketrans({NUMBERS[digit]: str(digit) for digit in range(10)})


class _Squares(Notation):
    wide_cells = True

    def is_prose(self, line: str, cells: str) -> bool:
        """Letters are cells here, so a title shows by its words."""
        is_word = re.match(r"\W*([A-Z][a-z]{3}|[a-z]{4,}\W*( \d+\W*)?$)", line) is not None
        return super().is_prose(line, cells) or (is_word and len(cells) < 40 and ".." not in cells)

    def looks_like_board(self, word: str) -> bool:
        return super().looks_like_board(word) and not re.fullmatch(r"\w[a-z_]{,40}", word)

    def is_whole(self, cells: str) -> bool:
        clues = _clues(cells)
        small = {*string.digits[: math.isqrt(len(cells)) + 1]}
        return len({*clues}) < len(clues) - 1 or {*clues} <= small


def layout_of(file: File, hints: Mapping[str, Any]) -> Layout:
    title = "Latin square" if hints.get("kind") == "latin" else "Sudoku"
    symbols = string.digits + string.ascii_letters + "".join(_BLANKS)
    notation = _Squares(title, symbols, range(3, MAX_SIDE + 1))
    return Layout(notation, file, hints)


def _clues(cells: str) -> list[str]:
    return [cell for cell in cells.translate(_DIGITS) if cell not in _BLANKS and cell not in "0xX"]


def _rows(cells: str, side: int) -> list[str]:
    return [cells[at : at + side] for at in range(0, len(cells), side)]


def looks_like_squares(layout: Layout) -> bool:
    """Whether most rows repeat no symbol, and the rows have about as many symbols as cells."""
    side = layout.size
    rows = [_clues(row) for cells in layout.samples[:64] for row in _rows(cells, side)]
    sound = [row for row in rows if len({*row}) == len(row)]
    symbols = len({cell for row in sound for cell in row})
    return 2 * len(sound) > len(rows) and max(3, side // 2) <= symbols <= side + 2 * (side > 9)


def counts_from_zero(layout: Layout) -> bool:
    """0 is a value if another mark is the blank, no row has two, and the top value is absent."""
    cells, side = "".join(layout.samples).translate(_DIGITS), layout.size
    highest = {NUMBERS[side], *ALPHABETS[1][side - 1 : side]}
    if "0" not in cells or highest & {*cells.upper()}:
        return False
    has_blank = not _BLANKS.isdisjoint(cells) or (side < 24 and "X" in cells.upper())
    return has_blank and all(row.count("0") < 2 for row in _rows(cells, side))


def read_squares(layout: Layout, is_latin: bool) -> Iterator[Record]:
    """A full grid that follows its puzzle is that puzzle's answer."""
    found = list[Record]()
    for place, entry in layout.boards(layout.file):
        if type(entry) is tuple:
            entry = tuple(cells.translate(_DIGITS).upper() for cells in entry[:2])
            above = found[-1][1] if found else None
            if type(above) is tuple and not above[1] and _completes(above[0], entry[0]):
                found[-1] = found[-1][0], (above[0], entry[0])
                continue
        found.append((place, entry))
    from_zero = counts_from_zero(layout)
    return parsed(found, lambda entry: _puzzle(entry[0], entry[1], is_latin, from_zero))


def _completes(question: str, board: str) -> bool:
    is_full = len({*map(board.count, {*board})}) == 1 and _BLANKS.isdisjoint(board)
    pairs = zip(question, board, strict=True)
    return is_full and question != board and all(q == a or not _clues(q) for q, a in pairs)


@functools.cache
def _groups(side: int, box: tuple[int, int] | None) -> list[list[int]]:
    return (sudoku_groups(side, box) if box else Kind("latin", side).groups()).tolist()


def _puzzle(question: str, answer: str, is_latin: bool, from_zero: bool) -> Puzzle:
    side = math.isqrt(len(question))
    symbols = {*question, *answer} - _BLANKS - {*"0" * (not from_zero)}
    if side < 24 or not any(cell.isalpha() for cell in symbols - {"X"}):
        symbols.discard("X")  # It is a blank, unless the alphabet reaches it.
    if all(written(cell).isdecimal() for cell in symbols):
        alphabet = VALUES_FROM_0 * from_zero
        value_of = {cell: int(written(cell)) + from_zero for cell in symbols}
    else:
        misses = [sorted(symbols - {*letters[:side]}) for letters in ALPHABETS]
        alphabet = min(range(1, len(ALPHABETS)), key=lambda number: len(misses[number]))
        letters = ALPHABETS[alphabet][:side]
        if misses[alphabet]:
            raise ParseError(f"{written(misses[alphabet][0])!r} is none of {letters}, nor a blank")
        value_of = {cell: letters.index(cell) + 1 for cell in symbols}
    clues = np.array([value_of.get(cell, 0) for cell in question])
    label = np.array([value_of.get(cell, 0) for cell in answer]) if answer else None
    square = Puzzle(side, clues, _groups(side, None), side, label, alphabet)
    if is_latin:
        return square
    suggestion = "if it is a Latin square, give --option kind=latin"
    if box_of(side)[0] == 1:
        raise ParseError(f"no Sudoku has side {side}, because no boxes fit; {suggestion}")
    # Boxes are wider than high, unless the clues fit only the other way.
    for box in (box_of(side), box_of(side)[::-1]):
        puzzle = square._replace(groups=_groups(side, box))
        if not puzzle.clash(clues):
            return puzzle
    if square.clash(clues):
        return square  # `checked` names the clash.
    raise ParseError(f"clashing clues in a box: {puzzle.clash(clues)}; {suggestion}")
