"""Which charts a report has, the numbers behind each, and their files for a paper."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cmm_dist.config.schema import TERMS
from cmm_dist.data.shards.overlap import overlap_note
from cmm_dist.errors import explained
from cmm_dist.tools.report import drawing
from cmm_dist.tools.report.drawing import Curve, Scale
from cmm_dist.tools.report.subjects import Material, Rows
from cmm_dist.tools.sweep.results import overlap_in_shards, task_kind
from cmm_dist.tools.table.variants import Table
from cmm_dist.utils.outputs import OutputFigure, OutputFile
from cmm_dist.utils.tabular import csv_text

_PDF = OutputFigure("cmm report --figures")
_CSV = OutputFile(
    "cmm report --figures",
    rb"((run,seed,[^,\n]+|variant,seed),[^,\n]+|run,puzzle,answer,segment,residual)\n",
)


class Chart(NamedTuple):
    key: str  # names it on the page
    name: str  # names its files
    title: str
    draw: Callable[[bool], Figure]  # given True, with the labels that it needs to stand alone
    numbers: pd.DataFrame


class Section(NamedTuple):
    title: str
    text: str
    charts: list[Chart]


Metrics = dict[str, tuple[str, Scale]]  # the title and the scale of each metric's chart
_ACCURACIES = {
    "eval/exact": "Puzzles solved exactly",
    "eval/valid": "Answers that are valid",
    "eval/halting": "Puzzles solved where the model halts",
    "eval/eased": "Puzzles solved with extra clues",
    "eval/lost": "Answers found, then lost again",
    "eval/blank_cell": "Blank cells right",
    "eval/cell": "Cells right, with clues",
}
_TRAINING: Metrics = {
    "train/mean_segments": ("Segments used per puzzle", "from_zero"),
    "perf/sample_segments_per_s": ("Throughput, sample-segments/s", "from_zero"),
    "perf/data_wait": ("Time spent waiting for data", "percent"),
    "loss_scale": ("Loss scale (1 unless fp16)", "log"),
    "skipped_steps": ("Steps skipped for overflow", "from_zero"),
    "lr": ("Learning rate", "from_zero"),
}
_DYNAMICS: Metrics = {
    "exact": ("Puzzles solved exactly", "percent"),
    "blank_cell": ("Blank cells right", "percent"),
    "lost_later": ("Solved now, lost later", "percent"),
    "residual": ("Residual, the change of z_H in a cycle", "log"),
    "equilibrium": ("Equilibrium, F(z_H + z_L) - z_H", "log"),
    "movement": ("Movement of z_H in a segment", "log"),
    "singular_value": ("Largest singular value", "log"),
    "jacobian_diagonal": ("Mean diagonal of the Jacobian", "plain"),
    "cosine_squared": ("Squared cosine between puzzles", "from_zero"),
}
_COSTS = {"perf/seconds": "seconds of training", "flops": "training FLOPs"}


def _frame(lines: Mapping[str, Mapping[int | None, Rows]]) -> pd.DataFrame:
    """All rows in one table, with the columns `run` and `seed` added."""
    return pd.DataFrame(
        row | {"run": name, "seed": "" if seed is None else str(seed)}
        for name, by_seed in lines.items()
        for seed, rows in by_seed.items()
        for row in rows
    )


def _line_charts(
    frame: pd.DataFrame, x: str, metrics: Metrics, colours: Mapping[str, str]
) -> Iterable[Chart]:
    """A chart for each metric that some run has. A run without a colour is a reference."""
    for key, (title, scale) in metrics.items():
        points = frame.reindex(columns=["run", "seed", x, key])
        points = points[np.isfinite(points[[x, key]].to_numpy(float)).all(1)]
        curves = []
        for name, own in points.groupby("run", sort=False):
            runs = [seed[[x, key]].to_numpy(float) for _, seed in own.groupby("seed")]
            colour = colours.get(name, drawing.REFERENCE)
            curves.append(Curve(colour, runs, name, dashed=name not in colours))
        if curves:
            name = key if x == "step" else f"{key} by {x.removeprefix('perf/')}"
            draw = partial(drawing.line_figure, curves, _COSTS.get(x, x), scale, title)
            yield Chart(name if x in _COSTS else key, name, title, draw, points)


def residual_chart(
    name: str, puzzles: str, residuals: np.ndarray, right: np.ndarray, resting: float
) -> Chart:
    """Each puzzle's `residuals`, [puzzles, segments], coloured by whether it ends `right`."""
    puzzle, segment = np.indices(residuals.shape).reshape(2, -1)
    numbers = pd.DataFrame(
        {"run": name, "puzzle": puzzle + 1, "answer": np.where(right, "right", "wrong")[puzzle]}
        | {"segment": segment + 1, "residual": residuals.ravel()}
    )
    draw = partial(drawing.residual_figure, residuals, right, resting, f"Residual of {puzzles}")
    return Chart("residuals", f"residuals of {name}", f"{name}, on {puzzles}", draw, numbers)


