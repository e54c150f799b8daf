"""From attempts to a row for each puzzle, and from rows to the scores of an evaluation.

Rows are held by column, as a dict of arrays. A column's name may have a prefix, as in
`halting/exact`, which says whose answer was scored.
"""

import hashlib
import math
import re
from collections.abc import Iterable, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from cmm_dist.config.schema import PAPER_SEGMENTS
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.errors import UserError
from cmm_dist.evaluation.protocol import Protocol
from cmm_dist.evaluation.search import Goal, first_made, made
from cmm_dist.tasks import Task

Rows = dict[str, np.ndarray]
Interval = tuple[float, float]

# These scores are shares of cells, so each puzzle is weighted by its number of such cells.
_WEIGHTS = {"cell": "cells", "blank_cell": "blanks"}
# A rating, such as a solver's backtracks, may run from 0 to hundreds.
_RATING_EDGES = (0, 1, 3, 10, 30, 100, 300, 1000)


def join_rows(parts: Iterable[Mapping[str, Any]]) -> Rows:
    pieces: dict[str, list[np.ndarray]] = {}
    for part in parts:
        for name, values in part.items():
            pieces.setdefault(name, []).append(np.asarray(values))
    return {name: np.concatenate(arrays) for name, arrays in pieces.items()}


def with_prefix(prefix: str, rows: Rows) -> Rows:
    return {f"{prefix}/{name}": values for name, values in rows.items()}


def under_prefix(prefix: str, rows: Rows) -> Rows:
    """The columns that have the prefix, without it."""
    start = f"{prefix}/"
    return {name.removeprefix(start): rows[name] for name in rows if name.startswith(start)}


def select(rows: Rows, index: Any) -> Rows:
    return {name: values[index] for name, values in rows.items()}


def score_names(task: Task) -> list[str]:
    valid = ["valid", task.valid_name] if task.has("check") else []
    names = ["exact", *valid, "cell", *["blank_cell"] * task.has_clues, *task.metrics]
    return list(dict.fromkeys(names))


def score_answers(puzzles: Puzzles, answers: np.ndarray) -> Rows:
    """Each puzzle's scores, from 0 to 1, and its `cells` and `blanks`. `answers` is [n, cells]."""
    task, wrong, valid = puzzles.task, puzzles.wrong_cells(answers), puzzles.right(answers)
    assert puzzles.labels is not None
    scored = task.scored(puzzles.inputs, puzzles.labels)
    counted = {"cell": scored, "blank_cell": scored & task.blanks(puzzles.inputs)}
    rows = {"valid": valid, task.valid_name: valid}
    rows["exact"] = np.asarray(~wrong.any(1)) if task.needs_labels else valid
    for name, cells in counted.items():
        rows[_WEIGHTS[name]] = cells.sum(1)
        rows[name] = (cells & ~wrong).sum(1) / cells.sum(1).clip(1)
    for name in task.metrics:
        rows[name] = shares = np.asarray(
            getattr(task, name)(puzzles.inputs, puzzles.labels, answers)
        )
        if shares.shape != (len(answers),) or not ((shares >= 0) & (shares <= 1)).all():
            raise UserError(f"the metric {name} must give one number from 0 to 1 for each puzzle")
    return {name: rows[name] for name in [*score_names(task), *_WEIGHTS.values()]}


def mean_scores(rows: Rows, task: Task) -> dict[str, float]:
    """The number of `puzzles`, and the mean of each score, from the rows of `score_answers`."""
    means: dict[str, float] = {"puzzles": len(rows["exact"])}
    for name in score_names(task):
        if name in _WEIGHTS:
            right, total = _cell_counts(rows, name)
            means[name] = float(right.sum() / max(total.sum(), 1))
        else:
            means[name] = float(rows[name].mean())
    return means


def _cell_counts(rows: Rows, name: str) -> tuple[np.ndarray, np.ndarray]:
    total = rows[_WEIGHTS[name]]
    return np.rint(rows[name] * total), total


def summarise_scores(rows: Rows, task: Task) -> dict[str, Any]:
    """`mean_scores`, with 95% `intervals`. The unit of the sample is the puzzle."""
    means, intervals = mean_scores(rows, task), {}
    for name in score_names(task):
        trials = (
            _effective_cells(*_cell_counts(rows, name)) if name in _WEIGHTS else means["puzzles"]
        )
        intervals[name] = wilson(means[name], trials)
    return means | {"intervals": intervals}


