"""Exact search, as an exact cover.

An option is a digit in a cell. A rule is a cell, or a digit in a row, column or box; each rule
takes exactly one of its options. The search branches on the rule with the fewest options left.

The compiled functions are handed their arrays and allocate none, which halves the compile time.
"""

import numba
import numpy as np

_MET = 64
"""Added to the count of a rule that is met, so that it is never the one with the fewest."""

Tables = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def solve(questions: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    digits = np.ascontiguousarray(questions, np.int64) - 2
    solutions, counts = digits.copy(), np.zeros(len(digits), np.int64)
    tables, no_turns = _tables(units), np.zeros(digits.shape[1], np.int64)
    # One call a puzzle, so that Ctrl-C is heard.
    for row, board in enumerate(digits):
        counts[row] = _search(board, -1, 2, no_turns, solutions[row], tables)
    return (solutions + 2).astype(np.uint8), counts


def generate(
    count: int, clues: int, units: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    size = units.shape[1]
    tables = _tables(units)
    boards = np.full((count, size * size), -1, np.int64)
    solutions, spare = boards.copy(), np.zeros(size * size, np.int64)
    turns = rng.integers(size, size=(count, size * size))
    orders = rng.random((count, size * size)).argsort(1)
    for board, solution, turn, order in zip(boards, solutions, turns, orders, strict=True):
        _search(board, -1, 1, turn, solution, tables)
        board[:] = solution
        left = size * size
        for cell in order.tolist():
            if left <= clues:
                break
            digit, board[cell] = int(board[cell]), -1
            # Any second solution must put another digit in this cell.
            if _search(board, cell * size + digit, 1, turn, spare, tables):
                board[cell] = digit
            else:
                left -= 1
    return (boards + 2).astype(np.uint8), (solutions + 2).astype(np.uint8)


def _tables(units: np.ndarray) -> Tables:
    """The options of each rule, the four rules of each option, and room for the search's state."""
    size = units.shape[1]
    options = np.arange(size**3).reshape(size * size, size)
    options_of = np.concatenate([options, options[units].swapaxes(1, 2).reshape(-1, size)])
    rules_of = options_of.ravel().argsort(kind="stable").reshape(-1, 4) // size
    # Unsigned indices spare numba the test for a negative one.
    return (
        options_of.astype(np.uint16),
        rules_of.astype(np.uint16),
        np.zeros(size**3, np.uint8),
        np.zeros(len(options_of), np.uint8),
        np.zeros((size * size + 1, 3), np.int64),
    )


@numba.njit(cache=True)
def _search(
    board: np.ndarray,
    banned: int,
    enough: int,
    turns: np.ndarray,
    solution: np.ndarray,
    tables: Tables,
) -> int:
    """Count solutions up to `enough`, without the option `banned`; the first goes in `solution`.

    `board` holds digits from 0, and -1 for a blank. `turns` says which option each depth tries
    first.
    """
    options_of, rules_of, blocked, left, stack = tables
    size = options_of.shape[1]

    def block(option: int, step: int) -> None:
        before = blocked[option]
        blocked[option] = before + step
        if before == (step < 0):
            for k in range(4):
                left[rules_of[option, k]] -= step

    def take(option: int, step: int) -> None:
        for k in range(4):
            rule = rules_of[option, k]
            left[rule] += step * _MET
            for j in range(size):
                block(options_of[rule, j], step)

    for option in range(len(blocked)):
        blocked[option] = 0
    for rule in range(len(left)):
        left[rule] = size
    if banned >= 0:
        block(banned, 1)
    blanks = 0
    for cell in range(len(board)):
        if board[cell] < 0:
            blanks += 1
        elif board[cell] >= size or blocked[cell * size + board[cell]]:
            return 0
        else:
            take(cell * size + board[cell], 1)

    # A row of the stack: the rule, how many of its options were tried, and the one now taken.
    found, depth, descending = 0, 0, True
    while depth >= 0:
        if descending and depth == blanks:
            if not found:
                for level in range(depth):
                    solution[stack[level, 2] // size] = stack[level, 2] % size
            found += 1
            if found == enough:
                break
            depth, descending = depth - 1, False
            continue
        if descending:
            fewest = _MET
            for rule in range(len(left)):
                if left[rule] < fewest:
                    fewest, stack[depth, 0] = left[rule], rule
                    if fewest <= 1:
                        break
            stack[depth, 1] = 0
        else:
            take(stack[depth, 2], -1)
        descending = False
        while stack[depth, 1] < size and not descending:
            stack[depth, 2] = options_of[stack[depth, 0], (stack[depth, 1] + turns[depth]) % size]
            stack[depth, 1] += 1
            descending = not blocked[stack[depth, 2]]
        if descending:
            take(stack[depth, 2], 1)
        depth += 1 if descending else -1
    return found
