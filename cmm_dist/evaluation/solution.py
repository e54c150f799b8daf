"""A model's answer to one puzzle. The checker says whether it is right, and never repairs it."""

import functools
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from cmm_dist.tasks import Task
from cmm_dist.utils.log import log

if TYPE_CHECKING:
    from rich.text import Text

_SILENCE_S = 5


@dataclass(frozen=True)
class Solution:
    """A model's answer to one puzzle, with the checker's verdict."""

    question: Any  # text, or for pairs nested lists of the user's values
    answer: Any
    status: Literal["solved", "unsolved", "unchecked"]  # by the task's checker, if it has one
    segments: int  # the segments of the restart that gave the answer
    runs: int  # the restarts up to and including the successful one, or else all of them
    task: Task = field(repr=False)
    history: tuple[Any, ...] = field(default=(), repr=False)  # the answer after each segment
    tokens: np.ndarray | None = field(default=None, repr=False, compare=False)
    """The question, the answer and the history as tokens, [2 + len(history), cells]."""

    @classmethod
    def of(
        cls, task: Task, boards: np.ndarray, found: bool, segments: int, runs: int
    ) -> "Solution":
        """`boards` holds the question, the answer and its history. `found` says it was picked."""
        question, *answers = boards
        answer, *history = (task.express(question, board) for board in answers)
        status: Any = "unchecked" if not task.has("check") else "solved" if found else "unsolved"
        return cls(
            task.express(question), answer, status, segments, runs, task, (*history,), boards
        )

    @property
    def solved(self) -> bool:
        return self.status == "solved"

    @functools.cached_property
    def has_no_solution(self) -> bool:
        """Whether the puzzle is at fault, and not the model."""
        return self.status == "unsolved" and self.task.has_no_answer(self.boards()[0])

    @functools.cached_property
    def has_several_solutions(self) -> bool:
        """Whether a puzzle that should have a single solution, such as a Sudoku, has more."""
        return self.status != "unchecked" and self.task.has_several_answers(self.boards()[0])

    def to_json(self) -> dict[str, Any]:
        keys = ["question", "answer", "status", "segments", "runs"]
        keys += [key for key in ("has_no_solution", "has_several_solutions") if getattr(self, key)]
        return {key: getattr(self, key) for key in keys}

    def boards(self) -> np.ndarray:
        """Tokens [2, cells]: the question and the answer."""
        assert self.tokens is not None, "only a task with a scorer of its own leaves them out"
        return self.tokens[:2]

    def account(self) -> str:
        """The words that follow `status` when a solution is printed."""
        segments = f"{self.segments} segment{'s' * (self.segments > 1)}"
        several = "; the puzzle has several solutions" * self.has_several_solutions
        if self.solved:
            return f" in {segments}" + f" of restart {self.runs}" * (self.runs > 1) + several
        if self.has_no_solution:
            return "; the puzzle has no solution"
        runs = f"{self.runs} restarts of " if self.runs > 1 else ""
        fault = f"; {self.task.answer_fault(*self.boards())}" if self.status == "unsolved" else ""
        return f" after {runs}{segments}{fault}{several}"

    def draw(self, columns: int = 100) -> "Text":
        """Draw the answer for a terminal that is `columns` wide."""
        return self.task.draw(*self.boards())

    def picture(self, path: str | Path) -> Path:
        """Save the answer, and its history if that was kept, as .png, .svg or .pdf."""
        from cmm_dist.evaluation.picture import save_picture

        save_picture(self, Path(path))
        return Path(path)

    def __str__(self) -> str:
        drawn = self.draw()
        return str(getattr(drawn, "plain", drawn))


class WaitNotice:
    """Says that the work goes on, when no answer has come for a while."""

    def __init__(self) -> None:
        self._answers = self._segments = 0
        self._began = time.monotonic()
        self._due = self._began + _SILENCE_S

    def answered(self) -> None:
        self._answers, self._due = self._answers + 1, time.monotonic() + _SILENCE_S

    def segment(self) -> None:
        self._segments += 1
        if (now := time.monotonic()) >= self._due:
            self._due = now + 2 * _SILENCE_S
            log.info(
                f"still at puzzle {self._answers + 1:,}, after {self._segments:,} segments and "
                f"{now - self._began:,.0f} s"
            )
