"""What a report is about: runs, or the variants of a sweep with a run for each seed."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from cmm_dist.config.schema import Config
from cmm_dist.errors import UserError
from cmm_dist.storage.reference import reference_rows
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tasks import Task, kinds
from cmm_dist.tools.sweep.plan import RECORD, Plan, is_sweep, read_plan
from cmm_dist.tools.sweep.scoring import stored_score

Rows = list[dict[str, Any]]


class LoggedRun(NamedTuple):
    """Read once, since a run in progress goes on writing."""

    folder: RunFolder
    facts: dict[str, Any]
    config: Config
    rows: Rows

    @property
    def kind(self) -> type[Task]:
        """The plain base class, for a task whose plugin is not loaded."""
        return kinds().get(self.facts["data"]["task"], Task)


@dataclass
class Subject:
    """One colour on the page."""

    name: str
    runs: list[LoggedRun]
    dynamics: list[Rows] = field(default_factory=list)  # of each run that has been measured
    dynamics_source: str = ""
    dynamics_seeds: list[int] = field(default_factory=list)


@dataclass
class Material:
    subjects: list[Subject] = field(default_factory=list)
    sweeps: dict[Path, Plan] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    references: dict[str, Rows] = field(default_factory=dict)  # what `run.compare_with` names


def _read_run(path: Path, name: str, left_out: list[str]) -> LoggedRun:
    folder = RunFolder(path)
    facts = folder.facts()
    content = folder.metrics_file.read_bytes() if folder.metrics_file.is_file() else b""
    run = LoggedRun(folder, facts, folder.config(), folder.metrics())
    if content and not content.endswith(b"\n"):
        left_out.append(f"{name}: the last line of metrics.jsonl, which is not complete.")
    if (damaged := content.count(b"\n") - len(run.rows)) > 0:
        left_out.append(f"{name}: damaged lines of metrics.jsonl ({damaged}).")
    if not run.rows:
        left_out.append(f"{name}: the curves, because no step has been logged yet.")
    return run


def _add_sweep(folder: Path, prefix: str, material: Material) -> None:
    plan = material.sweeps[folder] = read_plan(folder)
    unstarted = 0
    for variant, members in plan.variants().items():
        subject = Subject(prefix + variant, [])
        for member in members:
            if not RunFolder(path := folder / member.folder).is_run():
                unstarted += 1
                continue
            try:
                subject.runs.append(_read_run(path, f"{prefix}{member}", material.left_out))
            except UserError as error:
                material.left_out.append(f"{prefix}{member}: {error}.")
        if plan.score:
            for run in subject.runs:
                if (score := stored_score(run.folder, plan.score)) and score["dynamics"]:
                    subject.dynamics.append(score["dynamics"])
                    subject.dynamics_seeds.append(run.config.run.seed)
        if subject.dynamics:
            subject.dynamics_source = f"{subject.dynamics[0][0]['puzzles']} test puzzles a run"
        if subject.runs:
            material.subjects.append(subject)
    if unstarted:
        total = len(plan.members)
        material.left_out.append(f"{folder}: {unstarted} of {total} runs, which have not started.")


def _add_references(material: Material) -> None:
    runs = [run for subject in material.subjects for run in subject.runs]
    drawn = {run.folder.path.resolve() for run in runs}
    for name in dict.fromkeys(filter(None, (run.config.run.compare_with for run in runs))):
        if RunFolder(name).path.resolve() in drawn:
            continue
        if rows := reference_rows(name):
            material.references[f"{name} (reference)"] = rows
        else:
            material.left_out.append(f"run.compare_with={name}, which is no run with evaluations.")


def named(paths: Sequence[Path]) -> dict[str, Path]:
    """Each is named by as much of its path as tells it from the others."""
    distinct = {path.expanduser().resolve(): path.expanduser() for path in paths}
    try:
        shared = os.path.commonpath([path.parent for path in distinct])
    except ValueError:  # on two drives of Windows
        return {str(whole): path for whole, path in distinct.items()}
    return {str(whole.relative_to(shared)): path for whole, path in distinct.items()}


def require_run(path: Path) -> None:
    if not RunFolder(path).is_run():
        problem = f"has neither run.json nor {RECORD}" if path.exists() else "does not exist"
        raise UserError(f"{path} {problem}; give a run's folder (run.dir) or a sweep's (out)")


def gather(paths: Sequence[Path]) -> Material:
    material, given = Material(), named(paths)
    for name, path in given.items():
        if is_sweep(path):
            _add_sweep(path, f"{name}: " if len(given) > 1 else "", material)
        else:
            require_run(path)
            material.subjects.append(Subject(name, [_read_run(path, name, material.left_out)]))
    _add_references(material)
    return material
