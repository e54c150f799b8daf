"""A puzzle of groups for the terminal."""

import numpy as np
from rich.text import Text

from cmm_dist.tasks.groups.puzzle import Puzzle

_CORNERS = " ╵╷│╴┘┐┤╶└┌├─┴┬┼"  # by the lines that meet: up 1, down 2, left 4, right 8


def _regions(puzzle: Puzzle) -> np.ndarray:
    """[rows, columns]: groups that are no lines and tile the board, or else one region."""
    rows, columns = np.divmod(np.arange(len(puzzle.clues)), puzzle.width)
    region = np.full(len(rows), -1)
    lines, areas = list[list[int]](), list[list[int]]()
    for group in map(list, puzzle.groups):
        spread = len({*rows[group]}), len({*columns[group]})
        if min(spread) < len(group):  # no diagonal
            (lines if min(spread) == 1 else areas).append(group)
    for number, group in enumerate(areas + lines * bool(areas)):  # a region may be a whole row
        if (region[group] < 0).all():
            region[group] = number
    return (region * (region >= 0).all()).reshape(-1, puzzle.width)


def draw(puzzle: Puzzle, wrong: np.ndarray) -> Text:
    """Beside an answer the clues stand in brackets, so they show without colour too."""
    shown = puzzle.clues if puzzle.answer is None else puzzle.answer
    digits = len(puzzle.symbol_of(puzzle.values))

    def cell(number: int) -> Text:
        symbol, given = puzzle.symbol_of(shown[number]).rjust(digits), puzzle.clues[number] > 0
        if wrong[number]:
            return Text(f"!{symbol}!", "bold red")
        if given:
            return Text(f" {symbol} " if puzzle.answer is None else f"[{symbol}]", "bold")
        return Text(f" {symbol} ", "cyan" if shown[number] else "dim")

    if not puzzle.width:
        firsts = range(0, len(shown), 20)
        lines = [
            [Text(f"{at + puzzle.first_cell:>4}: ", "dim"), *map(cell, range(len(shown))[at:][:20])]
            for at in firsts
        ]
        return Text("\n").join(Text.assemble(*line) for line in lines)

    regions = np.pad(_regions(puzzle), 1, constant_values=-1)
    upright, level = regions[:, 1:] != regions[:, :-1], regions[1:] != regions[:-1]
    corners = upright[:-1] + 2 * upright[1:] + 4 * level[:, :-1] + 8 * level[:, 1:]
    ruled, text = upright.any(0), Text(no_wrap=True)
    for row, meeting in enumerate(corners):
        if level[row].any():
            for column, corner in enumerate(meeting):
                text.append(_CORNERS[corner] * int(ruled[column]))
                text.append(" ─"[corner // 8] * (digits + 2) * (column < puzzle.width))
            text.append("\n" * (row < len(corners) - 1))
        for column in range(puzzle.width + 1) if row < len(corners) - 1 else ():
            text.append(" │"[int(upright[row + 1, column])] * int(ruled[column]))
            text.append(cell(row * puzzle.width + column) if column < puzzle.width else "\n")
    return text
