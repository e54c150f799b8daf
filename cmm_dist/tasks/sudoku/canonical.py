"""The canonical form of a Sudoku, which it shares with all its symmetric variants."""

import numba
import numpy as np

from cmm_dist.tasks.sudoku.symmetry import line_orders


def canonical(questions: np.ndarray, box: tuple[int, int]) -> np.ndarray:
    """uint8 [n, S]: of the variants with a fullest line on top, the one that sorts first.

    Digits are numbered as they appear.
    """
    high, wide = box
    size = high * wide
    grids = questions.reshape(-1, 1, size, size).astype(np.int64) - 1
    if high == wide:
        grids = np.concatenate([grids, grids.swapaxes(2, 3)], axis=1)
    best = np.full((len(questions), size), np.iinfo(np.int64).max)
    work = np.zeros((size + 1, size + 3), np.int64)
    clues = (grids > 0).sum(3)
    fullest = np.ascontiguousarray(clues == clues.max((1, 2), keepdims=True))
    _smallest(np.ascontiguousarray(grids), fullest, line_orders(wide, high), high, best, work)
    digits = best[:, :, None] >> 4 * np.arange(size - 1, -1, -1) & 15
    return digits.reshape(len(questions), size * size).astype(np.uint8)


@numba.njit(cache=True)
def _smallest(
    grids: np.ndarray,
    fullest: np.ndarray,
    column_orders: np.ndarray,
    high: int,
    best: np.ndarray,
    work: np.ndarray,
) -> None:
    """For each order of columns, try rows depth first and leave any that sorts after the best.

    A row of `best` is a number with four bits a cell. A row of `work` belongs to a depth: the new
    name of each digit (index 0: how many are named), the row being tried, and the rows in use.
    """
    size = grids.shape[2]
    tried, used = size + 1, size + 2
    for puzzle in range(grids.shape[0]):
        for way in range(grids.shape[1] * len(column_orders)):
            side, order = divmod(way, len(column_orders))
            depth = 0
            work[0, tried] = -1
            while depth >= 0:
                work[depth, tried] += 1
                row = work[depth, tried]
                if row == size:
                    depth -= 1
                    continue
                if work[depth, used] >> row & 1 or not (depth or fullest[puzzle, side, row]):
                    continue
                if depth % high and row // high != work[depth - 1, tried] // high:
                    continue
                for digit in range(size + 1):
                    work[depth + 1, digit] = work[depth, digit]
                value = 0
                for column in range(size):
                    digit = grids[puzzle, side, row, column_orders[order, column]]
                    if digit and not work[depth + 1, digit]:
                        work[depth + 1, 0] += 1
                        work[depth + 1, digit] = work[depth + 1, 0]
                    # A blank sorts last: full rows first leaves the fewest ties to follow.
                    value = value * 16 + (work[depth + 1, digit] if digit else 15)
                    if value > best[puzzle, depth] >> 4 * (size - 1 - column):
                        value = -1
                        break
                if value < 0:
                    continue
                if value < best[puzzle, depth]:
                    best[puzzle, depth] = value
                    for later in range(depth + 1, size):
                        best[puzzle, later] = 1 << 62
                if depth + 1 < size:
                    work[depth + 1, used] = work[depth, used] | 1 << row
                    work[depth + 1, tried] = -1
                    depth += 1
