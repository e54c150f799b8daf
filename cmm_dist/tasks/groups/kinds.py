"""The kinds of puzzle that the generator knows, and their groups."""

import math
import re
from typing import NamedTuple

import numpy as np

from cmm_dist.errors import UserError

BOARDS = ("sudoku", "jigsaw", "diagonal", "latin", "samurai")
GRAPHS = ("colouring", "flat")
MIXTURE = (
    "sudoku,sudoku,sudoku,jigsaw,jigsaw,diagonal,latin,sudoku:6,"
    "colouring:50,flat:50,flat:36,colouring:28:4"
)
_LARGEST_SIDE = 25


class Kind(NamedTuple):
    name: str
    values: int
    nodes: int = 0  # of a graph

    @property
    def edges(self) -> int:
        """About where a random graph ceases to be colourable: 2.3 a node for three colours."""
        return round(self.nodes * round((self.values - 0.5) * math.log(self.values) - 0.45, 1))

    @property
    def room(self) -> tuple[int, int, int]:
        """Its values, cells and memberships."""
        if self.nodes:
            return self.values, self.nodes, 2 * self.edges
        groups = self.groups()
        return self.values, int(groups.max()) + 1, groups.size

    def groups(self) -> np.ndarray:
        """Of a board, [groups, side]. A jigsaw's last `side` are its regions before they move."""
        side = self.values
        cells = np.arange(side * side).reshape(side, side)
        if self.name == "latin":
            return np.concatenate([cells, cells.T])
        groups = sudoku_groups(side)
        if self.name == "diagonal":
            return np.concatenate([groups, [cells.diagonal(), cells[:, ::-1].diagonal()]])
        if self.name != "samurai":
            return groups
        step = side - math.isqrt(side)
        sheet = np.arange((2 * step + side) ** 2).reshape(2 * step + side, -1)
        corners = step * np.array([(0, 0), (0, 2), (1, 1), (2, 0), (2, 2)])
        boards = [sheet[r : r + side, c : c + side].ravel()[groups] for r, c in corners]
        groups = np.unique(np.concatenate(boards), axis=0)  # four boxes are shared
        return np.searchsorted(np.unique(groups), groups)


def box_of(side: int) -> tuple[int, int]:
    """Rows and columns, as near to a square as can be, and no higher than wide."""
    high = max(n for n in range(1, math.isqrt(side) + 1) if side % n == 0)
    return high, side // high


def sudoku_groups(side: int, box: tuple[int, int] | None = None) -> np.ndarray:
    high, wide = box or box_of(side)
    cells = np.arange(side * side).reshape(side, side)
    boxes = cells.reshape(wide, high, high, wide).swapaxes(1, 2).reshape(side, side)
    return np.concatenate([cells, cells.T, boxes])


def kinds_in(text: str, side: int) -> list[Kind]:
    """From a list such as "jigsaw,sudoku:16,colouring:50:3"."""
    return [_kind(word.strip(), side) for word in str(text).split(",")]


def _kind(word: str, side: int) -> Kind:
    name, *numbers = word.split(":")
    form = rf"({'|'.join(BOARDS)})(:\d+)?|({'|'.join(GRAPHS)})(:\d+){{0,2}}"
    if not re.fullmatch(form, word):
        raise UserError(
            f"{word!r} is not a kind of puzzle that the generator knows; list some of "
            f"{', '.join(BOARDS)}, each with an optional :SIDE, and {' or '.join(GRAPHS)}, with "
            "an optional :NODES or :NODES:COLOURS"
        )
    if name in GRAPHS:
        nodes, colours = [*map(int, numbers), *(50, 3)[len(numbers) :]]
        if colours < 3 or nodes < 6 * colours:
            raise UserError(f"{word} needs 3 or more colours, and 6 or more nodes for each")
        return Kind(name, colours, nodes)
    side = int(numbers[0]) if numbers else side
    largest = {"jigsaw": 12, "diagonal": 16, "samurai": 9}.get(name, _LARGEST_SIDE)
    if not 4 <= side <= largest:
        raise UserError(f"the generator makes {name} of side 4 to {largest}, not {side}")
    high, wide = box_of(side)
    if (name in ("sudoku", "diagonal") and high == 1) or (name == "samurai" and high != wide):
        raise UserError(
            f"no {name} has side {side}, because no boxes fit that side; choose another"
        )
    return Kind(name, side)
