"""Put the page together. The template escapes everything but our own pictures."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from cmm_dist import __version__
from cmm_dist.config.loader import settings_of
from cmm_dist.config.schema import DataConfig
from cmm_dist.errors import UserError
from cmm_dist.log import log
from cmm_dist.tools.report import drawing
from cmm_dist.tools.report.curves import Chart, Plot, sections
from cmm_dist.tools.report.figures import add_flops, write_figures
from cmm_dist.tools.report.probe import Probe, probe
from cmm_dist.tools.report.subjects import LoggedRun, Material, Subject, gather
from cmm_dist.tools.sweep import results
from cmm_dist.tools.sweep.plan import Plan

_BOARDS = 3  # solved ones, and as many failed


def _accuracies(subjects: Sequence[Subject]) -> dict[str, str]:
    """The overview's scores, with their headings."""
    runs = [run for subject in subjects for run in subject.runs]
    checked = any("eval/valid" in row for run in runs for row in run.rows)
    names = [*(name for run in runs for name in run.kind.ranked_by), *results.ACCURACIES]
    return {name: results.ACCURACIES.get(name, name) for name in names + ["valid"] * checked}


def _overview(run: LoggedRun, accuracies: Mapping[str, str]) -> dict[str, str]:
    facts, last = run.facts, run.rows[-1] if run.rows else {}
    scored = next((row for row in reversed(run.rows) if "eval/exact" in row), {})
    title = facts["data"].get("title") or "{size}x{size} {task}".format(**facts["data"])
    return {
        "status": facts["status"],
        "step": f"{last.get('step', 0):,}",
        **{
            name: f"{scored[f'eval/{key}']:.1%}" if f"eval/{key}" in scored else "-"
            for key, name in accuracies.items()
        },
        "evaluated on": f"{scored['eval/puzzles']:,} at step {scored['step']:,}" if scored else "-",
        "time": str(timedelta(seconds=round(last.get("perf/seconds", 0)))),
        "parameters": f"{facts['parameters']:,}",
        "engine": f"{facts['world_size']} x {facts['device']}, {facts['precision']}, "
        f"ZeRO {facts['zero_stage']}",
        "data": f"{title}, {facts['data']['source']}",
    }


def _settings(subject: Subject) -> dict[str, str]:
    each = [settings_of(run.config) for run in subject.runs]
    return {
        key: ", ".join(dict.fromkeys(str(settings.get(key)) for settings in each))
        for key in each[0]
        if key != "run.dir"
    }


def _boards(subject: Subject, run: LoggedRun, found: Probe) -> dict[str, Any]:
    puzzles, answers = found.puzzles, found.answers
    solved = puzzles.right(answers)
    boards = []
    for index in [*np.flatnonzero(solved)[:_BOARDS], *np.flatnonzero(~solved)[:_BOARDS]]:
        # A puzzle may have many right answers, and its label is only one of them.
        wrong = puzzles[index].wrong_cells(answers[index]) & ~solved[index]
        picture = drawing.board(puzzles[index], answers[index], wrong)
        caption = "solved" if solved[index] else f"failed: {wrong.sum()} wrong"
        boards.append({"picture": picture, "solved": solved[index], "caption": caption})
    seed = f"seed {run.config.run.seed}, " if len(subject.runs) > 1 else ""
    text = (
        f"{seed}step {found.step:,}: {solved.sum()} of {len(solved)} {found.split} puzzles "
        f"solved in {run.config.eval.segments} segments"
    )
    return {"subject": subject.name, "text": text, "boards": boards, "wide": False}


def _try_models(material: Material, count: int | None, data: Path | None) -> list[dict[str, Any]]:
    """The boards of each subject's first run. Adds the dynamics that no sweep has measured."""
    galleries = []
    for subject in material.subjects:
        run, wanted = subject.runs[0], "boards" if subject.dynamics else "dynamics and boards"
        if data:
            moved = run.config.model_copy(update={"data": DataConfig(path=str(data))})
            run = run._replace(config=moved)
        try:
            if count == 0:
                raise UserError("--puzzles is 0")
            from cmm_dist.evaluation.scorer import scorer_class  # it loads torch

            log.info(f"trying the model in {run.folder.path}")
            if own := scorer_class(run.kind).gallery:
                galleries.append({"subject": subject.name} | own(run, count))
                continue
            found = probe(run, count, with_dynamics=not subject.dynamics)
        except UserError as error:
            material.left_out.append(f"{subject.name}: {wanted}, because {error}.")
            continue
        if found.dynamics:
            subject.dynamics, subject.dynamics_seeds = [found.dynamics], [run.config.run.seed]
            subject.dynamics_source = f"{len(found.puzzles)} {found.split} puzzles"
        if found.left_out:
            material.left_out.append(
                f"{subject.name}: {' and '.join(found.left_out)}, to keep the report quick. "
                "--puzzles N measures everything."
            )
        galleries.append(_boards(subject, run, found))
    return galleries


def _sweep(folder: Path, plan: Plan, subjects: Sequence[Subject]) -> dict[str, Any]:
    variants = results.summarize(folder, plan)
    colours = {
        str(run.folder.path): drawing.colour(index, len(subjects))
        for index, subject in enumerate(subjects)
        for run in subject.runs
    }
    source = "test" if any("test/exact" in variant["figures"] for variant in variants) else "eval"
    charts = []
    for key, heading in results.headings(variants).items():
        if not (key.startswith(source) and heading.endswith("%")) or key == f"{source}/cell":
            continue
        rows, numbers = [], list[list[Any]]([["variant", "seed", key]])
        for variant in variants:
            runs = [run for run in variant["runs"] if key in run["figures"]]
            shade = colours.get(runs[0]["folder"], "grey") if runs else "grey"
            rows.append((variant["variant"], shade, [run["figures"][key] for run in runs]))
            numbers += [[variant["variant"], run["seed"], run["figures"][key]] for run in runs]
        if numbers[1:]:
            draw = partial(drawing.dot_figure, rows, heading.removesuffix(" %"))
            plot = Plot(f"{folder.resolve().name} {key}", draw, numbers)
            charts.append(Chart(key, heading, drawing.dot_chart(rows), plot))
    return {
        "name": str(folder),
        "table": results.table(variants),
        "caption": results.caption(variants, plan.score),
        "charts": charts,
    }


def render(
    paths: Sequence[Path],
    puzzles: int | None = None,
    data: Path | None = None,
    figures: Path | None = None,
) -> tuple[str, list[str]]:
    """The page, and what it had to leave out. Its charts are also written into `figures`."""
    material = gather(paths)
    subjects = material.subjects
    galleries = _try_models(material, puzzles, data)
    if figures:
        add_flops(material)  # it takes seconds a subject
    sweeps = [_sweep(folder, plan, subjects) for folder, plan in material.sweeps.items()]
    drawn = sections(subjects, material.references)
    if figures:
        groups = [*(section.charts for section in drawn), *(sweep["charts"] for sweep in sweeps)]
        write_figures(figures, (chart for charts in groups for chart in charts))
    settings = [_settings(subject) for subject in subjects]
    values = {key: [own.get(key, "None") for own in settings] for s in settings for key in s}
    accuracies = _accuracies(subjects)
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = templates.get_template("page.html").render(
        title=paths[0].resolve().name if len(paths) == 1 else f"{len(subjects)} runs compared",
        made=f"cmm-dist {__version__}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        colours={s.name: drawing.colour(i, len(subjects)) for i, s in enumerate(subjects)},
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
