"""The symmetries of Sudoku: digits, bands, rows in a band, stacks, columns in a stack, and the
transpose where boxes are square."""

import functools
import itertools

import numpy as np

from cmm_dist.tasks.base import scramble

# Index arrays of this many boards stay in the processor's cache.
_BOARDS_AT_ONCE = 1024


@functools.cache
def line_orders(lines: int, groups: int) -> np.ndarray:
    """Every order of `groups` groups of `lines` lines that keeps each group together."""
    inner = list(itertools.permutations(range(lines)))
    return np.array(
        [
            [
                group * lines + line
                for group, order in zip(outer, orders, strict=True)
                for line in order
            ]
            for outer in itertools.permutations(range(groups))
            for orders in itertools.product(inner, repeat=groups)
        ]
    )


def shuffle(
    questions: np.ndarray,
    labels: np.ndarray,
    count: int,
    box: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """[n, S] -> [n, count, S]: each puzzle under `count` symmetries drawn uniformly."""
    high, wide = box
    size, total = high * wide, len(questions) * count
    cells = size * size
    row_part = np.repeat(line_orders(high, wide) * size, size, axis=1).astype(np.uint8)
    column_part = np.tile(line_orders(wide, high), size).astype(np.uint8)

    # One byte holds a cell's label and, in bit 4, whether it is a clue: one gather moves both.
    packed = (labels | (questions > 1).astype(np.uint8) << 4).reshape(-1, size, size)
    packed = np.stack([packed, packed.swapaxes(1, 2)], axis=1).ravel()
    transposed = rng.integers(2 if high == wide else 1, size=total)
    origins = (np.arange(total) // max(count, 1) * 2 + transposed) * cells
    rows = rng.integers(len(row_part), size=total)
    columns = rng.integers(len(column_part), size=total)
    tokens = np.zeros((total, 16), np.uint8)
    tokens[:, 2 : size + 2] = rng.random((total, size)).argsort(1) + 2

    new_questions, new_labels = np.empty((2, total, cells), np.uint8)
    offsets = np.arange(_BOARDS_AT_ONCE, dtype=np.uint16).repeat(cells).reshape(-1, cells) * 16
    for first in range(0, total, _BOARDS_AT_ONCE):
        part = slice(first, first + _BOARDS_AT_ONCE)
        places = row_part.take(rows[part], 0) + column_part.take(columns[part], 0)
        moved = packed.take(places + origins[part, None])
        new_labels[part] = tokens[part].take(offsets[: len(moved)] + (moved & 15))
        new_questions[part] = (new_labels[part] - 1) * (moved >> 4) + 1
    shape = (len(questions), count, cells)
    return new_questions.reshape(shape), new_labels.reshape(shape)


def signature(questions: np.ndarray, box: tuple[int, int]) -> np.ndarray:
    """uint64 [n] that no symmetry changes.

    Colour refinement: each clue takes a new colour from the sums of the colours in its row, column,
    box, band, stack and digit. Sums ignore order, and rows and columns are treated alike.
    """
    high, wide = box
    size = high * wide
    puzzle, cell = np.nonzero(questions > 1)
    row, column = np.divmod(cell, size)
    band, stack = row // high, column // wide
    groups = (row, band, column, stack, band * high + stack, questions[puzzle, cell] - 2)
    slots = [puzzle * size + group for group in groups]
    colours = np.ones(len(cell), np.uint64)

    def around(slot: np.ndarray, salt: int) -> np.ndarray:
        sums = np.full(len(questions) * size, salt, np.uint64)
        np.add.at(sums, slot, colours)
        return scramble(sums).take(slot)

    for _ in range(2):
        across = scramble(around(slots[0], 1) + around(slots[1], 1 << 20))
        down = scramble(around(slots[2], 1) + around(slots[3], 1 << 20))
        colours = scramble(across + down + around(slots[4], 1 << 30) + around(slots[5], 1 << 40))
    total = np.zeros(len(questions), np.uint64)
    np.add.at(total, puzzle, colours)
    return total
