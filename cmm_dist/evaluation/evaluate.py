"""From the attempts at labelled puzzles to the figures of an evaluation."""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.evaluation.protocol import PAPER_SEGMENTS, Protocol
from cmm_dist.evaluation.scores import Tally, exactly_right
from cmm_dist.evaluation.search import Attempt, Goal, Pick
from cmm_dist.tasks import Task

# A rating, such as a solver's backtracks, may run from 0 to hundreds.
_RATING_EDGES = (0, 1, 3, 10, 30, 100, 300, 1000)


def _band_name(band: int) -> str:
    if band < 0:
        return "unrated"
    if band == 0:
        return f"below {_RATING_EDGES[0]}"
    if band == len(_RATING_EDGES):
        return f"{_RATING_EDGES[-1]} and up"
    return f"{_RATING_EDGES[band - 1]} to <{_RATING_EDGES[band]}"


def _summary(tally: Tally, task: Task) -> dict[str, Any]:
    return {**tally.metrics(task), "intervals": tally.intervals(task)}


@dataclass
class Counts:
    """What some puzzles add to an evaluation. Whole numbers, so their order does not matter."""

    tallies: dict[tuple[str, Any], Tally] = field(default_factory=lambda: defaultdict(Tally))
    """By figure and band of rating; and again by figure and size, which is text."""
    segments: Counter[str] = field(default_factory=Counter)
    """By figure, and all that is `computed`. Also the puzzles `ever` right, and `lost` again."""
    found: Counter[tuple[int, int]] = field(default_factory=Counter)
    """The checker's picks, by run and segment."""

    def add(self, other: "Counts") -> None:
        for key, tally in other.tallies.items():
            self.tallies[key] += tally
        self.segments.update(other.segments)
        self.found.update(other.found)

    def to_lists(self) -> list[Any]:
        tallies = [[*key, tally.counts()] for key, tally in self.tallies.items()]
        return [tallies, list(self.segments.items()), [[*k, n] for k, n in self.found.items()]]

    @classmethod
    def from_lists(cls, lists: list[Any]) -> "Counts":
        tallies, segments, found = lists
        return cls(
            defaultdict(Tally, {(name, band): Tally.from_counts(n) for name, band, n in tallies}),
            Counter(dict(segments)),
            Counter({(run, segment): n for run, segment, n in found}),
        )


@dataclass(frozen=True)
class _Figure:
    """One way to choose each puzzle's answer."""

    name: str
    protocol: str
    choose: Callable[[Attempt], tuple[np.ndarray, int]]  # the answer, and the segments it took

    def score(self, puzzles: Puzzles, attempts: list[Attempt], counts: Counts) -> np.ndarray:
        chosen, costs = zip(*map(self.choose, attempts), strict=True)
        answers = np.stack(chosen)
        counts.segments[self.name] += sum(costs)
        ratings = np.full(len(puzzles), np.nan) if puzzles.ratings is None else puzzles.ratings
        bands = np.where(np.isnan(ratings), -1, np.digitize(ratings, _RATING_EDGES))
        for band in np.unique(bands).tolist():
            rows = bands == band
            counts.tallies[self.name, band] += Tally.of(puzzles[rows], answers[rows])
        sizes = np.array(puzzles.task.sizes_of(puzzles.inputs))
        for size in np.unique(sizes).tolist():
            rows = sizes == size
            counts.tallies[self.name, size] += Tally.of(puzzles[rows], answers[rows])
        return answers

    def report(self, counts: Counts, task: Task) -> dict[str, Any]:
        own = {key: tally for (name, key), tally in counts.tallies.items() if name == self.name}
        bands = {key: tally for key, tally in own.items() if isinstance(key, int)}
        sizes = sorted(own.keys() - bands, key=lambda s: ([*map(int, re.findall(r"\d+", s))], s))
        total = sum(bands.values(), Tally())
        rated = sorted(bands) if set(bands) != {-1} else []
        return {
            "protocol": self.protocol,
            **_summary(total, task),
            "mean_segments": counts.segments[self.name] / max(total.puzzles, 1),
            "by_rating": [{"rating": _band_name(b), **_summary(bands[b], task)} for b in rated],
            "by_size": [{"size": s, **_summary(own[s], task)} for s in sizes if len(sizes) > 1],
        }


