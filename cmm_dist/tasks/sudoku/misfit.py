"""Sudoku as other programs write it: what can be unpacked, and why the rest cannot be read."""

import math
import re
from collections import Counter
from collections.abc import Sequence

_BLANKS = {*"._-*?0"}
_LINES = 200


def unpacked(lines: Sequence[str]) -> Sequence[str]:
    """OpenSudoku saves each cell as `value|notes|editable|`. Only a fixed cell is a clue."""
    if not lines or not (game := re.fullmatch(r"version: \d\s*(.*)\|\s*", "".join(lines))):
        return lines
    fields = game[1].split("|")
    step, rest = divmod(len(fields), 81)
    if rest or step < 3:
        return lines
    cells = zip(fields[::step], fields[step - 1 :: step], strict=True)
    return ["".join(value if editable == "0" else "." for value, editable in cells)]


def misfit(lines: Sequence[str], sizes: Sequence[int]) -> str | None:
    lines = [line for line in lines if re.search(r"\w", line) and line.lstrip()[0] != "#"]
    words = [re.findall(r"[\w.*?-]+", line) for line in lines[:_LINES]]
    if 2 * sum(map(_has_pencil_marks, words)) > len(words):
        return (
            "these are pencil marks (a cell's candidates), which are not read; save the clues "
            "alone, with . or 0 for every other cell"
        )
    rows = [row for line in words for row in _rows(line)]
    widths = Counter(map(len, rows))
    for side, count in widths.most_common(1):
        clues = [[c for c in row if c not in _BLANKS] for row in rows if len(row) == side]
        symbols = len({cell for row in clues for cell in row})
        sound = sum(len(set(row)) == len(row) for row in clues)
        whole = side <= count <= 2 * sound and min(side - 1, max(10, side // 2)) <= symbols <= side
        if whole and side > 3 and side not in sizes and (side > 9 or symbols == side):
            return (
                f"this is a {side}x{side} Sudoku, and the task sudoku has side "
                f"{', '.join(map(str, sizes[:-1]))} or {sizes[-1]}; the task groups reads those of "
                "side 12, 16 and 25, and takes any other as JSON"
            )
    return None


def _has_pencil_marks(words: list[str]) -> bool:
    """A word of rising digits for each cell, or nine places for each cell."""
    for word in words:
        if len(word) == 9**3 and all(c in f".0{at % 9 + 1}" for at, c in enumerate(word)):
            return True
    cells = [word.removeprefix("u") for word in words]
    rising = all(re.fullmatch(r"[.0]|1?2?3?4?5?6?7?8?9?", cell) for cell in cells)
    return (
        rising
        and len(cells) in (4, 6, 9, 16, 36, 81)
        and max(map(len, cells)) > 1
        and (not all(int(cell) <= len(cells) for cell in cells if cell.isdecimal()))
    )


def _rows(words: list[str]) -> list[Sequence[str]]:
    """The rows of cells on a line, which is one row or a whole board."""
    cells: Sequence[str] = words
    if any(len(word) > 2 for word in words):
        longest = max(words, key=len)
        cells = longest if len(longest) >= 25 else "".join(words)
    side = math.isqrt(len(cells))
    whole = side * side == len(cells) and side > 4
    if whole and len(set(cells) - _BLANKS) <= side:
        return [cells[first : first + side] for first in range(0, len(cells), side)]
    return [cells]
