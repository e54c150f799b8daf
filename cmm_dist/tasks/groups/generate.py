"""Random boards with one solution, and graphs with a planted colouring."""

import itertools

import numpy as np

from cmm_dist.tasks.groups.kinds import Kind
from cmm_dist.tasks.groups.puzzle import Puzzle
from cmm_dist.tasks.groups.search import compiled_search

_GUESSES = 100  # A clue stays unless so many show that the solution is still the only one.


def generate(kind: Kind, rng: np.random.Generator, clues: int | None = None) -> Puzzle:
    if kind.nodes:
        edges = (_flat_edges if kind.name == "flat" else _random_edges)(kind, rng)
        names = rng.permutation(kind.nodes)
        return Puzzle(kind.values, np.zeros(kind.nodes, int), names[edges].tolist())
    side, groups = kind.values, kind.groups()
    cells, every = int(groups.max()) + 1, (1 << side) - 1
    stack, search = np.empty((cells + 1, cells), np.int64), compiled_search()
    while True:
        if kind.name == "jigsaw":
            groups[-side:] = _regions(kind.groups()[-side:], rng)
        stack[0], turns = every, rng.integers(side, size=cells)
        if search(stack, groups, turns, 4 * cells, 1) == 1:
            break
    solution, board, left = stack[0].copy(), stack[0].copy(), cells
    for cell in rng.permutation(cells).tolist():
        if left <= (clues or 0):
            break
        stack[0] = board
        stack[0, cell] ^= every  # any second solution has another value here
        if search(stack, groups, turns, _GUESSES, 1) == 0:
            board[cell], left = every, left - 1
    answer = np.log2(solution).astype(int) + 1
    width = side if cells == side * side else 0
    return Puzzle(side, answer * (board != every), groups.tolist(), width, answer)


def _regions(boxes: np.ndarray, rng: np.random.Generator) -> list[list[int]]:
    """Neighbouring regions trade cells, as long as each stays in one piece."""
    side = len(boxes)
    beside = [
        {r * side + c for r, c in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)) if 0 <= c < side}
        for y, x in itertools.product(range(side), repeat=2)
    ]

    def whole(region: set[int]) -> bool:
        rest = set(region)
        reached = [rest.pop()]
        for cell in reached:
            reached += beside[cell] & rest
            rest -= beside[cell]
        return not rest

    regions = [set(box) for box in boxes.tolist()]
    for one, other, *picks in rng.integers(side**2, size=(4 * side**2, 4)).tolist():
        a, b = regions[one % side], regions[other % side]
        borders = [sorted(c for c in own if beside[c] & far) for own, far in ((a, b), (b, a))]
        if a is not b and borders[0]:
            traded = {
                border[pick % len(border)] for border, pick in zip(borders, picks, strict=True)
            }
            if whole(a ^ traded) and whole(b ^ traded):
                a ^= traded
                b ^= traded
    return [sorted(region) for region in regions]


def _random_edges(kind: Kind, rng: np.random.Generator) -> np.ndarray:
    """Any pairs of nodes that differ in colour. Node n has the colour n mod `values`."""
    edges: dict[tuple[int, int], None] = {}
    while len(edges) < kind.edges:
        a, b = sorted(rng.integers(kind.nodes, size=2).tolist())
        if (a - b) % kind.values:
            edges[a, b] = None
    return np.array(list(edges))


def _flat_edges(kind: Kind, rng: np.random.Generator) -> np.ndarray:
    """Spread evenly over pairs of colours and over nodes, so that a degree gives nothing away."""
    pairs, edges = list(itertools.combinations(range(kind.values), 2)), []
    for number, pair in enumerate(pairs):
        count = len(range(number, kind.edges, len(pairs)))
        classes = [rng.permutation(np.arange(c, kind.nodes, kind.values)) for c in pair]
        first, second = (np.resize(nodes, count) for nodes in classes)
        rng.shuffle(second)
        while len(single := np.unique(first * kind.nodes + second, return_index=True)[1]) < count:
            swap = [np.setdiff1d(np.arange(count), single)[0], rng.integers(count)]
            second[swap] = second[swap[::-1]]
        edges.append(np.stack([first, second], 1))
    return np.concatenate(edges)
