"""A model's two attempts at each test input of some tasks."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cmm_dist.evaluation.solution import Solution
from cmm_dist.tasks.arc import Grids, draw_grids
from cmm_dist.tasks.arc.problem import Problem

if TYPE_CHECKING:
    from rich.text import Text


@dataclass(frozen=True, kw_only=True)
class Attempts(Solution):
    """`answer` is the first attempt, and `runs` the variants that voted."""

    attempts: list[list[list[int]]]
    problem: Problem
    index: int  # among the task's test inputs

    def to_json(self) -> dict[str, Any]:
        return {"task": self.problem.name, **super().to_json(), "attempts": self.attempts}

    def account(self) -> str:
        voters = f"{self.runs:,} variant{'s' * (self.runs > 1)}"
        return f", test input {self.index + 1} of {self.problem.name}, by the vote of {voters}"

    def grids(self) -> list[Grids]:
        """A row for each demonstration, and one for the test input."""
        tried = [
            (f"attempt {n}", np.array(grid, np.uint8, ndmin=2))
            for n, grid in enumerate(self.attempts, 1)
        ]
        return [
            *([("input", a), ("output", b)] for a, b in self.problem.demonstrations),
            [("test input", self.problem.questions[self.index]), *tried],
        ]

    def draw(self, columns: int = 100) -> "Text":
        from rich.text import Text

        return Text("\n").join(draw_grids(row, columns) for row in self.grids())

    def picture(self, path: str | Path) -> Path:
        from cmm_dist.evaluation.picture import save
        from cmm_dist.tasks.arc.picture import of_grids

        save(of_grids(self.grids()), Path(path))
        return Path(path)
