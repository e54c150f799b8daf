"""The tokeniser for boards: it turns a line of text, or a list of numbers, into cells.

A run of cells is a string with one character a cell. An empty spreadsheet cell and a number that
is not one character long get private-use characters, so that they fit in such a string too.
"""

import math
import re
from collections.abc import Container
from typing import Any

from cmm_dist.tasks.base import ParseError

EMPTY = "\ue000"
NUMBERS = {number: chr(0xE002 + number) for number in range(-1, 1000)}
FILLERS = EMPTY + " "
"""At the end of a row, these may be cells or may follow the row."""
SHORTEST_WORD = 12
"""A word of this many cells was meant as a board, even if it has a wrong length."""

_NUMBER_OF = {cell: number for number, cell in NUMBERS.items()}
_WIDE_CELLS: dict[Any, str] = {
    **dict.fromkeys(["", None], EMPTY),
    **dict.fromkeys(["-1", "..", "--", "__"], "."),
    **{f"{number:02}": NUMBERS[number] if number > 9 else str(number) for number in range(100)},
    **NUMBERS,
}
is_rule = re.compile(r"[-=_*~+|!:\s\u2500-\u257f]*").fullmatch


def written(cell: str) -> str:
    """A cell as the user wrote it."""
    return str(_NUMBER_OF.get(cell, cell.replace(EMPTY, " ")))


def _cell(value: Any) -> str | None:
    if isinstance(value, str) and len(value) == 1:
        return value
    return EMPTY if value != value else _WIDE_CELLS.get(value)  # NaN differs from itself.


def lines_in(value: Any) -> list[str]:
    """The lines of a board that is text, a list of cells, or a list of rows."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if not isinstance(value, list):
        return [] if value is None else str(value).strip("\r\n").splitlines()
    are_rows = value and type(value[0]) is str and sum(len(str(v)) for v in value) > 2 * len(value)
    if are_rows or not {list, dict}.isdisjoint(map(type, value)):
        return [line for part in value for line in lines_in(part)]
    if None in (cells := [*map(_cell, value)]):
        raise ParseError(f"the puzzle has {str(value[cells.index(None)])[:20]} in a cell")
    return ["".join(cells)]  # type: ignore[arg-type]


def spreadsheet_damage(text: str) -> str | None:
    """The error message for text that holds a number in scientific notation."""
    if "+" in text and (number := re.search(r"(?<![\w.])\d([.,]\d{1,99})?[eE]\+\d\d\b", text)):
        return (
            f"a spreadsheet has turned a puzzle into the number {number[0]}, and its digits are "
            "lost; import the original with that column formatted as text"
        )
    return None


class Notation:
    """How the boards of one task are written, at any size."""

    wide_cells = False
    """Whether a line of two-digit words is a row of numbers, and not of pairs of cells."""

    def __init__(self, title: str, symbols: str, sizes: Container[int], landmarks: str = ""):
        self.title, self.symbols, self.sizes, self.landmarks = title, symbols, sizes, landmarks
        self.spaces_count = " " in symbols
        self._delete_cells = dict.fromkeys(map(ord, [*symbols, EMPTY, *NUMBERS.values()]))
        digits = "".join(symbol for symbol in "0123456789." if symbol in symbols)
        self.is_plain = re.compile(f"[{digits}{EMPTY}]+").fullmatch
        """Whether a line holds only digits and dots that are cells. Most lines do."""
        spaces = "" if self.spaces_count else r"\s/!"
        self._word = re.compile(rf"""[^,;:\t|"'=()\[\]{{}}\u2502\u2503\u2551\u200b{spaces}]+""")

    def share_of_cells(self, text: str) -> float:
        if self.is_plain(text):
            return 1.0
        return 1 - len(text.translate(self._delete_cells)) / len(text) if text else 0.0

    def is_comment(self, line: str) -> bool:
        text = line.lstrip().removeprefix('"')
        if text.startswith("#") and "#" in self.symbols:
            return line == "#" or self.share_of_cells("".join(self.split(text))) < 0.75
        return text.startswith(("#", "//", "%", "```"))

    def is_prose(self, line: str, cells: str) -> bool:
        return self.share_of_cells(cells) < 0.75

    def looks_like_board(self, word: str) -> bool:
        return len(word) >= SHORTEST_WORD and self.share_of_cells(word) >= 0.8

    def is_whole(self, cells: str) -> bool | None:
        """Whether the cells are a whole board and not one row, if their content tells."""
        if not self.landmarks or cells[:1] in _NUMBER_OF:  # Numbers do not show their landmarks.
            return None
        return any(mark in cells for mark in self.landmarks)

    def size_on_one_line(self, cells: str, fewest: int = 16) -> int:
        """The size of the board that these cells make up, or 0. Fewer than `fewest` are a row."""
        size = math.isqrt(len(cells))
        fits = size * size >= max(fewest, len(cells.rstrip(FILLERS)))
        return size if fits and size in self.sizes and self.is_whole(cells) is not False else 0

    def holds_board(self, value: Any) -> bool:
        """Whether a field of a record was meant as one board."""
        try:
            cells = "".join(self.rows_of(value))
        except ParseError:
            return False
        is_small = not self.wide_cells and self.share_of_cells(cells) == 1 and not cells.isspace()
        return self.looks_like_board(cells) or bool(is_small and self.size_on_one_line(cells, 4))

    def split(self, line: str) -> list[str]:
        """Return the boards on a line, or else all of its cells as one string."""
        if self.is_plain(line):
            return [line]
        if "#" in line and "#" not in self.symbols:
            line = re.split(r"\s#", line, maxsplit=1)[0]
        words = self._word.findall(line)
        are_rows = len(words) > 3 and {*map(len, words)} == {len(words)}
        if not are_rows and (boards := [*filter(self.looks_like_board, words)]):
            return boards
        if self.spaces_count:
            return ["".join(words)]
        for delimiter in ",\t;":
            if line.count(delimiter) >= 3:
                cells = [_cell(field.strip(' "[]')) for field in line.split(delimiter)]
                if None not in cells:
                    return ["".join(cells)]  # type: ignore[arg-type]
        if len(words) > 3 and (self.wide_cells or "-1" in words or min(map(len, words)) == 1):
            words = [_cell(word) or word for word in words] if max(map(len, words)) < 3 else words
        return ["".join(words)]

    def rows_of(self, board: Any) -> list[str]:
        """The rows of a board that is a field of a record, without any rules between them."""
        if isinstance(board, str) and self.is_plain(board):
            return [board]
        lines = lines_in(board)
        if self.spaces_count:
            return lines
        rows = ["".join(self.split(line)) for line in lines]
        widths = {len(row) for row in rows if not is_rule(row)}  # Dashes may also be blanks.
        return [row for row in rows if len(row) in widths or not is_rule(row)]
