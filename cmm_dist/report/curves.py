"""Which charts a page has, and their data."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from cmm_dist.report.drawing import Curve, Scale, colour, line_chart
from cmm_dist.report.subjects import Rows, Subject
from cmm_dist.settings.schema import TERMS
from cmm_dist.sweep.results import without_twins


class Kind(NamedTuple):
    key: str
    title: str
    scale: Scale


class Chart(NamedTuple):
    key: str
    title: str
    picture: Markup


class Section(NamedTuple):
    title: str
    text: str
    charts: list[Chart]


_ACCURACY = [
    Kind("eval/exact", "Held-out puzzles solved exactly", "percent"),
    Kind("eval/lost", "Held-out answers found, then lost again", "percent"),
    Kind("eval/blank_cell", "Held-out blank cells right", "percent"),
    Kind("eval/cell", "Held-out cells right, with clues", "percent"),
    Kind("train/exact", "Training puzzles solved", "percent"),
]
_TRAINING = [
    Kind("train/mean_segments", "Segments used a puzzle", "from_zero"),
    Kind("perf/sample_segments_per_s", "Throughput, sample-segments/s", "from_zero"),
    Kind("perf/data_wait", "Time spent waiting for data", "percent"),
    Kind("loss_scale", "Loss scale (1 unless fp16)", "log"),
    Kind("skipped_steps", "Steps skipped for overflow", "from_zero"),
    Kind("lr", "Learning rate", "from_zero"),
]
_DYNAMICS = [
    Kind("exact", "Puzzles solved exactly", "percent"),
    Kind("blank_cell", "Blank cells right", "percent"),
    Kind("lost_later", "Solved now, lost later", "percent"),
    Kind("residual", "Residual, F(z_H + z_L) - z_H", "log"),
    Kind("movement", "Movement of z_H in a segment", "log"),
    Kind("singular_value", "Largest singular value", "log"),
    Kind("jacobian_diagonal", "Mean diagonal of the Jacobian", "plain"),
    Kind("cosine_squared", "Squared cosine between puzzles", "from_zero"),
]


def _points(rows: Rows, x: str, y: str) -> np.ndarray:
    known = (row for row in rows if isinstance(row.get(y), int | float) and math.isfinite(row[y]))
    return np.array([(row[x], row[y]) for row in known], float)


def _charts(kinds: Sequence[Kind], tables: Sequence[Sequence[Rows]], x: str) -> list[Chart]:
    """`tables` holds each run's rows, by subject. A figure that nobody has gets no chart."""
    charts = []
    for key, title, scale in kinds:
        curves = [
            Curve(colour(index, len(tables)), points)
            for index, runs in enumerate(tables)
            if (points := list(filter(len, (_points(rows, x, key) for rows in runs))))
        ]
        if curves:
            charts.append(Chart(key, title, line_chart(curves, x, scale)))
    return charts


def _own_accuracies(subjects: Sequence[Subject]) -> list[Kind]:
    """Those that only some tasks have."""
    rows = [row for subject in subjects for run in subject.runs for row in run.rows]
    shown = {"eval/puzzles", *(kind.key for kind in _ACCURACY)}
    return [
        Kind(key, f"Held-out answers: {key.removeprefix('eval/').replace('_', ' ')}", "percent")
        for key in without_twins(
            [key for row in rows for key in row if key.startswith("eval/")], rows
        )
        if key not in shown
    ]


def sections(subjects: Sequence[Subject]) -> list[Section]:
    logged = [[run.rows for run in subject.runs] for subject in subjects]
    balanced = [[r.rows for r in s.runs if r.config.loss.balance.enabled] for s in subjects]
    active = (term for s in subjects for run in s.runs for term in run.config.loss.active)
    terms = dict.fromkeys([*TERMS, *active])
    losses = [Kind(f"loss/{term}", term, "log") for term in ("total", *terms)]
    weights = [Kind(f"weight/{term}", term, "log") for term in terms]
    sources = dict.fromkeys(s.dynamics_source for s in subjects if s.dynamics)
    every = [
        Section(
            "Accuracy",
            "A puzzle is solved only when every cell is right, and clues count as cells. High cell "
            "accuracy therefore comes long before the first solved puzzle: watch the blank cells.",
            _charts(_ACCURACY + _own_accuracies(subjects), logged, "step"),
        ),
        Section(
            "Loss",
            "Each term before its weight. The total is the weighted sum, so it also moves when "
            "AlgGradNorm moves the weights.",
            _charts(losses, logged, "step"),
        ),
        Section(
            "AlgGradNorm",
            "The weight of each term, in the runs that balance them.",
            _charts(weights, balanced, "step"),
        ),
        Section(
            "Training",
            "Throughput is over all ranks, and leaves out evaluation and saving.",
            _charts(_TRAINING, logged, "step"),
        ),
        Section(
            "Dynamics",
            f"The latest model, without noise, on {' or '.join(sources)}. Residual and movement "
            "fall as the state settles. A singular value below 1 means that a segment contracts "
            "there; it is measured on the first few puzzles alone.",
            _charts(_DYNAMICS, [subject.dynamics for subject in subjects], "segment"),
        ),
    ]
    return [section for section in every if section.charts]