def sweep_charts(name: str, table: Table, colours: Mapping[str, str]) -> Iterable[Chart]:
    """A dot for each seed's accuracy. `colours` go by the runs' folders."""
    keys = [key for key in table.unasked_columns() if table.heading(key).endswith("%")]
    scored = [key for key in keys if not key.startswith("eval/")]
    for key in (key for key in scored or keys if not key.endswith("/cell")):
        rows, numbers = [], list[Any]()
        for variant in table.variants:
            runs = [run for run in variant["runs"] if key in run["figures"]]
            colour = colours.get(runs[0]["folder"], "grey") if runs else "grey"
            rows.append((table.name_of(variant), colour, [run["figures"][key] for run in runs]))
            numbers += [(variant["variant"], run["seed"], run["figures"][key]) for run in runs]
        draw = partial(drawing.dot_figure, rows, table.heading(key).removesuffix(" %"))
        frame = pd.DataFrame(numbers, columns=["variant", "seed", key])
        yield Chart(key, f"{name} {key}", table.heading(key), draw, frame)


def _accuracies(material: Material, logged: pd.DataFrame) -> Metrics:
    """The usual accuracies and those of the tasks, each titled with the split that it is of."""
    splits = " or ".join(sorted({run.split for run in material.runs if run.split}, reverse=True))
    own = [key for key in logged if key.startswith("eval/") and key != "eval/puzzles"]
    titles = dict(_ACCURACIES)
    for key in own:
        titles.setdefault(key, key.removeprefix("eval/").replace("_", " ").capitalize())
    return {
        key: (f"{title} ({splits or 'evaluation'})", "percent") for key, title in titles.items()
    }


def _overlaps(material: Material) -> str:
    notes = (
        f" {subject.name}: {overlap_note(count, run.split)}."
        for subject in material.subjects
        for run in subject.runs[:1]
        if run.split and (count := overlap_in_shards(run.folder, run.split))
    )
    return "".join(notes)


def sections(
    material: Material, colours: Mapping[str, str], residuals: Sequence[Chart]
) -> list[Section]:
    def charts(frame: pd.DataFrame, x: str, metrics: Metrics) -> list[Chart]:
        return list(_line_charts(frame, x, metrics, colours))

    subjects, runs = material.subjects, material.runs
    histories = {subject.name: subject.histories() for subject in subjects}
    logged = _frame(histories)
    compared = _frame(
        histories | {name: {None: rows} for name, rows in material.references.items()}
    )
    balancing = (s for s in subjects if any(run.config.loss.balance.enabled for run in s.runs))
    balanced = _frame({subject.name: histories[subject.name] for subject in balancing})
    accuracies = _accuracies(material, logged)
    main = [f"eval/{task_kind(run.folder).ranked_by[0]}" for run in runs] or ["eval/exact"]
    costed = {key: accuracies[key] for key in main if key in accuracies}
    terms = dict.fromkeys([*TERMS, *(term for run in runs for term in run.config.loss.active)])
    sources = dict.fromkeys(subject.dynamics_source for subject in subjects if subject.dynamics)
    every = [
        Section(
            "Accuracy",
            "A puzzle is solved only when every cell is right, and clues count as cells. High cell "
            "accuracy therefore comes long before the first solved puzzle: watch the blank cells."
            + " A dashed line is the run that run.compare_with names." * bool(material.references)
            + _overlaps(material),
            charts(compared, "step", accuracies)
            + charts(logged, "step", {"train/exact": ("Training puzzles solved", "percent")}),
        ),
        Section(
            "Cost",
            "Accuracy against what training has cost so far.",
            [chart for x in _COSTS for chart in charts(compared, x, costed)],
        ),
        Section(
            "Loss",
            "Each term before its weight. The total is the weighted sum, so it also moves when "
            "AlgGradNorm moves the weights.",
            charts(logged, "step", {f"loss/{t}": (f"{t} loss", "log") for t in ("total", *terms)}),
        ),
        Section(
            "AlgGradNorm",
            "The weight of each term, in the runs that balance them.",
            charts(balanced, "step", {f"weight/{t}": (f"{t} weight", "log") for t in terms}),
        ),
        Section(
            "Training",
            "Throughput is over all ranks, and leaves out evaluation and saving.",
            charts(logged, "step", _TRAINING),
        ),
        Section(
            "Residuals",
            "A line is one puzzle, coloured by whether its last answer is right. Below the dotted "
            "line the state rests, so a wrong puzzle there is unlikely to gain from more segments.",
            list(residuals),
        ),
        Section(
            "Dynamics",
            f"Means for the latest model, without noise, on {' or '.join(sources)}. Residual and "
            "movement fall as the state settles. A singular value below 1 means that a segment "
            "contracts there; it is measured on the first few puzzles only.",
            charts(_frame({s.name: s.dynamics for s in subjects}), "segment", _DYNAMICS),
        ),
    ]
    return [section for section in every if section.charts]


def write_figures(folder: Path, charts: Iterable[Chart]) -> None:
    """Write a PDF and a CSV for each chart, or nothing if one would replace a user's file."""
    by_name: dict[str, Chart] = {}
    for chart in charts:
        name = re.sub(r"[^\w@]+", "-", chart.name).strip("-")[-200:]
        while name.lower() in map(str.lower, by_name):
            name += "-2"
        by_name[name] = chart
    with explained(f"cannot write to {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
    for name in by_name:
        _PDF.check(folder / f"{name}.pdf")
        _CSV.check(folder / f"{name}.csv")
    for name, chart in by_name.items():
        with drawing.style(in_print=True):
            _PDF.save(folder / f"{name}.pdf", chart.draw(True), bbox_inches="tight")
        text = csv_text([chart.numbers.columns, *chart.numbers.itertuples(index=False)])
        _CSV.write(folder / f"{name}.csv", text.encode(errors="replace"))
