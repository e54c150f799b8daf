"""Answer puzzles. The answer is the network's alone; the checker only says if it is right."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.inference.protocol import Protocol
from cmm_dist.inference.search import Goal, search
from cmm_dist.model.recursion import Recursion
from cmm_dist.tasks import Task, require_task


@dataclass(frozen=True)
class Solution:
    question: str
    answer: str
    status: Literal["solved", "unsolved"]  # `solved` only if the task's checker accepts the answer
    segments: int  # of the run that gave the answer
    runs: int  # up to and including the one that solved it, or else all
    task: Task = field(repr=False)
    history: tuple[str, ...] = field(default=(), repr=False)  # the answer after each segment

    @property
    def solved(self) -> bool:
        return self.status == "solved"

    def to_json(self) -> dict[str, Any]:
        keys = ("question", "answer", "status", "segments", "runs")
        return {key: getattr(self, key) for key in keys}

    def boards(self) -> np.ndarray:
        """uint8 [2, cells]: the question and the answer."""
        tokens = self.task.from_text([self.question, self.answer])
        return np.where(tokens < self.task.vocab_size, tokens, 0).astype(np.uint8)

    def account(self) -> str:
        """The words that follow `status`."""
        segments = f"{self.segments} segment{'s' * (self.segments > 1)}"
        if self.solved:
            return f" in {segments}" + (f" of run {self.runs}" if self.runs > 1 else "")
        runs = f"{self.runs} runs of " if self.runs > 1 else ""
        return f" after {runs}{segments}; {self.task.answer_fault(*self.boards())}"

    def __str__(self) -> str:
        return self.task.draw(*self.boards()).plain


def solve(
    recursion: Recursion,
    blocks: Iterable[Puzzles],
    protocol: Protocol | None = None,
    *,
    history: bool = False,
    batch_size: int | None = None,
) -> Iterator[Solution]:
    """In order. An unsolved puzzle carries the last answer of the run that was surest of it."""
    task, protocol = recursion.network.task, protocol or Protocol()

    def questions() -> Iterator[np.ndarray]:
        for block in blocks:
            require_task(task, block.task)
            yield from block.inputs

    for attempt in search(recursion, questions(), protocol, Goal(history=history), batch_size):
        pick, solved = attempt.pick_or_surest(attempt.accepted), attempt.accepted is not None
        yield Solution(
            question=task.to_text(attempt.question),
            answer=task.to_text(pick.answer),
            status="solved" if solved else "unsolved",
            segments=pick.segments,
            runs=pick.run + 1 if solved else protocol.restarts,
            task=task,
            history=tuple(map(task.to_text, pick.history)),
        )
