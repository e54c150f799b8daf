"""Answer puzzles. The answer is the network's alone; the checker only says if it is right."""

import functools
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.evaluation.protocol import Protocol
from cmm_dist.evaluation.search import Attempt, Goal, search
from cmm_dist.log import log
from cmm_dist.model.recursion import Recursion
from cmm_dist.tasks import Task, require_task

if TYPE_CHECKING:
    from rich.text import Text

_SILENCE_S = 5


@dataclass(frozen=True)
class Solution:
    question: Any  # text, or for pairs nested lists of the user's values
    answer: Any
    status: Literal[
        "solved", "unsolved", "unchecked"
    ]  # what the task's checker says, if it has one
    segments: int  # of the run that gave the answer
    runs: int  # up to and including the one that solved it, or else all
    task: Task = field(repr=False)
    history: tuple[Any, ...] = field(default=(), repr=False)  # the answer after each segment
    tokens: np.ndarray | None = field(default=None, repr=False, compare=False)

    @property
    def solved(self) -> bool:
        return self.status == "solved"

    @functools.cached_property
    def has_no_solution(self) -> bool:
        """Whether the puzzle is at fault, and not the model."""
        return self.status == "unsolved" and self.task.has_no_answer(self.boards()[0])

    def to_json(self) -> dict[str, Any]:
        keys = ("question", "answer", "status", "segments", "runs")
        return {
            key: getattr(self, key) for key in keys + ("has_no_solution",) * self.has_no_solution
        }

    def every_board(self) -> np.ndarray:
        """Tokens [2 + len(history), cells]: the question, the answer and the history."""
        if self.tokens is not None:
            return self.tokens
        tokens = self.task.from_text([self.question, self.answer, *self.history])
        return np.where(tokens < self.task.vocab_size, tokens, 0).astype(np.uint8)

    def boards(self) -> np.ndarray:
        """Tokens [2, cells]: the question and the answer."""
        return self.every_board()[:2]

    def account(self) -> str:
        """The words that follow `status`."""
        segments = f"{self.segments} segment{'s' * (self.segments > 1)}"
        if self.solved:
            return f" in {segments}" + (f" of run {self.runs}" if self.runs > 1 else "")
        if self.has_no_solution:
            return "; the puzzle has no solution"
        runs = f"{self.runs} runs of " if self.runs > 1 else ""
        fault = f"; {self.task.answer_fault(*self.boards())}" if self.status == "unsolved" else ""
        return f" after {runs}{segments}{fault}"

    def draw(self, columns: int = 100) -> "Text":
        """For a terminal that is `columns` wide."""
        return self.task.draw(*self.boards())

    def picture(self, path: str | Path) -> Path:
        """Save the answer, and its history if that was kept, as .png, .svg or .pdf."""
        from cmm_dist.evaluation.picture import save_picture

        save_picture(self, Path(path))
        return Path(path)

    def __str__(self) -> str:
        drawn = self.draw()
        return str(getattr(drawn, "plain", drawn))


class _Wait:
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


def solve(
    recursion: Recursion,
    blocks: Iterable[Puzzles],
    protocol: Protocol | None = None,
    *,
    history: bool = False,
    batch_size: int | None = None,
    attempts: Callable[..., Iterator[Attempt]] = search,
) -> Iterator[Solution]:
    """In order. The checker picks the answer, or with no checker the halting rule.

    Where neither does, it is the last answer of the run that was surest of it.
    """
    task, protocol = recursion.network.task, protocol or Protocol()

    def questions() -> Iterator[np.ndarray]:
        for block in blocks:
            require_task(task, block.task)
            read_as.extend([block.task] * len(block))
            yield from block.inputs

    # Each block's own task object knows how its puzzles were written.
    read_as, wait = deque[Task](), _Wait()
    goal = Goal(halting_pick=not task.has("check"), history=history, gives_up=True)
    for attempt in attempts(recursion, questions(), protocol, goal, batch_size, (), wait.segment):
        task = read_as.popleft()
        found = attempt.halted if goal.halting_pick else attempt.accepted
        pick, solved = attempt.pick_or_surest(found), attempt.accepted is not None
        yield Solution(
            question=task.express(attempt.question),
            answer=task.express(attempt.question, pick.answer),
            status="solved" if solved else "unsolved" if task.has("check") else "unchecked",
            segments=pick.segments,
            runs=pick.run + 1 if found else attempt.started or protocol.restarts,
            task=task,
            history=tuple(task.express(attempt.question, board) for board in pick.history),
            tokens=np.stack([attempt.question, pick.answer, *pick.history]),
        )
        wait.answered()
