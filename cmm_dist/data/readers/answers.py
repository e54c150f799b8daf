"""Answers that stand among the puzzles, such as a solution under each, become their labels."""

from collections.abc import Iterator

import numpy as np

from cmm_dist.data.readers.notation import Fault
from cmm_dist.data.readers.reader import Block
from cmm_dist.data.rows import has_label
from cmm_dist.tasks import Task


def with_answers(task: Task, blocks: Iterator[Block]) -> Iterator[Block]:
    held, waiting = None, list[Fault]()
    for rows, faults in blocks:
        rows = _paired(task, rows if held is None else np.concatenate([held, rows]))
        faults, held, waiting = waiting + faults, None, []
        if len(rows) and not has_label(rows[-1:])[0]:  # Its partner may begin the next block.
            rows, held = rows[:-1], rows[-1:]
            waiting = [fault for fault in faults if fault.place > held["place"][0]]
            faults = [fault for fault in faults if fault.place <= held["place"][0]]
        yield _self_labelled(task, rows), faults
    if held is not None:
        yield _self_labelled(task, held), waiting


def keeps_clues(task: Task, questions: np.ndarray, boards: np.ndarray) -> np.ndarray:
    """bool [n]: which boards are their question with no more than blanks filled in."""
    return np.asarray(((questions == boards) | task.blanks(questions)).all(1))


def _paired(task: Task, rows: np.ndarray) -> np.ndarray:
    """An answer labels the puzzle above it, or else the one below, or else the nearest."""
    if (labelled := has_label(rows)).all():
        return rows
    boards = rows["inputs"]
    answers = ~labelled & task.is_answer(boards)
    puzzles, used = ~labelled & ~answers, np.zeros(len(rows), bool)

    def label(puzzle: np.ndarray, answer: np.ndarray | np.integer) -> None:
        rows["labels"][puzzle] = boards[answer]
        puzzles[puzzle], answers[answer], used[answer] = False, False, True

    for step in (-1, 1):
        at = np.flatnonzero(answers & np.roll(puzzles, -step))
        if len(at := at[(at + step >= 0) & (at + step < len(rows))]):
            at = at[keeps_clues(task, boards[at + step], boards[at])]
            label(at + step, at)
    for answer in np.flatnonzero(answers):
        if not len(at := np.flatnonzero(puzzles)):
            break
        if len(at := at[keeps_clues(task, boards[at], boards[[answer]])]):
            label(at[np.abs(at - answer).argmin()], answer)
    return rows[~used]


def _self_labelled(task: Task, rows: np.ndarray) -> np.ndarray:
    """An answer from which its question can be told is both."""
    if len(at := np.flatnonzero(~has_label(rows))):
        questions = task.unanswered(boards := rows["inputs"][at])
        marked = (questions != boards).any(1)
        rows["inputs"][at], rows["labels"][at[marked]] = questions, boards[marked]
    return rows
