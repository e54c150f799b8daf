"""One puzzle as users give it, and what makes it a bad one."""

import string
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cmm_dist.tasks.files import Misfit

MAX_CELLS, MAX_VALUES, MAX_MEMBERSHIPS = 10_000, 100, 100_000
_LETTERS = string.ascii_uppercase
ALPHABETS = ("", string.digits[1:] + _LETTERS, _LETTERS, string.digits + _LETTERS)


class Puzzle(NamedTuple):
    values: int
    clues: np.ndarray  # [cells], with 0 for a blank
    groups: Sequence[Sequence[int]]
    width: int = 0  # of a row, where the cells came in rows
    answer: np.ndarray | None = None
    alphabet: int = 0  # among ALPHABETS, where it was written in letters

    @property
    def memberships(self) -> int:
        return sum(map(len, self.groups))

    def members(self) -> list[int]:
        """Its memberships as tokens."""
        return [2 * cell + 2 + (not at) for group in self.groups for at, cell in enumerate(group)]

    def symbol_of(self, value: int) -> str:
        if not 0 < value <= self.values:
            return "."
        return ALPHABETS[self.alphabet][value - 1] if self.alphabet else str(value)

    def written(self, cells: np.ndarray) -> Any:
        """As the puzzle came: a list, a list of rows, or one line of letters."""
        if self.alphabet:
            return "".join(map(self.symbol_of, cells))
        return (cells.reshape(-1, self.width) if self.width else cells).tolist()

    def clash(self, cells: np.ndarray) -> str | None:
        """The first value that stands twice in a group. A blank clashes with nothing."""
        held = cells.tolist()
        for number, group in enumerate(self.groups):
            first: dict[int, int] = {}
            for cell in group:
                if held[cell] and first.setdefault(held[cell], cell) != cell:
                    both = f"{self.cell_name(first[held[cell]])} and {self.cell_name(cell)}"
                    return (
                        f"{both} share group {number}, and both hold {self.symbol_of(held[cell])}"
                    )
        return None

    def cell_name(self, cell: int) -> str:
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
        """Itself, or else a Misfit."""
        cells = len(self.clues)
        require_within_limits(cells, self.values, self.memberships)
        if len(odd := self.clues[(self.clues < 0) | (self.clues > self.values)]):
            raise Misfit(f"a clue is {odd[0]}; values are 1 to {self.values}, and 0 is a blank")
        for number, group in enumerate(self.groups):
            if beyond := [cell for cell in group if not 0 <= cell < cells]:
                raise Misfit(
                    f"group {number} has the cell {beyond[0]}, and the cells are numbered from 0 "
                    f"to {cells - 1}"
                )
            if len(set(group)) < len(group):
                raise Misfit(
                    f"group {number} has the cell {Counter(group).most_common()[0][0]} twice"
                )
            if len(group) > self.values:
                raise Misfit(
                    f"group {number} has {len(group)} cells, which cannot all differ with "
                    f"{self.values} values"
                )
        if clash := self.clash(self.clues):
            raise Misfit(f"clashing clues: {clash}")
        if self.answer is not None and len(self.answer) != cells:
            raise Misfit(f"the output has {len(self.answer)} cells, and the input {cells}")
        if self.answer is not None and (fault := self.answer_fault(self.answer)):
            raise Misfit(fault)
        return self


def require_within_limits(cells: int, values: int, memberships: int) -> None:
    for what, count, limit in (
        ("cells", cells, MAX_CELLS),
        ("values", values, MAX_VALUES),
        ("memberships of a cell in a group", memberships, MAX_MEMBERSHIPS),
    ):
        if count > limit:
            raise Misfit(f"the puzzle has {count:,} {what}, and the limit is {limit:,}")


Found = tuple[int, Puzzle | Misfit]  # what a reader found, and on which line