def _fixed_counts(protocol: Protocol, early_stop: bool) -> dict[str, int]:
    """The figures that take the first run's answer after a set number of segments."""
    counts: dict[str, int] = {}
    if early_stop:
        return counts
    if not protocol.is_noisy(0) and (protocol.restarts > 1 or protocol.segments >= PAPER_SEGMENTS):
        counts["paper"] = PAPER_SEGMENTS
    if protocol.restarts == 1 and counts.get("paper") != protocol.segments:
        counts["fixed"] = protocol.segments
    return counts


def expected_segments(protocol: Protocol, early_stop: bool) -> float:
    """A guess at what a puzzle costs, before any has run: a quarter need up to two whole runs."""
    certain = max(_fixed_counts(protocol, early_stop).values(), default=1)
    return max(certain, protocol.segments * min(protocol.restarts, 2) / 4)


def _figures(protocol: Protocol, fixed: dict[str, int], task: Task) -> list[_Figure]:
    def after(name: str, count: int) -> _Figure:
        noise = f"noise {protocol.noise:g}" if protocol.is_noisy(0) else "no noise"
        return _Figure(
            name,
            f"one run of {count} fixed segments, {noise}",
            lambda attempt: (attempt.fixed[count], count),
        )

    def picked(attempt: Attempt, pick: Pick | None) -> tuple[np.ndarray, int]:
        """Its cost counts the runs as taken one after another, and none after the pick."""
        if pick is None:
            return attempt.pick_or_surest(None).answer, protocol.restarts * protocol.segments
        return pick.answer, pick.run * protocol.segments + pick.segments

    figures = [
        *(after(name, count) for name, count in fixed.items()),
        _Figure("halting", f"the halting rule picks: {protocol}", lambda a: picked(a, a.halted)),
        _Figure("checker", f"the checker picks: {protocol}", lambda a: picked(a, a.accepted)),
    ]
    return figures if task.has("check") else figures[:-1]


def _accepted_within(
    found: Counter[tuple[int, int]], puzzles: int, protocol: Protocol
) -> dict[str, dict[int, float]]:
    """The checker's share at smaller budgets. `found` counts its picks by (run, segments)."""

    def doublings(limit: int) -> list[int]:
        return [2**power for power in range((int(limit) - 1).bit_length())] + [int(limit)]

    def share(runs: int, segments: int) -> float:
        return sum(n for (r, s), n in found.items() if r < runs and s <= segments) / max(puzzles, 1)

    return {
        "segments": {count: share(1, count) for count in doublings(protocol.segments)},
        "restarts": {runs: share(runs, protocol.segments) for runs in doublings(protocol.restarts)},
    }


def in_lockstep(protocol: Protocol, early_stop: bool) -> bool:
    """Whether every puzzle takes the same number of segments."""
    return protocol.restarts == 1 and not early_stop


def goal_of(protocol: Protocol, early_stop: bool) -> Goal:
    fixed = tuple(_fixed_counts(protocol, early_stop).values())
    return Goal(halting_pick=True, fixed=fixed, history=in_lockstep(protocol, early_stop))


def _headline(protocol: Protocol, fixed: dict[str, int], task: Task) -> str:
    last = _figures(protocol, fixed, task)[-1].name
    return list(fixed)[-1] if fixed and protocol.restarts == 1 else last


