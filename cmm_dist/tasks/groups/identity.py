"""A key that a puzzle shares with every renumbering of its cells, values and groups.

This is colour refinement (the Weisfeiler-Leman test): each cell repeatedly takes a new colour from
the colours in its groups. The cells that have the same clue count as one more kind of group.
"""

import numpy as np

from cmm_dist.tasks.base import scramble
from cmm_dist.tasks.groups.puzzle import Puzzle

_MAX_ROUNDS = 32
_MAX_WORK = 2**18  # cells that are singled out, times memberships


def identity(puzzle: Puzzle) -> int:
    groups = {(1, frozenset(group)) for group in puzzle.groups if len(group)}
    for clue in set(puzzle.clues.tolist()) - {0}:
        groups.add((2, frozenset(np.flatnonzero(puzzle.clues == clue).tolist())))
    kinds = np.array([kind for kind, _ in groups], np.uint64)
    sizes = np.array([len(group) for _, group in groups], int)
    members = np.array([cell for _, group in groups for cell in group], int)

    def refined(colours: np.ndarray) -> np.ndarray:
        """Refine each row of `colours` [n, cells] until no more cells can be told apart."""
        places = (np.arange(len(colours))[:, None] * colours.shape[1] + members).ravel()
        for _ in range(_MAX_ROUNDS if groups else 0):
            sums = np.add.reduceat(colours[:, members], sizes.cumsum() - sizes, axis=1)
            following = scramble(colours).ravel()
            np.add.at(following, places, np.repeat(scramble(sums + kinds), sizes, axis=1).ravel())
            before, colours = colours, scramble(following).reshape(colours.shape)
            if len(np.unique(colours)) in (len(np.unique(before)), colours.size):
                break
        return colours

    colours = refined(np.full((1, len(puzzle.clues)), puzzle.values, np.uint64))
    values, counts = np.unique(colours, return_counts=True)
    alike = np.flatnonzero(colours[0] == values[counts.argmax()])
    if len(alike) > 1:
        # Refinement alone cannot tell two regular graphs apart. Singling out each of these cells in
        # turn can. Where that is too much work, the cells' numbers count, so that different
        # puzzles are not taken for one.
        if len(alike) * (len(members) + len(puzzle.clues)) <= _MAX_WORK:
            colours = np.repeat(colours, len(alike), axis=0)
            colours[np.arange(len(alike)), alike] += np.uint64(1)
        else:
            colours = scramble(colours + np.arange(colours.size, dtype=np.uint64))
        colours = refined(colours)
    return int(scramble(colours.sum(1)).sum())
