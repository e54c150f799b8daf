"""A variant turns or mirrors all grids of a task, and permutes the colours but black.

It is uint8 [10]: the turn's number, and then what each of the colours 1 to 9 becomes.
"""

from collections.abc import Sequence

import numpy as np

PLAIN = np.arange(10, dtype=np.uint8)
MAX_VARIANTS = 8 * 362_880 - 1
# In the official numbering: whether to transpose, and then the step along rows and columns.
_TURNS = (
    *((False, 1, 1), (True, -1, 1), (False, -1, -1), (True, 1, -1)),
    *((False, 1, -1), (False, -1, 1), (True, 1, 1), (True, -1, -1)),
)
_DRAWS = 1280  # at a time. It is fixed, so that asking for more variants only adds to the list


def _turned(grid: np.ndarray, turn: int) -> np.ndarray:
    transpose, down, across = _TURNS[turn]
    return (grid.T if transpose else grid)[::down, ::across]


def _colours(variant: np.ndarray) -> np.ndarray:
    colours = variant.copy()
    colours[0] = 0
    return colours


def apply(variant: np.ndarray, grid: np.ndarray) -> np.ndarray:
    return _colours(variant)[_turned(grid, variant[0])]


def undo(variant: np.ndarray, grid: np.ndarray) -> np.ndarray:
    transpose, down, across = _TURNS[variant[0]]
    plain = _colours(variant).argsort().astype(np.uint8)[grid[::down, ::across]]
    return plain.T if transpose else plain


def codes(variants: np.ndarray) -> np.ndarray:
    """[n, digits] to int64 [n], equal just where the rows are."""
    return variants @ 10 ** np.arange(variants.shape[1], dtype=np.int64)


def _patterns(grids: Sequence[np.ndarray]) -> list[tuple[bytes, np.ndarray]]:
    """For each turn: the grids with their colours numbered as they appear, and those colours."""
    found = []
    for turn in range(len(_TURNS)):
        turned = [_turned(grid, turn) for grid in grids]
        cells = b"".join(grid.tobytes() for grid in turned)
        order = bytes(sorted((c for c in range(1, 10) if c in cells), key=cells.find))
        numbered = cells.translate(bytes.maketrans(order, bytes(range(1, len(order) + 1))))
        shapes = bytes(side for grid in turned for side in grid.shape)
        found.append((shapes + numbered, np.frombuffer(order, np.uint8)))
    return found


def disguise(grids: Sequence[np.ndarray]) -> bytes:
    """Equal just when some variant takes the one list of grids to the other."""
    return min(pattern for pattern, _ in _patterns(grids))


def draw_variants(
    grids: Sequence[np.ndarray],
    count: int,
    rng: np.random.Generator,
    first: np.ndarray | None = None,
) -> np.ndarray:
    """PLAIN or `first`, and more, up to [count + 1, 10]. No two give the same grids."""
    patterns, orders = zip(*_patterns(grids), strict=True)
    alike, used = np.array([patterns.index(pattern) for pattern in patterns]), np.stack(orders)
    kept, before = PLAIN[None] if first is None else first, 0
    while before < len(kept) <= count:
        before = len(kept)
        colours = rng.permuted(np.tile(PLAIN[1:], (_DRAWS, 1)), axis=1)
        turns = rng.integers(len(_TURNS), size=(_DRAWS, 1), dtype=np.uint8)
        kept = np.concatenate([kept, np.hstack([turns, colours])])
        looks = np.column_stack([alike[kept[:, 0]], np.take_along_axis(kept, used[kept[:, 0]], 1)])
        kept = kept[np.sort(np.unique(codes(looks), return_index=True)[1])]
    return kept[: count + 1]
