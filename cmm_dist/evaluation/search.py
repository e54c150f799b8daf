"""The loop that answers puzzles. When a restart ends, its slot goes to another one or to the next
puzzle.

Labels never come here. Two rules pick among the network's answers: the checker takes the first that
obeys the puzzle's rules, and the halting rule the first at which it says to stop. "First" means the
lowest run, and then the lowest segment, so a pick does not depend on the batch size.

Runs and their results are NumPy arrays with named fields, so no step loops over them in Python.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmm_dist.evaluation.pool import RUN, Pool
from cmm_dist.evaluation.protocol import Protocol
from cmm_dist.evaluation.runtime import default_slots
from cmm_dist.model.recursion import Recursion

_PATIENCE = 32  # segments, after which we ask whether a puzzle has an answer at all
_MOST_UNREAD = 16  # segments whose answers may wait on the device


@dataclass(frozen=True)
class Goal:
    """What a search must find out about each puzzle. It always finds the checker's pick."""

    halting_pick: bool = False
    fixed: tuple[int, ...] = ()  # keep the first run's answer after these numbers of segments
    min_segments: int = 0  # the first run goes on this long, even when every pick is made
    trail: bool = False  # keep the first run's answer after every segment
    history: bool = False  # each pick keeps the answers of its own run
    gives_up: bool = False  # on a puzzle that its task knows to have no answer
    first_run: int = 0  # the runs before this one are skipped


def new_attempts(questions: np.ndarray, protocol: Protocol, goal: Goal) -> np.ndarray:
    """An empty record for each puzzle. A pick with 0 `segments` has not been made."""
    token, cells = questions.dtype, questions.shape[1]
    pick = [("answer", token, cells), ("run", np.int64), ("segments", np.int64), ("halting", "f4")]
    fields: Any = [
        ("accepted", pick + _history(goal)),  # the checker's pick
        ("halted", pick + _history(goal)),  # the halting rule's pick
        ("surest", pick + _history(goal)),  # of the runs' last answers, the one with the top logit
        ("fixed", pick + _history(goal), (len(goal.fixed),)),
        ("trail", token, (protocol.segments * goal.trail, cells)),
        ("segments", np.int64),  # computed, over all runs
        ("runs", np.int64),  # started
        ("hopeless", bool),
        ("diverged", bool),
    ]
    return np.zeros(len(questions), fields)


def _history(goal: Goal) -> list[Any]:
    return [("history", object)] if goal.history else []


def made(picks: np.ndarray) -> np.ndarray:
    """bool: which of the picks have been made."""
    return picks["segments"] > 0


def first_made(attempts: np.ndarray, *names: str) -> np.ndarray:
    """For each puzzle, the first of the named picks that has been made."""
    picks = attempts[names[0]].copy()
    for name in names[1:]:
        missing = ~made(picks)
        picks[missing] = attempts[name][missing]
    return picks


def search(
    recursion: Recursion,
    questions: np.ndarray,
    protocol: Protocol,
    goal: Goal | None = None,
    batch_size: int | None = None,
    embeddings: np.ndarray | None = None,
    on_segment: Callable[[], None] = lambda: None,
) -> Iterator[np.ndarray]:
    """Yield the attempts at `questions`, tokens [n, cells], in order and as they finish.

    Each item is a slice of an array from `new_attempts`.
    """
    goal, slots = goal or Goal(), batch_size or default_slots(recursion)
    work = _Search(recursion, questions, protocol, goal, slots)
    pool, yielded = Pool(recursion, protocol, slots, questions, embeddings), 0
    work.fill_slots()
    while len(work.runs):
        for results in zip(
            *pool.advance(work.runs, work.segments_ahead(), on_segment), strict=True
        ):
            work.record(*results)
        work.end_runs()
        work.fill_slots()
        finished = work.runs["puzzle"].min(initial=len(questions))
        if finished > yielded:
            yield work.attempts[yielded:finished]
            yielded = finished