def wilson(share: float, trials: float) -> Interval:
    """Wilson's 95% score interval. Unlike SciPy's, it takes a fractional number of trials."""
    if not trials:
        return 0.0, 1.0
    pull = NormalDist().inv_cdf(0.975) ** 2 / trials
    centre = (share + pull / 2) / (1 + pull)
    reach = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return min(share, max(0.0, centre - reach)), max(share, min(1.0, centre + reach))


def _effective_cells(right: np.ndarray, total: np.ndarray) -> float:
    """The cells of one puzzle fail together, so they count as fewer trials than they are.

    This is the n at which p(1 - p) / n equals the variance of the ratio sum(right) / sum(total).
    """
    cells = float(total.sum())
    if len(total) < 2 or right.sum() in (0, cells):
        return len(total) if cells else 0
    share = right.sum() / cells
    variance = len(total) * np.var(right - share * total, ddof=1) / cells**2
    return float(min(cells, share * (1 - share) / variance)) if variance else cells


class Figure(NamedTuple):
    """One way to choose each puzzle's answer."""

    description: str
    segments: int = 0  # if it takes the first run's answer after a fixed number


class Figures:
    """The figures that a protocol yields: `paper`, `fixed`, `halting` and `checker`."""

    def __init__(self, task: Task, protocol: Protocol, early_stop: bool = False) -> None:
        self.task, self.protocol = task, protocol
        self.in_lockstep = protocol.restarts == 1 and not early_stop
        """Whether every puzzle takes the same number of segments."""
        fixed: dict[str, int] = {}
        reaches_paper = protocol.restarts > 1 or protocol.segments >= PAPER_SEGMENTS
        if reaches_paper and not early_stop and not protocol.is_noisy(0):
            fixed["paper"] = PAPER_SEGMENTS
        if self.in_lockstep and protocol.segments not in fixed.values():
            fixed["fixed"] = protocol.segments
        noise = f"noise {protocol.noise:g}" if protocol.is_noisy(0) else "no noise"
        self.each = {
            name: Figure(f"one try of {count} fixed segments, {noise}", count)
            for name, count in fixed.items()
        }
        self.each["halting"] = Figure(f"the halting rule picks: {protocol}")
        if task.has("check"):
            self.each["checker"] = Figure(f"the checker picks: {protocol}")
        self.headline = list(fixed if self.in_lockstep else self.each)[-1]
        self.goal = Goal(
            halting_pick=True,
            fixed=tuple(fixed.values()),
            min_segments=max(fixed.values(), default=0),
            trail=not task.has("check"),  # the labels then tell when a puzzle was solved
        )

    def choose(self, name: str, attempts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A figure's answers, [n, cells], and the segments that it takes to get each.

        The runs are counted as if one followed another, and none followed the pick.
        """
        if count := self.each[name].segments:
            picks = attempts["fixed"][:, self.goal.fixed.index(count)]
            return picks["answer"], picks["segments"]
        field, protocol = "accepted" if name == "checker" else "halted", self.protocol
        picks = attempts[field]
        cost = protocol.spent_before(picks["run"]) + picks["segments"]
        cost = np.where(made(picks), cost, protocol.spent_before(protocol.restarts))
        return first_made(attempts, field, "surest")["answer"], cost

    def score(self, name: str, puzzles: Puzzles, attempts: np.ndarray) -> Rows:
        answers, segments = self.choose(name, attempts)
        return score_answers(puzzles, answers) | {"segments": segments}

    def rows(self, puzzles: Puzzles, attempts: np.ndarray) -> Rows:
        """A row for each puzzle. Runs and segments count from 1, and 0 stands for never."""
        task = self.task
        rows = {
            "key": np.array([_key(task.to_text(question)) for question in puzzles.inputs]),
            "rating": np.full(len(puzzles), np.nan) if puzzles.ratings is None else puzzles.ratings,
            "computed_segments": attempts["segments"],
        }
        if len(sizes := task.sizes_of(puzzles.inputs)):
            rows["size"] = np.array(sizes)
        for event, picks in (("solved", attempts["accepted"]), ("halted", attempts["halted"])):
            rows[f"{event}_at"] = picks["segments"]
            rows[f"{event}_run"] = (picks["run"] + 1) * made(picks)
        if not task.has("check"):
            right = np.stack([puzzles.right(given) for given in attempts["trail"].swapaxes(0, 1)])
            rows["solved_run"] = right.any(0).astype(int)
            rows["solved_at"] = (right.argmax(0) + 1) * right.any(0)
        for name in self.each:
            rows |= with_prefix(name, self.score(name, puzzles, attempts))
        return rows

    def for_file(self, rows: Rows) -> Rows:
        """The columns of `--rows`: the headline figure's scores, and `exact` of each other one."""
        task, own = self.task, under_prefix(self.headline, rows)
        columns = {"key": rows["key"], "rating": rows["rating"]}
        columns |= {name: own[name].astype(float) for name in score_names(task)}
        columns |= {name: own[name] for name in ["cells", *["blanks"] * task.has_clues]}
        others = (name for name in self.each if name != self.headline)
        columns |= {f"{name}_exact": rows[f"{name}/exact"].astype(float) for name in others}
        for event in ("solved", "halted"):
            for name in [f"{event}_at", *[f"{event}_run"] * (self.protocol.restarts > 1)]:
                columns[name] = np.array([value or None for value in rows[name].tolist()], object)
        return columns

    def summarise(self, rows: Rows) -> dict[str, Any]:
        """Every figure under `scores`, with the `headline` figure repeated at the top level."""
        scores = {name: self._summarise_one(name, rows) for name in self.each}
        checks = self.task.has("check")
        ever_right = rows["solved_at"] > 0
        lost = ever_right & ~rows[f"{self.headline}/{'valid' if checks else 'exact'}"]
        return {
            "headline": self.headline,
            **scores[self.headline],
            "computed_segments": float(rows["computed_segments"].mean()),
            "accepted_within": self._accepted_within(rows) if checks else None,
            "lost": float(lost.sum() / max(ever_right.sum(), 1)) if self.in_lockstep else None,
            "scores": scores,
        }

    def _summarise_one(self, name: str, rows: Rows) -> dict[str, Any]:
        own, ratings, sizes = (
            under_prefix(name, rows),
            rows["rating"],
            rows.get("size", np.array([])),
        )

        def among(chosen: np.ndarray) -> dict[str, Any]:
            return summarise_scores(select(own, chosen), self.task)

        bands = np.where(np.isnan(ratings), -1, np.digitize(ratings, _RATING_EDGES))
        rated = np.unique(bands).tolist() if (bands >= 0).any() else []
        distinct = sorted(np.unique(sizes).tolist(), key=_numbers_in)
        return {
            "protocol": self.each[name].description,
            **summarise_scores(own, self.task),
            "mean_segments": float(own["segments"].mean()),
            "by_rating": [{"rating": _band_name(band), **among(bands == band)} for band in rated],
            "by_size": [{"size": s, **among(sizes == s)} for s in distinct if len(distinct) > 1],
        }

    def _accepted_within(self, rows: Rows) -> dict[str, dict[int, float]]:
        """The share that the checker accepts within fewer segments, and within fewer restarts."""
        protocol, run, segment = self.protocol, rows["solved_run"], rows["solved_at"]

        def doublings(limit: int) -> list[int]:
            return [2**power for power in range((int(limit) - 1).bit_length())] + [int(limit)]

        def share(runs: int, segments: int) -> float:
            return float(((run > 0) & (run <= runs) & (segment <= segments)).mean())

        return {
            "segments": {count: share(1, count) for count in doublings(protocol.segments)},
            "restarts": {n: share(n, protocol.segments) for n in doublings(protocol.restarts)},
        }


def _key(question: str) -> str:
    """A hash of the question's text, since two models may give it different tokens.

    It starts with a letter, so that no spreadsheet reads it as a number.
    """
    return "q" + hashlib.sha256(question.encode()).hexdigest()[:12]


def _numbers_in(text: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", text)]


def _band_name(band: int) -> str:
    if band < 0:
        return "unrated"
    if band == 0:
        return f"below {_RATING_EDGES[0]}"
    if band == len(_RATING_EDGES):
        return f"{_RATING_EDGES[-1]} and up"
    return f"{_RATING_EDGES[band - 1]} to <{_RATING_EDGES[band]}"