def count(
    puzzles: Puzzles, attempts: list[Attempt], protocol: Protocol, early_stop: bool
) -> tuple[Counts, np.ndarray]:
    """With the answers, [n, cells], of the headline figure."""
    fixed, counts = _fixed_counts(protocol, early_stop), Counts()
    answers = {
        f.name: f.score(puzzles, attempts, counts) for f in _figures(protocol, fixed, puzzles.task)
    }
    counts.segments["computed"] = sum(attempt.segments for attempt in attempts)
    counts.found.update((a.accepted.run, a.accepted.segments) for a in attempts if a.accepted)
    if in_lockstep(protocol, early_stop):
        trails = np.stack([attempt.trail for attempt in attempts], 1)
        right = np.stack([puzzles.right(given) for given in trails])
        counts.segments.update(
            ever=int(right.any(0).sum()), lost=int((right.any(0) & ~right[-1]).sum())
        )
    return counts, answers[_headline(protocol, fixed, puzzles.task)]


def columns(
    puzzles: Puzzles, attempts: list[Attempt], protocol: Protocol, early_stop: bool
) -> dict[str, list[Any]]:
    """A value a puzzle: the headline figure's scores, and `exact` of each other figure."""
    task, fixed = puzzles.task, _fixed_counts(protocol, early_stop)
    answers = {
        figure.name: np.stack([figure.choose(attempt)[0] for attempt in attempts])
        for figure in _figures(protocol, fixed, task)
    }
    main = answers.pop(_headline(protocol, fixed, task))
    tallies = [Tally.of(puzzles[row], main[row : row + 1]) for row in range(len(main))]
    scores = [tally.metrics(task) for tally in tallies]
    ratings = np.full(len(main), np.nan) if puzzles.ratings is None else puzzles.ratings
    found: dict[str, list[Any]] = {
        "key": [_key(task.to_text(question)) for question in puzzles.inputs],
        "rating": [None if np.isnan(rating) else rating for rating in ratings.tolist()],
        **{name: [own[name] for own in scores] for name in scores[0] if name != "puzzles"},
        "cells": [tally.cells for tally in tallies],
        **({"blanks": [tally.blanks for tally in tallies]} if task.has_clues else {}),
        **{
            f"{name}_exact": exactly_right(puzzles, given).astype(float).tolist()
            for name, given in answers.items()
        },
    }
    solved = [_first_solved(puzzles[row], a, protocol) for row, a in enumerate(attempts)]
    halted = [_when(attempt.halted) for attempt in attempts]
    for event, times in (("solved", solved), ("halted", halted)):
        found[f"{event}_at"] = [segment for _, segment in times]
        if protocol.restarts > 1:
            found[f"{event}_run"] = [run for run, _ in times]
    return found


def _key(question: str) -> str:
    """Of its text, since two models may give it other tokens. No spreadsheet reads a number."""
    return "q" + hashlib.sha256(question.encode()).hexdigest()[:12]


def _when(pick: Pick | None) -> tuple[int | None, int | None]:
    """The run and the segment, each from 1."""
    return (pick.run + 1, pick.segments) if pick else (None, None)


def _first_solved(
    puzzle: Puzzles, attempt: Attempt, protocol: Protocol
) -> tuple[int | None, int | None]:
    """By the checker. Without one, by the label, and in the first run alone."""
    if puzzle.task.has("check"):
        return _when(attempt.accepted)
    trail = np.stack(attempt.trail[: protocol.segments])
    right = np.flatnonzero(~puzzle.wrong_cells(trail).any(1))
    return (1, int(right[0]) + 1) if len(right) else (None, None)


def summarise(counts: Counts, task: Task, protocol: Protocol, early_stop: bool) -> dict[str, Any]:
    """Every figure that the protocol yields, under `scores`, and the `headline` one at the top."""
    fixed = _fixed_counts(protocol, early_stop)
    scores = {f.name: f.report(counts, task) for f in _figures(protocol, fixed, task)}
    headline = _headline(protocol, fixed, task)
    puzzles = scores[headline]["puzzles"]
    lost = counts.segments["lost"] / max(counts.segments["ever"], 1)
    within = _accepted_within(counts.found, puzzles, protocol)
    return {
        "headline": headline,
        **scores[headline],
        "computed_segments": counts.segments["computed"] / max(puzzles, 1),
        "accepted_within": within if "checker" in scores else None,
        "lost": lost if in_lockstep(protocol, early_stop) else None,
        "scores": scores,
    }
