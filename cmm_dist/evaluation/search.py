"""The loop that answers puzzles: runs and restarts, where a done puzzle gives its slot to the next.

Labels never come here. Two pickers choose among the network's answers: the checker takes the first
that obeys the rules, and the halting rule the first at which it says stop. "First" means the
lowest run, then the lowest segment, so a pick does not depend on how runs share the batch.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice, zip_longest

import numpy as np

from cmm_dist.evaluation.pool import Pool, Trajectory
from cmm_dist.evaluation.protocol import Protocol
from cmm_dist.evaluation.runtime import default_slots
from cmm_dist.log import log
from cmm_dist.model.recursion import Recursion

_MAX_BACKLOG = 2**14  # puzzles that may wait behind an unfinished one, to come out in order
_PATIENCE = 32  # segments; to ask whether a puzzle has an answer may take a second the first time


@dataclass(frozen=True, eq=False)
class Pick:
    answer: np.ndarray  # uint8 [cells]
    run: int  # from 0
    segments: int  # of that run
    halting: float  # the logit
    history: tuple[np.ndarray, ...]  # that run's answer after each segment, if asked for


@dataclass(frozen=True)
class Goal:
    """What must be known of a puzzle before it leaves. A checker's pick always must."""

    halting_pick: bool = False
    fixed: tuple[int, ...] = ()  # the first run's answer after each of these numbers of segments
    history: bool = False
    gives_up: bool = False  # on a puzzle that its task knows to have no answer


@dataclass(eq=False)
class Attempt:
    """What the runs of one puzzle have found."""

    question: np.ndarray
    accepted: Pick | None = None  # by the checker
    halted: Pick | None = None
    surest: Pick | None = None  # of the runs' last answers, the one with the highest logit
    fixed: dict[int, np.ndarray] = field(default_factory=dict)
    segments: int = 0  # computed, over all runs
    started: int = 0
    running: int = 0
    hopeless: bool = False
    vector: np.ndarray | None = None
    trail: list[np.ndarray] = field(default_factory=list)  # the first run's answers, for `history`

    def pick_or_surest(self, pick: Pick | None) -> Pick:
        pick = pick or self.surest
        assert pick is not None, "while a picker has nothing, every run goes to its end"
        return pick

    def record(
        self, run: Trajectory, answer: np.ndarray, halting: float, accepted: bool, last: bool
    ) -> None:
        def earliest(pick: Pick | None) -> bool:
            return pick is None or run.number < pick.run

        def pick() -> Pick:
            return Pick(answer.copy(), run.number, run.segments, halting, tuple(run.history))

        if accepted and earliest(self.accepted):
            self.accepted = pick()
        if run.halts and earliest(self.halted):
            self.halted = pick()
        rival = self.surest
        if last and (rival is None or (halting, -run.number) > (rival.halting, -rival.run)):
            self.surest = pick()


class _Search:
    def __init__(self, recursion: Recursion, protocol: Protocol, goal: Goal, slots: int) -> None:
        self.task, self.protocol, self.goal = recursion.network.task, protocol, goal
        self.slots, self.checks = slots, self.task.has("check")
        self.pool = Pool(recursion, protocol, slots)
        self.seated: dict[Trajectory, Attempt] = {}
        self.warned = False

    def runs_wanted(self, attempt: Attempt) -> int:
        """Runs numbered below this could still change a pick."""
        if attempt.hopeless:
            return 0
        picks = [attempt.accepted] * self.checks + [attempt.halted] * self.goal.halting_pick
        return max(pick.run if pick else self.protocol.restarts for pick in picks or [None])

    def goes_on(self, run: Trajectory, attempt: Attempt) -> bool:
        if run.number == 0 and run.segments < max(self.goal.fixed, default=0):
            return True
        return run.segments < self.protocol.segments and run.number < self.runs_wanted(attempt)

    def start(self, attempt: Attempt) -> None:
        history = [] if attempt.started else attempt.trail
        self.seated[
            Trajectory(attempt.question, attempt.started, 0, history, vector=attempt.vector)
        ] = attempt
        attempt.started += 1
        attempt.running += 1

    def start_spares(self) -> None:
        """Give idle slots to later restarts, in case the runs under way fail.

        A puzzle gets one more for each run that has failed, so the spares that turn out to be
        needless never cost more than the failures did.
        """
        for attempt in dict.fromkeys(self.seated.values()):
            failed = attempt.started - attempt.running
            idle = self.slots - len(self.seated)
            unstarted = self.runs_wanted(attempt) - attempt.started
            for _ in range(min(idle, unstarted, failed + 1 - attempt.running)):
                self.start(attempt)

    def step(self) -> None:
        runs = list(self.seated)
        answers, halting = self.pool.advance(runs)
        accepted = np.zeros(len(runs), bool)
        if self.checks:
            accepted[:] = self.task.check(np.stack([run.question for run in runs]), answers)
        if not self.warned and not np.isfinite(halting).all():
            self.warned = True
            log.warning("the network's state is not finite for some puzzles; try --precision fp32")
        for run, answer, logit, right in zip(
            runs, answers, halting.tolist(), accepted.tolist(), strict=True
        ):
            attempt = self.seated[run]
            attempt.segments += 1
            if self.goal.history:
                run.history.append(answer.copy())
            if run.number == 0 and run.segments in self.goal.fixed:
                attempt.fixed[run.segments] = answer.copy()
            if self.goal.gives_up and attempt.segments == _PATIENCE and not attempt.accepted:
                attempt.hopeless = not right and self.task.has_no_answer(run.question)
            if run.segments <= self.protocol.segments:
                last = run.segments == self.protocol.segments or attempt.hopeless
                attempt.record(run, answer, -math.inf if math.isnan(logit) else logit, right, last)
        for run in runs:
            if not self.goes_on(run, attempt := self.seated[run]):
                del self.seated[run]
                attempt.running -= 1
                if not attempt.running and attempt.started < self.runs_wanted(attempt):
                    self.start(attempt)


def search(
    recursion: Recursion,
    questions: Iterable[np.ndarray],
    protocol: Protocol,
    goal: Goal | None = None,
    batch_size: int | None = None,
    vectors: Iterable[np.ndarray] = (),
    on_segment: Callable[[], None] = lambda: None,
) -> Iterator[Attempt]:
    """One finished attempt for each uint8 [cells] question, in order. Reads only as it needs."""
    work = _Search(recursion, protocol, goal or Goal(), batch_size or default_slots(recursion))
    waiting = zip_longest(questions, vectors)
    admitted: deque[Attempt] = deque()
    while True:
        room = min(work.slots - len(work.seated), _MAX_BACKLOG - len(admitted))
        for question, vector in islice(waiting, room):
            admitted.append(Attempt(question, vector=vector))
            work.start(admitted[-1])
        if not admitted:
            return
        if len(work.seated) < work.slots:
            work.start_spares()
        work.step()
        on_segment()
        while admitted and not admitted[0].running:
            yield admitted.popleft()