class _Search:
    """The host's side of a search. `runs` stays in the order in which the runs were started."""

    def __init__(
        self,
        recursion: Recursion,
        questions: np.ndarray,
        protocol: Protocol,
        goal: Goal,
        slots: int,
    ) -> None:
        self.task, self.questions = recursion.network.task, questions
        self.protocol, self.goal, self.slots = protocol, goal, slots
        self.attempts = new_attempts(questions, protocol, goal)
        self.attempts["runs"] = goal.first_run
        self.runs = np.zeros(0, RUN + _history(goal))

    def _runs_wanted(self) -> np.ndarray:
        """For each puzzle, the runs numbered below this could still change a pick."""
        names = ["accepted"] * self.task.has("check") + ["halted"] * self.goal.halting_pick
        picks = [self.attempts[name] for name in names or ["accepted"]]
        wanted = [np.where(made(pick), pick["run"], self.protocol.restarts) for pick in picks]
        return np.where(self.attempts["hopeless"], 0, np.max(wanted, 0))

    def fill_slots(self) -> None:
        """Start a run for each puzzle that needs one, and give the slots left to later restarts.

        A puzzle gets one spare run for each run that has failed. The spares that turn out to be
        needless therefore never cost more than the failures did.
        """
        wanted, started = self._runs_wanted(), self.attempts["runs"]
        self._start(np.flatnonzero((self._running() == 0) & (started < wanted)))
        if len(self.runs) < self.slots:
            running = self._running()
            failed = started - running
            spares = np.minimum(wanted - started, failed + 1 - running).clip(0, self.slots)
            self._start(np.repeat(np.arange(len(spares)), spares))

    def _running(self) -> np.ndarray:
        return np.bincount(self.runs["puzzle"], minlength=len(self.attempts))

    def _start(self, puzzles: np.ndarray) -> None:
        """Start as many of these as there are free slots. `puzzles` is sorted, and may repeat."""
        puzzles = puzzles[: self.slots - len(self.runs)]
        new = np.zeros(len(puzzles), self.runs.dtype)
        new["puzzle"] = puzzles
        repeats = np.arange(len(puzzles)) - puzzles.searchsorted(puzzles)
        new["number"] = self.attempts["runs"][puzzles] + repeats
        if self.goal.history:
            new["history"] = np.fromiter(([] for _ in puzzles), object)
        np.add.at(self.attempts["runs"], puzzles, 1)
        self.runs = np.concatenate([self.runs, new])

    def _segments_owed(self) -> np.ndarray:
        """How many more segments each run must take, whatever its answers are."""
        owed = self.goal.min_segments - self.runs["segments"]
        return np.where(self.runs["number"] == self.goal.first_run, owed, 0)

    def segments_ahead(self) -> int:
        """How many segments can be computed before any run may end."""
        return int(self._segments_owed().min().clip(1, _MOST_UNREAD))

    def record(self, answers: np.ndarray, halting: np.ndarray, halts: np.ndarray) -> None:
        """Take note of one more segment of every run."""
        runs, attempts, goal = self.runs, self.attempts, self.goal
        runs["segments"] += 1
        puzzle, number, segments = runs["puzzle"], runs["number"], runs["segments"]
        picks = np.zeros(len(runs), attempts.dtype["accepted"])
        picks["answer"], picks["run"], picks["segments"] = answers, number, segments
        picks["halting"] = np.where(np.isnan(halting), -np.inf, halting)
        if goal.history:
            picks["history"] = runs["history"]
            for history, answer in zip(runs["history"], answers, strict=True):
                history.append(answer.copy())
        attempts["diverged"][puzzle[~np.isfinite(halting)]] = True

        # `min_segments` can keep a run going beyond the protocol, where its answers are not picked.
        length = self.protocol.length(number)
        counts, first = segments <= length, number == goal.first_run
        for index, count in enumerate(goal.fixed):
            rows = first & (segments == count)
            attempts["fixed"][puzzle[rows], index] = picks[rows]
        if goal.trail:
            rows = first & counts
            attempts["trail"][puzzle[rows], segments[rows] - 1] = answers[rows]

        rows = np.flatnonzero(counts & self._comes_before("accepted"))
        if len(rows) and self.task.has("check"):
            accepted = self.task.check(self.questions[puzzle[rows]], answers[rows])
            self._pick("accepted", picks, rows[np.asarray(accepted, bool)])
        self._pick("halted", picks, np.flatnonzero(counts & halts & self._comes_before("halted")))
        self._count_segments()

        last = (segments == length) | (counts & attempts["hopeless"][puzzle])
        rival, logit = attempts["surest"], picks["halting"]
        ties = (logit == rival["halting"][puzzle]) & (number < rival["run"][puzzle])
        rows = np.flatnonzero(
            last & (~made(rival)[puzzle] | (logit > rival["halting"][puzzle]) | ties)
        )
        self._pick("surest", picks, rows[np.argsort(-logit[rows], kind="stable")])

    def _comes_before(self, name: str) -> np.ndarray:
        """bool: which runs are earlier than the one that the puzzle's pick comes from."""
        picks, puzzle = self.attempts[name], self.runs["puzzle"]
        return ~made(picks)[puzzle] | (self.runs["number"] < picks["run"][puzzle])

    def _pick(self, name: str, picks: np.ndarray, rows: np.ndarray) -> None:
        """Store the picks in `rows`. Of several for one puzzle, the first is taken."""
        puzzles, first = np.unique(self.runs["puzzle"][rows], return_index=True)
        self.attempts[name][puzzles] = picks[rows[first]]

    def _count_segments(self) -> None:
        attempts = self.attempts
        was_patient = attempts["segments"] < _PATIENCE
        attempts["segments"] += self._running()
        if self.goal.gives_up:
            due = was_patient & (attempts["segments"] >= _PATIENCE) & ~made(attempts["accepted"])
            attempts["hopeless"][due] = [*map(self.task.has_no_answer, self.questions[due])]

    def end_runs(self) -> None:
        runs = self.runs
        runs["slot"] = np.arange(len(runs))
        useful = runs["number"] < self._runs_wanted()[runs["puzzle"]]
        goes_on = useful & (runs["segments"] < self.protocol.length(runs["number"]))
        self.runs = runs[goes_on | (self._segments_owed() > 0)]
