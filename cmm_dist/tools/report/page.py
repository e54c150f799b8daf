"""Putting the page together. The template escapes everything but our own pictures."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import jinja2

from cmm_dist import __version__
from cmm_dist.config.loader import flatten, settings_of
from cmm_dist.config.slots import lay_out
from cmm_dist.errors import UserError
from cmm_dist.storage.card import is_model_folder, read_folder
from cmm_dist.tasks import get_task
from cmm_dist.tools.report import drawing
from cmm_dist.tools.report.charts import Chart, sections, sweep_charts, write_figures
from cmm_dist.tools.report.subjects import LoggedRun, Material, Subject, gather
from cmm_dist.tools.sweep.plan import Plan
from cmm_dist.tools.sweep.results import summarize, task_kind
from cmm_dist.tools.table.variants import Table, hides_test
from cmm_dist.utils.log import log


def _accuracies(runs: Sequence[LoggedRun]) -> list[str]:
    """The scores that the table of runs shows."""
    checked = any("eval/valid" in row for run in runs for row in run.rows)
    ranked = [name for run in runs for name in task_kind(run.folder).ranked_by]
    return list(dict.fromkeys([*ranked, "exact", "cell", "blank_cell"] + ["valid"] * checked))


def _overview(run: LoggedRun, accuracies: Sequence[str]) -> dict[str, str]:
    facts, last = run.facts, run.rows[-1] if run.rows else {}
    scored = next((row for row in reversed(run.rows) if "eval/exact" in row), {})
    scores = {name.replace("_", " "): scored.get(f"eval/{name}") for name in accuracies}
    puzzles = scored and f"{scored['eval/puzzles']:,} {run.split} puzzles, step {scored['step']:,}"
    title = facts["data"].get("title") or "{size}x{size} {task}".format(**facts["data"])
    return {
        "status": facts["status"],
        "step": f"{last.get('step', 0):,}",
        **{name: "-" if score is None else f"{score:.1%}" for name, score in scores.items()},
        "evaluated on": puzzles or "-",
        "time": str(timedelta(seconds=round(last.get("perf/seconds", 0)))),
        "parameters": f"{facts['parameters']:,}",
        "engine": f"{facts['world_size']} x {facts['device']}, {facts['precision']}, "
        f"ZeRO {facts['zero_stage']}",
        "data": f"{title}, {facts['data']['source']}",
    }


def _settings(subject: Subject) -> dict[str, str]:
    each = [settings_of(run.config) for run in subject.runs]
    if not each:
        card = read_folder(subject.model)[0]
        each = [flatten(card.model_dump(mode="json", include={"model", "solve"}))]
    return {
        key: ", ".join(dict.fromkeys(str(settings.get(key)) for settings in each))
        for key in each[0]
        if key != "run.dir"
    }


def _require_model(subject: Subject) -> None:
    if not is_model_folder(subject.model):
        raise UserError("there is no model yet; it is written with each checkpoint")


def _try_models(
    material: Material, count: int | None, data: str | None
) -> tuple[list[dict[str, Any]], list[Chart]]:
    """The boards and the residuals of each subject's model. Of several seeds, the first is used."""
    galleries, residuals = [], []
    for subject in material.subjects:
        try:
            if count == 0:
                raise UserError("--puzzles is 0")
            _require_model(subject)
            from cmm_dist.tools.report.probe import probe  # it loads torch

            log.info(f"trying the model in {subject.model}")
            found = probe(subject, count, data)
        except UserError as error:
            wanted = "residuals and boards" if subject.dynamics else "dynamics and boards"
            material.left_out.append(f"{subject.name}: {wanted}, because {error}.")
            continue
        if found.left_out:
            material.left_out.append(
                f"{subject.name}: {' and '.join(found.left_out)}, to keep the report quick. "
                "--puzzles N measures everything."
            )
        galleries.append({"subject": subject.name} | found.gallery)
        residuals += found.residuals
    return galleries, residuals


def _add_flops(material: Material) -> None:
    """Add `flops` to each logged row, counted as `cmm plan` counts them."""
    from cmm_dist.tools.plan.estimate import Estimator  # it loads torch

    for subject in (subject for subject in material.subjects if subject.runs):
        try:
            _require_model(subject)
            config, card = subject.runs[0].config, read_folder(subject.model)[0]
            estimator = Estimator(config, get_task(card.task, card.size, card.options), "fp32")
            per_slot = estimator.flops_per_slot(estimator.trace(lay_out(config, 1)))
        except UserError as error:
            material.left_out.append(f"{subject.name}: accuracy against FLOPs, because {error}.")
            continue
        for row in (row for run in subject.runs for row in run.rows):
            steps = row["step"] + row.get("skipped_steps", 0)
            row["flops"] = per_slot * config.train.batch_size * steps


def _sweep(folder: Path, plan: Plan, colours: Mapping[str, str]) -> dict[str, Any]:
    table = Table(summarize(folder, plan), hides_test(plan))
    columns = table.unasked_columns()
    return {
        "name": str(folder),
        "table": table.rows(columns),
        "caption": table.caption(columns),
        "charts": list(sweep_charts(folder.resolve().name, table, colours)),
    }


def render(
    names: Sequence[str],
    puzzles: int | None = None,
    data: str | None = None,
    figures: Path | None = None,
) -> tuple[str, list[str]]:
    """Return the page and what it had to leave out. Its charts are also written into `figures`."""
    material = gather(names)
    subjects = material.subjects
    colours = {s.name: drawing.colour(index, len(subjects)) for index, s in enumerate(subjects)}
    galleries, residuals = _try_models(material, puzzles, data)
    if figures:
        _add_flops(material)  # it takes seconds for each subject
    by_folder = {str(run.folder.path): colours[s.name] for s in subjects for run in s.runs}
    sweeps = [_sweep(folder, plan, by_folder) for folder, plan in material.sweeps.items()]
    drawn = sections(material, colours, residuals)
    if figures:
        groups = [*(section.charts for section in drawn), *(sweep["charts"] for sweep in sweeps)]
        write_figures(figures, (chart for charts in groups for chart in charts))
    settings = [_settings(subject) for subject in subjects]
    values = {key: [own.get(key, "None") for own in settings] for s in settings for key in s}
    accuracies = _accuracies(material.runs)
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = templates.get_template("page.html").render(
        title=Path(names[0]).resolve().name
        if len(names) == 1
        else f"{len(subjects)} runs compared",
        made=f"cmm-dist {__version__}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        svg=drawing.svg,
        colours=colours,
        runs=[
            (subject.name, run.config.run.seed, _overview(run, accuracies))
            for subject in subjects
            for run in subject.runs
        ],
        banded=any(len(subject.runs) > 1 for subject in subjects),
        sweeps=sweeps,
        sections=drawn,
        references=dict.fromkeys(material.references, drawing.REFERENCE),
        galleries=galleries,
        differing={key: each for key, each in values.items() if len(set(each)) > 1},
        common={key: each[0] for key, each in values.items() if len(set(each)) == 1},
        left_out=material.left_out,
    )
    return page, material.left_out
