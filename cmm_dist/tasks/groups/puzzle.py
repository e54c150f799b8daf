"""One puzzle of groups as a user gives it, and the checks that it is valid."""

import string
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cmm_dist.tasks.base import ParseError

MAX_CELLS, MAX_VALUES, MAX_MEMBERSHIPS = 10_000, 100, 100_000
_LETTERS = string.ascii_uppercase
ALPHABETS = ("", string.digits[1:] + _LETTERS, _LETTERS, string.digits + _LETTERS)
# Other ways in which a puzzle was written. They share `Puzzle.alphabet` with the alphabets.
VALUES_FROM_0, NODES_FROM_0, NODES_FROM_1 = range(len(ALPHABETS), len(ALPHABETS) + 3)


class Puzzle(NamedTuple):
    values: int
    clues: np.ndarray  # [cells], with 0 for a blank
    groups: Sequence[Sequence[int]]
    width: int = 0  # of a row, where the cells came in rows
    answer: np.ndarray | None = None
    alphabet: int = 0  # how it was written: an index of ALPHABETS, or one of the values above

    @property
    def memberships(self) -> int:
        return sum(map(len, self.groups))

    @property
    def is_graph(self) -> bool:
        return self.alphabet in (NODES_FROM_0, NODES_FROM_1)

    @property
    def first_cell(self) -> int:
        """The number that the user's file gives to cell 0."""
        return int(self.alphabet == NODES_FROM_1)

    def members(self) -> list[int]:
        """Its memberships as tokens."""
        return [2 * cell + 2 + (not at) for group in self.groups for at, cell in enumerate(group)]

    def symbol_of(self, value: int) -> str:
        if not 0 < value <= self.values:
            return "."
        if 0 < self.alphabet < len(ALPHABETS):
            return ALPHABETS[self.alphabet][value - 1]
        return str(value - (self.alphabet == VALUES_FROM_0))

    def written(self, cells: np.ndarray) -> Any:
        """As the puzzle came: a list, a list of rows, or one line of letters."""
        if 0 < self.alphabet < len(ALPHABETS):
            return "".join(map(self.symbol_of, cells))
        cells = cells - (self.alphabet == VALUES_FROM_0)
        return (cells.reshape(-1, self.width) if self.width else cells).tolist()

    def clash(self, cells: np.ndarray) -> str | None:
        """The first value that stands twice in a group. A blank clashes with nothing."""
        held = cells.tolist()
        for number, group in enumerate(self.groups):
            first: dict[int, int] = {}
            for cell in group:
                if held[cell] and first.setdefault(held[cell], cell) != cell:
                    both = f"{self.cell_name(first[held[cell]])} and {self.cell_name(cell)}"
                    link = "are joined" if self.is_graph else f"share group {number}"
                    return f"{both} {link}, and both hold {self.symbol_of(held[cell])}"
        return None

    def cell_name(self, cell: int) -> str:
        if self.is_graph:
            return f"node {cell + self.first_cell}"
        if not self.width:
            return f"cell {cell}"
        return f"cell {cell} (row {cell // self.width + 1}, column {cell % self.width + 1})"

    def answer_fault(self, answer: np.ndarray) -> str | None:
        if len(cells := np.flatnonzero((answer < 1) | (answer > self.values))):
            return f"the answer has no value from 1 to {self.values} at {self.cell_name(cells[0])}"
        if len(cells := np.flatnonzero((self.clues > 0) & (self.clues != answer))):
            return f"the answer contradicts the clue at {self.cell_name(cells[0])}"
        return (clash := self.clash(answer)) and f"the answer breaks the rules: {clash}"

    def shuffled(self, rng: np.random.Generator) -> "Puzzle":
        """The same puzzle, with its cells and its values numbered at random."""
        order, names = rng.permutation(len(self.clues)), np.r_[0, 1 + rng.permutation(self.values)]
        places = order.argsort()
        groups = [places[list(group)].tolist() for group in self.groups]
        answer = None if self.answer is None else names[self.answer[order]]
        return Puzzle(self.values, names[self.clues[order]], groups, 0, answer)

    def checked(self) -> "Puzzle":
        """Return this puzzle, or raise a ParseError that says why it is invalid."""
        cells = len(self.clues)
        require_within_limits(cells, self.values, self.memberships)
        if len(odd := self.clues[(self.clues < 0) | (self.clues > self.values)]):
            raise ParseError(f"a clue is {odd[0]}; values are 1 to {self.values}, and 0 is a blank")
        for number, group in enumerate(self.groups):
            if beyond := [cell for cell in group if not 0 <= cell < cells]:
                raise ParseError(
                    f"group {number} has the cell {beyond[0]}, and the cells are numbered from 0 "
                    f"to {cells - 1}"
                )
            if len(set(group)) < len(group):
                raise ParseError(
                    f"group {number} has the cell {Counter(group).most_common()[0][0]} twice"
                )
            if len(group) > self.values and self.is_graph:
                both = " and ".join(map(self.cell_name, group))
                raise ParseError(f"{both} are joined, so one colour is not enough")
            if len(group) > self.values:
                raise ParseError(
                    f"group {number} has {len(group)} cells, which cannot all differ with "
                    f"{self.values} values"
                )
        if clash := self.clash(self.clues):
            raise ParseError(f"clashing clues: {clash}")
        if self.answer is not None and len(self.answer) != cells:
            raise ParseError(f"the output has {len(self.answer)} cells, and the input {cells}")
        if self.answer is not None and (fault := self.answer_fault(self.answer)):
            raise ParseError(fault)
        return self


def require_within_limits(cells: int, values: int, memberships: int) -> None:
    for what, count, limit in (
        ("cells", cells, MAX_CELLS),
        ("values", values, MAX_VALUES),
        ("memberships of a cell in a group", memberships, MAX_MEMBERSHIPS),
    ):
        if count > limit:
            raise ParseError(f"the puzzle has {count:,} {what}, and the limit is {limit:,}")
