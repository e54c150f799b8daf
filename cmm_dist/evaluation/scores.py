"""Accuracy as integer counts, which add up over batches and ranks without rounding."""

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task

Interval = tuple[float, float]
_Z = 1.959964  # 95% of a normal distribution lies within this many deviations


def wilson(share: float, trials: float) -> Interval:
    """Wilson's 95% score interval, which stays honest at 0% and 100%."""
    if not trials:
        return 0.0, 1.0
    pull = _Z**2 / trials
    centre = (share + pull / 2) / (1 + pull)
    reach = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return min(share, max(0.0, centre - reach)), max(share, min(1.0, centre + reach))


def _millionths(metric: str, puzzles: Puzzles, answers: np.ndarray) -> int:
    shares = np.asarray(getattr(puzzles.task, metric)(puzzles.inputs, puzzles.labels, answers))
    if shares.shape != (len(answers),) or not ((shares >= 0) & (shares <= 1)).all():
        raise UserError(f"the metric {metric} must give one number from 0 to 1 for each puzzle")
    return int(np.rint(shares * 1e6).sum())


def exactly_right(puzzles: Puzzles, answers: np.ndarray) -> np.ndarray:
    """bool [n]: by the labels, unless the task does without them."""
    if puzzles.task.needs_labels:
        return np.asarray(~puzzles.wrong_cells(answers).any(1))
    return puzzles.right(answers)


@dataclass(frozen=True)
class Tally:
    puzzles: int = 0
    exact: int = 0
    accepted: int = 0  # by the task's checker
    cells: int = 0
    right_cells: int = 0
    blanks: int = 0
    right_blanks: int = 0
    # Sums over puzzles of products of the four counts above, for the intervals.
    right_cells_squared: int = 0
    right_blanks_squared: int = 0
    right_blanks_by_blanks: int = 0
    blanks_squared: int = 0
    right_cells_by_cells: int = 0
    cells_squared: int = 0
    own: tuple[int, ...] = ()  # the task's own metrics, in millionths

    @classmethod
    def zero(cls, task: Task) -> "Tally":
        """With as many `counts` as any other tally of this task."""
        return cls(own=(0,) * len(task.metrics))

    @classmethod
    def of(cls, puzzles: Puzzles, answers: np.ndarray) -> "Tally":
        """`answers` is tokens [n, cells]."""
        task, wrong = puzzles.task, puzzles.wrong_cells(answers)
        if not len(answers):
            return cls.zero(task)
        assert puzzles.labels is not None
        scored = task.scored(puzzles.inputs, puzzles.labels)
        right, blank = scored & ~wrong, scored & task.blanks(puzzles.inputs)
        cells, right_cells = np.sum(scored, 1), right.sum(1)
        blanks, right_blanks = blank.sum(1), (right & blank).sum(1)
        return cls.from_counts(
            [
                len(answers),
                exactly_right(puzzles, answers).sum(),
                puzzles.right(answers).sum(),
                cells.sum(),
                right_cells.sum(),
                blanks.sum(),
                right_blanks.sum(),
                right_cells @ right_cells,
                right_blanks @ right_blanks,
                right_blanks @ blanks,
                blanks @ blanks,
                right_cells @ cells,
                cells @ cells,
                *(_millionths(name, puzzles, answers) for name in task.metrics),
            ]
        )

    @classmethod
    def from_counts(cls, counts: Iterable[float]) -> "Tally":
        whole: list[Any] = list(map(int, counts))
        fixed = len(fields(cls)) - 1
        return replace(cls(*whole[:fixed]), own=tuple(whole[fixed:]))

    def counts(self) -> list[int]:
        return [*astuple(self)[:-1], *self.own]

    def __add__(self, other: "Tally") -> "Tally":
        return self.from_counts(map(sum, zip_longest(self.counts(), other.counts(), fillvalue=0)))

    def metrics(self, task: Task) -> dict[str, float]:
        """The number of puzzles, and fractions. A fraction of nothing is 0."""
        puzzles, own = max(self.puzzles, 1), self.own or self.zero(task).own
        valid = ("valid", task.valid_name) if task.has("check") else ()
        return {
            "puzzles": self.puzzles,
            "exact": self.exact / puzzles,
            **dict.fromkeys(valid, self.accepted / puzzles),
            "cell": self.right_cells / max(self.cells, 1),
            **({"blank_cell": self.right_blanks / max(self.blanks, 1)} if task.has_clues else {}),
            **{name: n / (1e6 * puzzles) for name, n in zip(task.metrics, own, strict=True)},
        }

    def intervals(self, task: Task) -> dict[str, Interval]:
        """A 95% interval for each fraction in `metrics`. The sample's unit is the puzzle."""
        shares = self.metrics(task)
        del shares["puzzles"]
        trials = {
            "cell": self._independent_cells(
                self.right_cells,
                self.cells,
                (self.right_cells_squared, self.right_cells_by_cells, self.cells_squared),
            ),
            "blank_cell": self._independent_cells(
                self.right_blanks,
                self.blanks,
                (self.right_blanks_squared, self.right_blanks_by_blanks, self.blanks_squared),
            ),
        }
        return {name: wilson(p, trials.get(name, self.puzzles)) for name, p in shares.items()}

    def _independent_cells(self, right: int, total: int, products: tuple[int, int, int]) -> float:
        """The cells of one puzzle fail together, so they count as fewer trials than they are.

        This is the n at which p(1 - p) / n equals the variance of the ratio right / total.
        """
        rr, rt, tt = products
        scatter = rr * total**2 - 2 * rt * right * total + tt * right**2
        if self.puzzles < 2 or right in (0, total):
            return self.puzzles if total else 0
        variance = scatter / total**4 * self.puzzles / (self.puzzles - 1)
        spread = right / total * (1 - right / total)
        return min(total, spread / variance) if variance else total
