"""Sudoku of side 12, 16 and 25, in numbers or letters, as grids or a board a line."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cmm_dist.tasks.groups.kinds import box_of, sudoku_groups
from cmm_dist.tasks.groups.puzzle import ALPHABETS, Found, Misfit, Puzzle

SIDES = (12, 16, 25)
_BLANKS = {*".-_*?\N{MIDDLE DOT}", "..", "--", "__", ""}
_FRAME = re.compile(r"""[|:\[\]"'\u2500-\u257f]""")
_RULE = re.compile(r"[-+=|*_\s\u2500-\u257f]*")
_TITLE = re.compile(r"\s*(#|//|[A-Za-z][a-z]{3,}(?!.*\.\.)(\W|$))")

Cells = list[str]


def _readings(line: str, side: int) -> list[Cells]:
    """One row; or a whole board, and then perhaps its answer; or nothing."""
    line, counts = _FRAME.sub(" ", line.upper()).strip(), (side, side * side)
    if len(fields := [field.strip() for field in re.split("[,;\t]", line)]) in counts:
        return [fields] if max(map(len, fields)) <= 2 else []
    words = re.findall(r"[^\s,;]+", line)
    if len(words) in counts:
        return [words] if max(map(len, words)) <= 2 else []
    if boards := [list(word) for word in words if len(word) == side * side]:
        return boards[:2]
    return [list("".join(words))] if sum(map(len, words)) in counts else []


def side_of(lines: Sequence[str]) -> int | None:
    """Only where most rows repeat no symbol, and there are more symbols than a 9x9 board has."""
    for side in SIDES:
        boards = [found[0] for line in lines if (found := _readings(line, side))]
        rows = [board[at : at + side] for board in boards for at in range(0, len(board), side)]
        clues = [[cell for cell in row if cell not in _BLANKS and cell.strip("0")] for row in rows]
        sound = [row for row in clues if len(set(row)) == len(row)]
        symbols = {cell for row in sound for cell in row}
        others = sum(not (_RULE.fullmatch(line) or _TITLE.match(line)) for line in lines)
        if len(symbols) > 9 and 2 * len(sound) > max(len(rows), side) and 2 * len(boards) >= others:
            return side
    return None


def read_boards(lines: Iterable[tuple[int, str]], side: int) -> Iterator[Found]:
    """A full grid that follows its puzzle is that puzzle's answer."""
    held: tuple[int, Cells] | None = None
    for place, boards in _boards(lines, side):
        if held and not isinstance(boards, Misfit) and _answers(boards[0], held[1]):
            yield held[0], _puzzle(held[1], boards[0])
            held = None
            continue
        if held:
            yield held[0], _puzzle(held[1])
        held = None
        if isinstance(boards, Misfit):
            yield place, boards
        elif len(boards) == 1:
            held = place, boards[0]
        else:
            yield place, _puzzle(*boards)
    if held:
        yield held[0], _puzzle(held[1])


def _answers(board: Cells, question: Cells) -> bool:
    counts = Counter(board)
    full = set(counts.values()) == {len(counts)} and not _BLANKS & counts.keys()
    return full and all(q in (a, "0", "00", *_BLANKS) for q, a in zip(question, board, strict=True))


def _boards(
    lines: Iterable[tuple[int, str]], side: int
) -> Iterator[tuple[int, list[Cells] | Misfit]]:
    rows: list[tuple[int, Cells | None]] = []

    def grid() -> tuple[int, list[Cells] | Misfit]:
        if bad := [number for number, cells in rows if cells is None]:
            return bad[0], Misfit(f"this is no row of a {side}x{side} Sudoku, nor a whole one")
        if len(rows) < side:
            return rows[0][0], Misfit(f"the {side}x{side} Sudoku has only {len(rows)} rows")
        return rows[0][0], [[cell for _, cells in rows for cell in cells or ()]]

    for number, line in lines:
        found = [] if line.lstrip().startswith("#") else _readings(line, side)
        is_row = bool(found) and len(found[0]) == side
        if _RULE.fullmatch(line) and not (is_row and {*found[0]} <= _BLANKS):
            continue
        is_title = bool(_TITLE.match(line)) and (not found or (is_row and " " in line.strip()))
        if is_title or (found and not is_row):
            yield from [grid()] if rows else []
            yield from [] if is_title else [(number, found)]
            rows = []
        elif not rows and not found and len(line) > 4 * side + 40:
            yield number, Misfit(f"this line does not have the {side * side} cells of a board")
        else:
            rows.append((number, found[0] if found else None))
            if len(rows) == side:
                yield grid()
                rows = []
    yield from [grid()] if rows else []


def _puzzle(question: Cells, answer: Cells | None = None) -> Puzzle | Misfit:
    side, written = math.isqrt(len(question)), {*question, *(answer or ())}
    # Beside another mark for a blank, 0 is a value.
    blanks = _BLANKS if _BLANKS & written else {"0", "00"}
    symbols = written - blanks
    if all(cell.isdecimal() for cell in symbols) and max(map(len, symbols), default=2) > 1:
        alphabet, value_of = 0, {cell: int(cell) for cell in symbols}
        if "0" in symbols and side not in value_of.values():
            return Misfit(f"the values seem to start at 0; number them from 1 to {side}")
    else:
        misses = [sorted(symbols - {*letters[:side]}) for letters in ALPHABETS]
        alphabet = min(range(1, len(ALPHABETS)), key=lambda number: len(misses[number]))
        if misses[alphabet]:
            known = ALPHABETS[alphabet][:side]
            return Misfit(f"{misses[alphabet][0]!r} is none of {known}, nor the board's blank")
        value_of = {letter: value for value, letter in enumerate(ALPHABETS[alphabet][:side], 1)}
    clues = np.array([value_of.get(cell, 0) for cell in question])
    label = np.array([value_of.get(cell, 0) for cell in answer]) if answer else None
    # The boxes of a 12x12 board lie, unless its clues fit only boxes that stand.
    lying, standing = (
        Puzzle(side, clues, sudoku_groups(side, box).tolist(), side, label, alphabet)
        for box in (box_of(side), box_of(side)[::-1])
    )
    return standing if lying.clash(clues) and not standing.clash(clues) else lying
