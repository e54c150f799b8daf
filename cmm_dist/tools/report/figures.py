"""A report's charts as files for a paper: a PDF each, with its numbers as CSV."""

import re
from collections.abc import Iterable
from pathlib import Path

from cmm_dist.config.schema import Config
from cmm_dist.errors import UserError, explained
from cmm_dist.outputs import OutputFigure, OutputFile
from cmm_dist.storage.card import is_model_folder, read_folder
from cmm_dist.tabular import csv_text
from cmm_dist.tasks import Task, get_task
from cmm_dist.tools.report import drawing
from cmm_dist.tools.report.curves import Chart, Plot
from cmm_dist.tools.report.subjects import LoggedRun, Material

_PDF = OutputFigure("cmm report --figures")
_CSV = OutputFile("cmm report --figures", rb"(run,seed,[^,\n]+|variant,seed),[^,\n]+\n")


def _task_of(run: LoggedRun) -> Task:
    if not is_model_folder(run.folder.model):
        raise UserError("there is no model yet")
    card = read_folder(run.folder.model)[0]
    return get_task(card.task, card.size, card.options)


def _flops_a_step(config: Config, task: Task) -> float:
    """As `cmm plan` counts them: the matrix products, forward and backward."""
    from cmm_dist.config.slots import lay_out
    from cmm_dist.tools.plan.estimate import Estimator  # it loads torch

    estimator = Estimator(config, task, "fp32")
    return config.train.batch_size * estimator.flops_per_slot(estimator.trace(lay_out(config, 1)))


def add_flops(material: Material) -> None:
    """To each logged row, under `flops`. A subject's runs differ in their seeds alone."""
    for subject in material.subjects:
        try:
            each = _flops_a_step(subject.runs[0].config, _task_of(subject.runs[0]))
        except UserError as error:
            material.left_out.append(f"{subject.name}: accuracy against FLOPs, because {error}.")
            continue
        for row in (row for run in subject.runs for row in run.rows):
            row["flops"] = each * (row["step"] + row.get("skipped_steps", 0))


def write_figures(folder: Path, charts: Iterable[Chart]) -> None:
    """Write a PDF and a CSV for each chart, or nothing if one would replace a user's file."""
    plots: dict[str, Plot] = {}
    for chart in charts:
        assert chart.plot
        name = re.sub(r"[^\w@]+", "-", chart.plot.name).strip("-")
        while name.lower() in map(str.lower, plots):
            name += "-2"
        plots[name] = chart.plot
    with explained(f"cannot write to {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
    for name in plots:
        _PDF.check(folder / f"{name}.pdf")
        _CSV.check(folder / f"{name}.csv")
    for name, plot in plots.items():
        drawing.save_pdf(_PDF, folder / f"{name}.pdf", plot.draw)
        _CSV.write(folder / f"{name}.csv", csv_text(plot.numbers).encode(errors="replace"))
