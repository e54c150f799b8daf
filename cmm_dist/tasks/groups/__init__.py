"""Cells that each take a value, and groups of cells whose values must all differ.

A puzzle's groups travel in its row of tokens, so puzzles of any shapes share shards and batches:

    cells         1 for a blank and v + 1 for the value v, as in Sudoku; then padding
    a header      how many values there are, the width of a row or 0, and the alphabet or 0
    memberships   group after group, 2 (cell + 1) for each member, plus 1 for the first; padding

A label or an answer has its cells in the same places, and padding behind them.
"""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cmm_dist.errors import UserError
from cmm_dist.tasks.base import PADDING, Task
from cmm_dist.tasks.groups.kinds import MIXTURE, Kind, kinds_in
from cmm_dist.tasks.groups.puzzle import MAX_VALUES, ParseError, Puzzle, require_within_limits

if TYPE_CHECKING:
    from rich.text import Text

BLANK, HEADER = 1, 3


def _take(rows: Any, columns: Any) -> Any:
    """Pick `columns` from each row of an array or a tensor."""
    if isinstance(rows, np.ndarray):
        return np.take_along_axis(rows, columns, 1)
    return rows.gather(1, columns)


@dataclass(frozen=True)
class Groups(Task):
    """Room for puzzles of up to `size` values, and so many `cells` and `memberships`."""

    cells: int = 0  # 0: as the generator needs
    memberships: int = 0
    kinds: str = ""  # what the generator makes

    name = "groups"
    reader = "cmm_dist.tasks.groups.reader:GroupReader"
    sizes = range(1, MAX_VALUES + 1)
    benchmark_size = 9
    reveals = True
    needs_labels = False
    checks_tensors = True
    preset = "groups"
    picture_key = "a colour for each value    red: breaks a rule"

    def __post_init__(self) -> None:
        if not self.cells:
            object.__setattr__(self, "kinds", self.kinds or MIXTURE)
            needs = np.max([kind.room for kind in self._kinds], 0).tolist()
            for field, need in zip(("size", "cells", "memberships"), needs, strict=True):
                object.__setattr__(self, field, need)
        try:
            require_within_limits(self.cells, self.size, self.memberships)
        except ParseError as error:
            raise UserError(str(error)) from None

    def __str__(self) -> str:
        return f"groups of up to {self.cells:,} cells and {self.size} values"

    @property
    def _kinds(self) -> list[Kind]:
        return kinds_in(self.kinds, self.size)

    @property
    def band(self) -> int:
        return self.cells  # no boxes are ruled in a picture

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.cells + HEADER + self.memberships

    @property
    def question_tokens(self) -> int:
        return max(2 * self.cells + 2, self.vocab_size, 2**8)

    @property
    def vocab_size(self) -> int:
        return self.size + 2

    @property
    def token_rule(self) -> str:
        return (
            f"The first {self.cells} tokens are the cells: 1 for a blank, v + 1 for the value v, "
            "and then 0. The next three are the number of values, 0 and 0. Then, group after "
            "group, 2 (cell + 1) for each member, plus 1 for a group's first; and then 0."
        )

    def encode(self, puzzle: Puzzle) -> tuple[np.ndarray, np.ndarray]:
        """Its question and its label, which is all padding where it has no answer."""
        cells = len(puzzle.clues)
        if cells > self.cells or puzzle.values > self.size or puzzle.memberships > self.memberships:
            raise ParseError(
                f"the puzzle has {cells:,} cells, {puzzle.values} values and "
                f"{puzzle.memberships:,} memberships, and the model has room for {self.cells:,}, "
                f"{self.size} and {self.memberships:,}; model.mixer=groups takes any size"
            )
        question, label = np.zeros((2, self.seq_len), self.token_type)
        question[:cells] = puzzle.clues + BLANK
        rest = [puzzle.values, puzzle.width, puzzle.alphabet, *puzzle.members()]
        question[self.cells : self.cells + len(rest)] = rest
        if puzzle.answer is not None:
            label[:cells] = puzzle.answer + BLANK
        return question, label

    def decode(self, question: np.ndarray, label: np.ndarray | None = None) -> Puzzle:
        clues, header, members = np.split(question.astype(int), [self.cells, self.cells + HEADER])
        values, width, alphabet = header.tolist()
        clues, members = clues[clues != PADDING] - BLANK, members[members != PADDING]
        groups = [g.tolist() for g in np.split(members // 2 - 1, np.flatnonzero(members % 2))[1:]]
        answer = None
        if label is not None and label.any():
            answer = (label[: len(clues)].astype(int) - BLANK).clip(0)
        return Puzzle(values, clues, groups, width, answer, alphabet)

    def blanks(self, questions: np.ndarray) -> np.ndarray:
        return (np.asarray(questions) == BLANK) & (np.arange(self.seq_len) < self.cells)

    def check(self, questions: Any, answers: Any) -> Any:
        """It takes NumPy arrays or torch tensors, and uses only methods that both have."""
        if not hasattr(questions, "gather"):
            questions, answers = np.asarray(questions, np.int64), np.asarray(answers, np.int64)
        given, held = questions[:, : self.cells], answers[:, : self.cells]
        is_value = (held > BLANK) & (held <= questions[:, self.cells, None] + BLANK)
        lawful = (given == PADDING) | (is_value & ((given == BLANK) | (given == held)))
        members = questions[:, self.cells + HEADER :]
        values = _take(held * is_value, (members // 2 - 1).clip(0, self.cells - 1))
        pairs = ((members % 2).cumsum(1) * self.vocab_size + values) * (members > 0)
        pairs = _take(pairs, pairs.argsort(1))
        twice = (pairs[:, 1:] == pairs[:, :-1]) & (pairs[:, 1:] > 0)
        return lawful.all(1) & ~twice.any(1)

    def has_several_answers(self, question: np.ndarray) -> bool:
        """Only a board whose every group holds every value is expected to have a single answer."""
        from cmm_dist.tasks.groups.search import has_several_solutions

        puzzle = self.decode(question)
        is_board = puzzle.values > 2 and {len(group) for group in puzzle.groups} == {puzzle.values}
        return is_board and has_several_solutions(puzzle.clues, np.array(puzzle.groups))

    def generate(
        self, count: int, rng: np.random.Generator, clues: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A colouring has many answers, and so gets no label."""
        from cmm_dist.tasks.groups.generate import generate

        kinds = self._kinds
        made = [generate(kinds[at], rng, clues) for at in rng.integers(len(kinds), size=count)]
        questions, labels = zip(*map(self.encode, made), strict=True)
        return np.stack(questions), np.stack(labels)

    @property
    def default_variants(self) -> int:
        """The mixer for groups treats all variants alike, and would learn nothing from them."""
        return 0

    @property
    def max_variants(self) -> int:
        return math.factorial(min(self.cells, 12)) * math.factorial(min(self.size, 12)) - 1

    def variants(
        self, questions: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        puzzles = map(self.decode, questions, labels)
        rows = np.array([[self.encode(p.shuffled(rng)) for _ in range(count)] for p in puzzles])
        return rows[:, :, 0], rows[:, :, 1]

    def identity(self, questions: np.ndarray) -> np.ndarray:
        from cmm_dist.tasks.groups.identity import identity

        return np.array([identity(self.decode(question)) for question in questions], np.uint64)

    def resized(self, like: Task) -> Task:
        return like

    def sizes_of(self, questions: np.ndarray) -> Sequence[str]:
        sizes = (questions[:, : self.cells] != PADDING).sum(1), questions[:, self.cells]
        return [f"{cells} cells, {values} values" for cells, values in zip(*sizes, strict=True)]

    def express(self, question: np.ndarray, answer: np.ndarray | None = None) -> Any:
        puzzle = self.decode(question, answer)
        return puzzle.written(puzzle.clues if puzzle.answer is None else puzzle.answer)

    def to_text(self, tokens: np.ndarray) -> str:
        """A question's line of JSON."""
        puzzle = self.decode(tokens)._replace(alphabet=0)
        clues = puzzle.written(puzzle.clues)
        return json.dumps({"values": puzzle.values, "input": clues, "groups": puzzle.groups})

    def symbol_of(self, token: int) -> str:
        return str(token - BLANK) if token > BLANK else ""

    def board(self, question: np.ndarray) -> np.ndarray:
        """Cells that came in no rows fill a square."""
        puzzle = self.decode(question)
        cells = len(puzzle.clues)
        width = puzzle.width or math.ceil(math.sqrt(cells))
        return np.pad(np.arange(cells), (0, -cells % width), constant_values=-1).reshape(-1, width)

    def lawful(self, question: np.ndarray, answer: np.ndarray) -> np.ndarray:
        puzzle, lawful = self.decode(question), super().lawful(question, answer)
        for group in map(np.array, puzzle.groups):
            held = answer[group]
            lawful[group] &= ((held[:, None] == held).sum(1) == 1) | (held == BLANK)
        return lawful

    def answer_fault(self, question: np.ndarray, answer: np.ndarray) -> str:
        puzzle = self.decode(question)
        return puzzle.answer_fault(answer[: len(puzzle.clues)].astype(int) - BLANK) or ""

    def draw(self, question: np.ndarray, answer: np.ndarray | None = None) -> Text:
        from cmm_dist.tasks.groups.drawing import draw

        shown = question if answer is None else answer
        return draw(self.decode(question, answer), ~self.lawful(question, shown))
