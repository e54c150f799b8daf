"""Accuracy as integer counts, which add up over batches and ranks without rounding."""

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np

from cmm_dist.data.puzzles import Puzzles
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

    @classmethod
    def of(cls, puzzles: Puzzles, answers: np.ndarray) -> "Tally":
        """`answers` is uint8 [n, cells]."""
        if puzzles.labels is None:
            raise ValueError("scoring needs labelled puzzles")
        if not len(answers):
            return cls()
        right, blank = answers == puzzles.labels, puzzles.task.blanks(puzzles.inputs)
        right_cells, blanks, right_blanks = right.sum(1), blank.sum(1), (right & blank).sum(1)
        return cls.from_counts(
            [
                len(answers),
                right.all(1).sum(),
                puzzles.task.check(puzzles.inputs, answers).sum(),
                right.size,
                right_cells.sum(),
                blanks.sum(),
                right_blanks.sum(),
                right_cells @ right_cells,
                right_blanks @ right_blanks,
                right_blanks @ blanks,
                blanks @ blanks,
            ]
        )

    @classmethod
    def from_counts(cls, counts: Iterable[float]) -> "Tally":
        return cls(*map(int, counts))

    def counts(self) -> list[int]:
        return list(astuple(self))

    def __add__(self, other: "Tally") -> "Tally":
        return self.from_counts(a + b for a, b in zip(self.counts(), other.counts(), strict=True))

    def metrics(self, task: Task) -> dict[str, float]:
        """The number of puzzles, and fractions. A fraction of nothing is 0."""
        return {
            "puzzles": self.puzzles,
            "exact": self.exact / max(self.puzzles, 1),
            **dict.fromkeys(("valid", task.valid_name), self.accepted / max(self.puzzles, 1)),
            "cell": self.right_cells / max(self.cells, 1),
            "blank_cell": self.right_blanks / max(self.blanks, 1),
        }

    def intervals(self, task: Task) -> dict[str, Interval]:
        """A 95% interval for each fraction in `metrics`. The sample's unit is the puzzle."""
        shares = self.metrics(task)
        del shares["puzzles"]
        size = task.seq_len
        trials = {
            "cell": self._independent_cells(
                self.right_cells,
                self.cells,
                (self.right_cells_squared, size * self.right_cells, size * self.cells),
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
