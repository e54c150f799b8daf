"""Which charts a page has, and their data."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from cmm_dist.config.schema import TERMS
from cmm_dist.tools.report.drawing import REFERENCE, Curve, Scale, colour, line_chart, line_figure
from cmm_dist.tools.report.subjects import Rows, Subject


class Kind(NamedTuple):
    key: str
    title: str
    scale: Scale


class Plot(NamedTuple):
    """A chart that stands alone."""

    name: str
    draw: Callable[[], Figure]
    numbers: list[list[Any]]  # the headings first


class Chart(NamedTuple):
    key: str
    title: str
    picture: Markup
    plot: Plot | None = None


class Section(NamedTuple):
    title: str
    text: str
    charts: list[Chart]


_ACCURACY = [
    Kind("eval/exact", "Held-out puzzles solved exactly", "percent"),
    Kind("eval/valid", "Held-out answers that are valid", "percent"),
    Kind("eval/halting", "Held-out puzzles solved where the model halts", "percent"),
    Kind("eval/eased", "Held-out puzzles solved with extra clues", "percent"),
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
_AXES = {"perf/seconds": "seconds of training", "flops": "training FLOPs"}


class _Line(NamedTuple):
    name: str
    colour: str
    runs: Sequence[tuple[int | None, Rows]]  # each with its seed
    dashed: bool = False


def _points(rows: Rows, x: str, y: str) -> list[tuple[float, float]]:
    known = (row for row in rows if x in row and isinstance(row.get(y), int | float))
    return [(row[x], row[y]) for row in known if math.isfinite(row[y])]


def _charts(kinds: Sequence[Kind], lines: Sequence[_Line], x: str) -> list[Chart]:
    """A figure that nobody has gets no chart."""
    charts, x_name = [], _AXES.get(x, x)
    for key, title, scale in kinds:
        curves, numbers = [], list[list[Any]]([["run", "seed", x, key]])
        for line in lines:
            found = [
                (seed, points) for seed, rows in line.runs if (points := _points(rows, x, key))
            ]
            numbers += [[line.name, seed, *point] for seed, points in found for point in points]
            if runs := [np.array(points, float) for _, points in found]:
                curves.append(Curve(line.colour, runs, line.name, line.dashed))
        if curves:
            name = f"{key} by {x.removeprefix('perf/')}" if x != "step" else key
            plot = Plot(name, partial(line_figure, curves, x_name, scale, title), numbers)
            picture = line_chart(curves, x_name, scale)
            charts.append(Chart(name if x in _AXES else key, title, picture, plot))
    return charts


def _accuracies(subjects: Sequence[Subject]) -> dict[str, Kind]:
    """The usual ones, and those that only some tasks log."""
    logged = (key for s in subjects for run in s.runs for row in run.rows for key in row)
    own = [key for key in dict.fromkeys(logged) if key.startswith("eval/")]
    usual = {kind.key: kind for kind in _ACCURACY}
    return usual | {
        key: Kind(key, f"Held-out answers: {key[5:].replace('_', ' ')}", "percent")
        for key in own
        if key not in (*usual, "eval/puzzles")
    }


def _evaluation(row: Mapping[str, Any]) -> dict[str, Any]:
    return {key: v for key, v in row.items() if key.startswith("eval/") or key in ("step", *_AXES)}


def sections(
    subjects: Sequence[Subject], references: Mapping[str, Rows] | None = None
) -> list[Section]:
    def lines(runs_of: Callable[[Subject], Iterable[tuple[int | None, Rows]]]) -> list[_Line]:
        shades = [colour(index, len(subjects)) for index in range(len(subjects))]
        return [_Line(s.name, c, list(runs_of(s))) for s, c in zip(subjects, shades, strict=True)]

    logged = lines(lambda s: ((r.config.run.seed, r.rows) for r in s.runs))
    balanced = lines(
        lambda s: ((r.config.run.seed, r.rows) for r in s.runs if r.config.loss.balance.enabled)
    )
    settling = lines(lambda s: zip(chain(s.dynamics_seeds, repeat(None)), s.dynamics, strict=False))
    compared = logged + [
        _Line(name, REFERENCE, [(None, [_evaluation(row) for row in rows])], dashed=True)
        for name, rows in (references or {}).items()
    ]
    accuracies = _accuracies(subjects)
    main = dict.fromkeys(f"eval/{run.kind.ranked_by[0]}" for s in subjects for run in s.runs)
    costed = [accuracies[key] for key in main if key in accuracies]
    active = (term for s in subjects for run in s.runs for term in run.config.loss.active)
    terms = dict.fromkeys([*TERMS, *active])
    losses = [Kind(f"loss/{term}", f"{term} loss", "log") for term in ("total", *terms)]
    weights = [Kind(f"weight/{term}", f"{term} weight", "log") for term in terms]
    sources = dict.fromkeys(s.dynamics_source for s in subjects if s.dynamics)
    every = [
        Section(
            "Accuracy",
            "A puzzle is solved only when every cell is right, and clues count as cells. High cell "
            "accuracy therefore comes long before the first solved puzzle: watch the blank cells."
            + " A dashed line is the run that run.compare_with names."
            * bool(references),
            _charts(list(accuracies.values()), compared, "step"),
        ),
        Section(
            "Cost",
            "Accuracy against what training has cost so far.",
            [chart for x in _AXES for chart in _charts(costed, compared, x)],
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
            _charts(_DYNAMICS, settling, "segment"),
        ),
    ]
    return [section for section in every if section.charts]
