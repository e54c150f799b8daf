"""A report's charts as files for a paper: a PDF each, with its numbers as CSV."""

import re
from collections.abc import Iterable
from pathlib import Path

from cmm_dist.config.schema import Config
from cmm_dist.errors import UserError, explained
from cmm_dist.files import write_atomically
from cmm_dist.storage.card import is_model_folder, read_folder
from cmm_dist.tabular import csv_text
from cmm_dist.tasks import Task, get_task
from cmm_dist.tools.report import drawing
from cmm_dist.tools.report.curves import Chart
from cmm_dist.tools.report.subjects import LoggedRun, Material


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
    taken: set[str] = set()
    for chart in charts:
        assert chart.plot
        name = re.sub(r"[^\w@]+", "-", chart.plot.name).strip("-")
        while name.lower() in taken:
            name += "-2"
        taken.add(name.lower())
        with explained(f"cannot write to {folder}"):
            folder.mkdir(parents=True, exist_ok=True)
            write_atomically(folder / f"{name}.pdf", drawing.pdf(chart.plot.draw))
            numbers = csv_text(chart.plot.numbers).encode(errors="replace")
            write_atomically(folder / f"{name}.csv", numbers)
