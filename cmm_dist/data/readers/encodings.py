"""Boards of numbers: which task they are of, and which number stands for which token."""

from typing import NamedTuple

import numpy as np

from cmm_dist.data.readers.notation import Notation
from cmm_dist.tasks import Task, kinds_to_try
from cmm_dist.tasks.base import UNKNOWN

SAMPLE = 64
FEWEST_CELLS = 16
"""In a list of numbers that is taken for a whole board, and not for a row of one."""


class Encoding(NamedTuple):
    task: Task
    name: str
    values: tuple[int, ...]
    """Of token 1, token 2 and so on. None is below -1."""

    def tokens(self, boards: np.ndarray) -> np.ndarray:
        """uint8 of the same shape, with UNKNOWN for any other value."""
        least, most = min(self.values), max(self.values)
        table = np.full(most + 3, UNKNOWN, np.uint8)  # The last two are for others, and for -1.
        table[list(self.values)] = np.arange(1, len(self.values) + 1)
        known = (boards >= least) & (boards <= most)
        if boards.dtype.kind == "f":
            known &= boards == np.floor(boards)
        return table[np.where(known, boards, most + 1).astype(np.intp)]


def find_encoding(
    inputs: np.ndarray, labels: np.ndarray | None, task: Task | str | None, usual: str = ""
) -> tuple[Encoding | None, float]:
    """For a sample [n, S]: the encoding under which most rows are puzzles, and their share.

    A finished board also reads as a puzzle in which one symbol is blank throughout, so of two
    that fit alike, the one with fewer blanks is right. A tie goes to the `usual` one, or else to
    the task's first.
    """
    for group in kinds_to_try(task):
        fits = {}
        for kind in group:
            if size := Notation(kind).size_of(inputs.shape[1]):
                for name, values in kind(size).encodings.items():
                    encoding = Encoding(kind(size), name, tuple(values))
                    if fit := _fit(encoding, inputs, labels):
                        fits[encoding] = *fit, name == usual
        if fits:
            best = max(fits, key=fits.__getitem__)
            return best, fits[best][1] / len(inputs)
    return None, 0.0


def rows_are_boards(square: np.ndarray, task: Task | str | None) -> bool:
    """[S, S] is one board of side S, or S boards of S cells."""
    if isinstance(task, Task) and square.shape[1] in (task.size, task.seq_len):
        return bool(square.shape[1] == task.seq_len)
    return square.shape[1] >= FEWEST_CELLS and find_encoding(square[:SAMPLE], None, task)[1] > 0.5


def share_of_sound(task: Task, boards: np.ndarray) -> float:
    """Of the boards that are questions, or right answers to the questions that they show."""
    if not len(boards):
        return 0.0
    questions = task.unanswered(boards)
    sound = (questions == boards).all(1)
    if not sound.all() and task.has("check"):
        sound |= task.check(questions, boards)
    sound[list(task.question_faults(questions))] = False
    return float(sound.mean())


def _fit(
    encoding: Encoding, inputs: np.ndarray, labels: np.ndarray | None
) -> tuple[int, int, int, int] | None:
    task, boards = encoding.task, encoding.tokens(inputs)
    known = (boards != UNKNOWN).all(1)
    if not len(boards := boards[known]):
        return None
    right = 0
    if labels is not None:
        answers = encoding.tokens(labels)[known]
        right = (task.check(boards, answers) if task.has("check") else answers != UNKNOWN).sum()
    sound = round(len(boards) * share_of_sound(task, boards))
    return int(right), sound, len(boards), -int(task.blanks(boards).sum())
