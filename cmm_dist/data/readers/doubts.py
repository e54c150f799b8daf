"""Warn of puzzles that are valid, but that make a score harder to interpret."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from cmm_dist.data.puzzles import has_label, row_type
from cmm_dist.data.readers.boards import keeps_clues
from cmm_dist.tasks import Task
from cmm_dist.utils.log import log

LABELLED_SEARCHED = 10_000
"""Solutions are counted for every puzzle without an answer, and for this many with one."""

_WARNINGS = {
    "no_blank": "no blank in {count} (first: {where}). A model need only copy such a board, "
    "which raises its score; build the shards again without them",
    "continued": "the board above, with more filled in, in {count} (first: {where}). Each counts "
    "as a puzzle; remove them if they are saved states of one game",
    "several_solutions": "several solutions to {count} (first: {where}). `exact` counts only the "
    "one that is given as right, and `valid` counts any",
}


class Doubts:
    def __init__(self, task: Task, search_below: float) -> None:
        """Labelled puzzles are searched for other solutions if they are fewer than this."""
        self._task, self._search_below = task, search_below if task.has("solve") else 0
        self._counts, self._labelled = Counter[str](), np.zeros(0, row_type(task))
        self._firsts: dict[str, int] = {}
        self._boards, self._last = 0, np.zeros(0, row_type(task))

    def see(self, rows: np.ndarray) -> None:
        task, boards, labelled = self._task, rows["inputs"], has_label(rows)
        self._boards += len(rows)
        if task.reveals and task.blank and labelled.any():  # Only older shards can hold these.
            self._note("no_blank", rows[labelled & ~task.blanks(boards).any(1)])
        if task.reveals and not labelled.all():
            bare = np.concatenate([self._last, rows[~labelled]])
            above, below, self._last = bare["inputs"][:-1], bare["inputs"][1:], bare[-1:]
            continued = keeps_clues(task, above, below) & (above != below).any(1)
            self._note("continued", bare[1:][continued])
        if len(self._labelled) < min(self._search_below, LABELLED_SEARCHED):
            self._labelled = np.concatenate([self._labelled, rows[labelled]])[:LABELLED_SEARCHED]

    def _note(self, doubt: str, rows: np.ndarray) -> None:
        if len(rows):
            self._counts[doubt] += len(rows)
            self._firsts.setdefault(doubt, int(rows["place"][0]))

    def warn(self, where: Callable[[int], str]) -> None:
        if 0 < len(rows := self._labelled) < self._search_below:
            self._note("several_solutions", rows[self._task.solve(rows["inputs"])[1] > 1])
        for doubt, place in self._firsts.items():
            searched = doubt == "several_solutions" and len(rows) == LABELLED_SEARCHED
            among = f"the first {LABELLED_SEARCHED:,}" if searched else f"{self._boards:,}"
            count = f"{self._counts[doubt]:,} of {among} puzzles"
            log.warning(_WARNINGS[doubt].format(count=count, where=where(place)))
