"""Exact search, which generates puzzles and counts their solutions. It never changes an answer."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

GAVE_UP = -1
_MOST_VALUES, _MOST_CELLS, _MOST_GUESSES = 36, 36**2, 20_000  # when counting solutions
# Loading numba takes longer than plain Python needs for a few small puzzles.
_FEW_PUZZLES, _FEW_CELLS, _FEW_GUESSES = 8, 81, 300
_counted = itertools.count()


def has_several_solutions(clues: np.ndarray, groups: np.ndarray) -> bool:
    """Whether a search of limited length finds two solutions.

    `clues` holds values from 1, and 0 for a blank. Each row of `groups` has a cell for every value.
    """
    cells, values = len(clues), groups.shape[1]
    if values > _MOST_VALUES or cells > _MOST_CELLS:
        return False

    def count(run: Callable[..., int], guesses: int) -> int:
        stack = np.empty((cells + 1, cells), np.int64)
        stack[0] = np.where(clues > 0, (1 << clues.astype(np.int64)) >> 1, (1 << values) - 1)
        return run(stack, groups.astype(np.int64), np.zeros(cells, np.int64), guesses, 2)

    is_few = cells <= _FEW_CELLS and next(_counted) < _FEW_PUZZLES
    found = count(_search, _FEW_GUESSES) if is_few else GAVE_UP
    return (count(compiled_search(), _MOST_GUESSES) if found == GAVE_UP else found) == 2


@functools.cache
def compiled_search() -> Callable[..., int]:
    import numba.extending

    numba.extending.register_jitable(_narrow)
    return numba.njit(cache=True)(_search)


def _narrow(open_to: np.ndarray, groups: np.ndarray) -> bool:
    """Strike out what is taken, and place a value that has one place left. False at a dead end."""
    every, changed = (1 << groups.shape[1]) - 1, True
    while changed:
        changed = False
        for group in range(len(groups)):
            taken = once = twice = 0
            for at in range(groups.shape[1]):
                bits = open_to[groups[group, at]]
                if not bits & (bits - 1):
                    if taken & bits or not bits:
                        return False
                    taken |= bits
                twice |= once & bits
                once |= bits
            if once != every:
                return False
            for at in range(groups.shape[1] if taken != every else 0):
                bits = open_to[groups[group, at]]
                if bits & (bits - 1):
                    left = bits & ~taken
                    left = left & ~twice or left
                    changed |= left != bits
                    open_to[groups[group, at]] = left
    return True


def _search(
    stack: np.ndarray, groups: np.ndarray, turns: np.ndarray, guesses: int, enough: int
) -> int:
    """Count solutions up to `enough`, or return GAVE_UP. The last of `enough` is in `stack[0]`.

    `stack` is int64 [cells + 1, cells], and its first row has a bit for each value that is open to
    a cell. Each group has a cell for every value. `turns` says which value a cell tries first.
    """
    found, depth, values, cells = 0, 0, groups.shape[1], stack.shape[1]
    while depth >= 0:
        if not _narrow(stack[depth], groups):
            depth -= 1
            continue
        chosen, fewest = -1, values + 1
        for cell in range(cells):
            bits, count = stack[depth, cell], 0
            while bits:
                bits, count = bits & (bits - 1), count + 1
            if 1 < count < fewest:
                chosen, fewest = cell, count
        if chosen < 0 and (found := found + 1) < enough:
            depth -= 1
            continue
        for cell in range(cells):
            stack[0 if chosen < 0 else depth + 1, cell] = stack[depth, cell]
        if chosen < 0:
            return found
        if (guesses := guesses - 1) < 0:
            return GAVE_UP
        value = turns[chosen]
        while not stack[depth, chosen] >> value & 1:
            value = (value + 1) % values
        stack[depth, chosen] ^= 1 << value
        depth += 1
        stack[depth, chosen] = 1 << value
    return found
