"""Each variant of a task gives one vote on each test input. The best two grids are the attempts."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from cmm_dist.tasks.arc.problem import Problem, from_text, to_text

ATTEMPTS = 2


class Votes:
    def __init__(self) -> None:
        # By task and test input, and then by grid: the votes, and their halting probabilities' sum.
        self._polls: dict[str, dict[str, list[float]]] = {}

    @staticmethod
    def poll_of(problem: Problem, question: np.ndarray) -> str:
        return f"{problem.name} {to_text(question)}"

    def add(self, poll: str, grid: str, halting: float, count: float = 1) -> None:
        tally = self._polls.setdefault(poll, {}).setdefault(grid, [0, 0.0])
        tally[0] += count
        tally[1] += halting

    def has_any_on(self, problem: Problem) -> bool:
        return any(self.poll_of(problem, question) in self._polls for question in problem.questions)

    def to_json(self) -> str:
        return json.dumps(self._polls)

    def add_json(self, text: str) -> None:
        for poll, grids in json.loads(text).items():
            for grid, (count, halting) in grids.items():
                self.add(poll, grid, halting, count)

    def attempts(self, problem: Problem) -> list[list[np.ndarray]]:
        """For each test input: by count, and then by mean halting probability."""
        found = []
        for question in problem.questions:
            grids = self._polls[self.poll_of(problem, question)]
            ranked = sorted(grids.items(), key=lambda g: (-g[1][0], -g[1][1] / g[1][0]))
            found.append([from_text(grid) for grid, _ in (ranked * ATTEMPTS)[:ATTEMPTS]])
        return found

    def passes(self, problem: Problem) -> dict[str, float]:
        """The share of its test inputs with a right grid among the first 1 and 2 attempts."""
        pairs = zip(self.attempts(problem), problem.answers, strict=True)
        right = np.array([[np.array_equal(a, answer) for a in tried] for tried, answer in pairs])
        return {f"pass@{k}": float(right[:, :k].any(1).mean()) for k in range(1, ATTEMPTS + 1)}

    def scores(self, problems: Sequence[Problem]) -> dict[str, float]:
        """Means within a task and then over the tasks that have solutions; none if none has.

        `exact` and `cell` are of single votes. A grid of the wrong shape has no right cell.
        """
        each = [self.passes(p) | self._single(p) for p in problems if p.answers]
        names = each[0] if each else ()
        return {name: sum(scores[name] for scores in each) / len(each) for name in names}

    def _single(self, problem: Problem) -> dict[str, float]:
        shares = []
        for question, answer in problem.tests:
            grids = self._polls[self.poll_of(problem, question)]
            cells = np.array([_right_cells(from_text(grid), answer) for grid in grids])
            counts = [count for count, _ in grids.values()]
            shares.append(np.average([cells == 1, cells], axis=1, weights=counts))
        return dict(zip(("exact", "cell"), np.mean(shares, 0).tolist(), strict=True))

    def entry(self, problem: Problem) -> list[dict[str, Any]]:
        """The task's part of Kaggle's submission.json."""
        return [
            {f"attempt_{number}": grid.tolist() for number, grid in enumerate(tried, 1)}
            for tried in self.attempts(problem)
        ]


def _right_cells(grid: np.ndarray, answer: np.ndarray) -> float:
    return float((grid == answer).mean()) if grid.shape == answer.shape else 0.0
