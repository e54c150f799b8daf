"""Exact search, for the generator alone. No model's answer ever passes through it."""

import numba
import numpy as np

GAVE_UP = -1


@numba.njit(cache=True)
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


@numba.njit(cache=True)
def search(stack: np.ndarray, groups: np.ndarray, turns: np.ndarray, guesses: int) -> int:
    """1 if there is a solution, which is then in `stack[0]`; 0 if there is none; or GAVE_UP.

    `stack` is int64 [cells + 1, cells], and its first row has a bit for each value that is open to
    a cell. Each group has a cell for every value. `turns` says which value a cell tries first.
    """
    depth, values, cells = 0, groups.shape[1], stack.shape[1]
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
        for cell in range(cells):
            stack[0 if chosen < 0 else depth + 1, cell] = stack[depth, cell]
        if chosen < 0:
            return 1
        if (guesses := guesses - 1) < 0:
            return GAVE_UP
        value = turns[chosen]
        while not stack[depth, chosen] >> value & 1:
            value = (value + 1) % values
        stack[depth, chosen] ^= 1 << value
        depth += 1
        stack[depth, chosen] = 1 << value
    return 0
