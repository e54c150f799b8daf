"""Sudoku of side 4, 6 or 9. A blank is token 1, and the digit d is token d + 1."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from cmm_dist.errors import UserError
from cmm_dist.tasks.base import Task, hash_boards
from cmm_dist.tasks.sudoku import symmetry

if TYPE_CHECKING:
    from rich.text import Text

BLANK = 1
BOXES = {4: (2, 2), 6: (2, 3), 9: (3, 3)}
DEFAULT_CLUES = {4: 6, 6: 14, 9: 24}
# Small boards have few variants to give: a 4x4 puzzle has at most 3,071.
DEFAULT_VARIANTS = {4: 10, 6: 100, 9: 1000}
_LATIN_HINT = " (if it is a Latin square, give --option kind=latin)"


@dataclass(frozen=True)
class Sudoku(Task):
    name = "sudoku"
    title = "Sudoku"
    sizes = tuple(BOXES)
    benchmark_size = 9
    benchmark_repository = "sapientinc/sudoku-extreme"
    symbols = ".123456789"
    synonyms: ClassVar[dict[str, str]] = {
        **dict.fromkeys("0_-*xX?\N{MIDDLE DOT}\N{BULLET}", "."),
        **{chr(ord("\N{FULLWIDTH DIGIT ZERO}") + d): ".123456789"[d] for d in range(10)},
    }
    blank = "."
    picture_key = "grey: clue    yellow: changed    red: overwritten clue"
    reveals = True
    reader = "cmm_dist.tasks.sudoku.reader:SudokuReader"

    @property
    def box(self) -> tuple[int, int]:
        """The rows and columns of one box."""
        return BOXES[self.size]

    @property
    def band(self) -> int:
        return self.box[0]

    @property
    def vocab_size(self) -> int:
        return self.size + 2

    @functools.cached_property
    def _units(self) -> np.ndarray:
        """[3 * size, size]: the cells of each row, then each column, then each box."""
        high, wide = self.box
        cells = np.arange(self.seq_len).reshape(self.size, self.size)
        boxes = cells.reshape(wide, high, high, wide).swapaxes(1, 2).reshape(self.size, self.size)
        return np.concatenate([cells, cells.T, boxes])

    def groups(self) -> Sequence[Sequence[int]]:
        return [*self._units.tolist()]

    def _clashes(self, boards: np.ndarray) -> np.ndarray:
        """bool [3 * size, n]: the units that hold a digit twice."""
        word: Any = np.uint16 if self.size <= 9 else np.uint64  # a subclass may be larger
        bits = ((word(1) << np.ascontiguousarray(boards.T, word)) >> word(2))[self._units]
        return bits.sum(1, dtype=word) != np.bitwise_or.reduce(bits, 1)

    def check(self, questions: np.ndarray, answers: np.ndarray) -> np.ndarray:
        questions, answers = np.asarray(questions), np.asarray(answers)
        digits = (answers > BLANK) & (answers < self.vocab_size)
        agrees = (questions == BLANK) | (questions == answers)
        return (digits & agrees).all(1) & ~self._clashes(answers * digits).any(0)

    def draw(self, question: np.ndarray, answer: np.ndarray | None = None) -> Text:
        """Beside an answer the clues stand in brackets, so they show without colour too."""
        from rich.text import Text

        high, wide = self.box
        given = self.to_text(question)
        shown = given if answer is None else self.to_text(answer)

        def rule(left: str, middle: str, right: str) -> str:
            return left + middle.join(["───" * wide] * high) + right

        text = Text(rule("┌", "┬", "┐\n"), no_wrap=True)
        for cell, (clue, digit) in enumerate(zip(given, shown, strict=True)):
            if cell and cell % (high * self.size) == 0:
                text.append(rule("├", "┼", "┤\n"))
            if cell % wide == 0:
                text.append("│")
            if clue == ".":
                text.append(f" {digit} ", {".": "dim", "!": "bold red"}.get(digit, "cyan"))
            elif digit != clue:
                text.append(f"!{digit}!", "bold red")
            else:
                text.append(f" {digit} " if answer is None else f"[{digit}]", "bold")
            if (cell + 1) % self.size == 0:
                text.append("│\n")
        return text.append(rule("└", "┴", "┘"))

    def question_faults(self, questions: np.ndarray) -> dict[int, str]:
        clashes = self._clashes(questions)
        return {
            int(row): f"clashing clues: {self._clash(questions[row], clashes[:, row])}"
            + ("" if clashes[: 2 * self.size, row].any() else _LATIN_HINT)
            for row in np.flatnonzero(clashes.any(0))
        }

    def answer_fault(self, question: np.ndarray, answer: np.ndarray) -> str:
        if len(cells := np.flatnonzero((question != BLANK) & (question != answer))):
            return f"the answer contradicts its question at {self.cell_name(cells[0])}"
        if len(cells := np.flatnonzero(answer == BLANK)):
            return f"the answer leaves {self.cell_name(cells[0])} blank"
        return f"the answer breaks the rules: {self._clash(answer, self._clashes(answer[None]))}"

    def _clash(self, board: np.ndarray, clashes: np.ndarray) -> str:
        unit = int(clashes.argmax())
        digit = np.bincount(board[self._units[unit]])[2:].argmax() + 1
        kind, number = divmod(unit, self.size)
        return f"{digit} stands twice in {('row', 'column', 'box')[kind]} {number + 1}"

    def solve(self, questions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from cmm_dist.tasks.sudoku import search

        return search.solve(np.asarray(questions), self._units)

    def has_no_answer(self, question: np.ndarray) -> bool:
        return self.size in BOXES and not self.solve(question[None])[1][0]

    def has_several_answers(self, question: np.ndarray) -> bool:
        from cmm_dist.tasks.groups.search import has_several_solutions

        return has_several_solutions(question - BLANK, np.array(self.groups()))

    def generate(
        self, count: int, rng: np.random.Generator, clues: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Empty the cells of a random grid, down to `clues`, as long as one solution remains."""
        from cmm_dist.tasks.sudoku import search

        clues = DEFAULT_CLUES[self.size] if clues is None else clues
        if not 0 <= clues < self.seq_len:
            raise UserError(f"--clues must be below {self.seq_len} for a {self}, not {clues}")
        questions, labels = search.generate(count, clues, self._units, rng)
        # The search favours some grids; a random symmetry evens out part of that.
        questions, labels = self.variants(questions, labels, 1, rng)
        return questions[:, 0], labels[:, 0]

    @property
    def default_variants(self) -> int:
        return DEFAULT_VARIANTS[self.size]

    @property
    def max_variants(self) -> int:
        high, wide = self.box
        lines = len(symmetry.line_orders(high, wide)) * len(symmetry.line_orders(wide, high))
        return math.factorial(self.size) * lines * (2 if high == wide else 1) - 1

    def variants(
        self, questions: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        return symmetry.shuffle(questions, labels, count, self.box, rng)

    def signature(self, questions: np.ndarray) -> np.ndarray:
        return symmetry.signature(questions, self.box)

    def identity(self, questions: np.ndarray) -> np.ndarray:
        from cmm_dist.tasks.sudoku import canonical

        return hash_boards(canonical.canonical(questions, self.box))
