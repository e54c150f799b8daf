"""What a report is about: runs, the variants of sweeps, and models that have no run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from cmm_dist.config.schema import Config
from cmm_dist.errors import UserError
from cmm_dist.storage.card import is_model_folder, locate_model, shipped_models
from cmm_dist.storage.hub import is_on_hub
from cmm_dist.storage.reference import reference_rows
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tools.sweep.plan import Plan, is_sweep, read_plan
from cmm_dist.tools.sweep.results import evaluation_split, named, require_run
from cmm_dist.tools.sweep.scoring import stored_score

Rows = list[dict[str, Any]]


class LoggedRun(NamedTuple):
    """A run's files, which are read only once because a run in progress goes on writing."""

    folder: RunFolder
    facts: dict[str, Any]
    config: Config
    rows: Rows
    split: str | None  # of its evaluations, if it has any


@dataclass
class Subject:
    """What gets one colour on the page. A model that stands alone has no `runs`."""

    name: str
    runs: list[LoggedRun]
    model: Path
    dynamics: dict[int | None, Rows] = field(default_factory=dict)  # by the run's seed
    dynamics_source: str = ""

    @property
    def seed(self) -> int | None:
        """The seed of the run that gave `model`."""
        return self.runs[0].config.run.seed if self.runs else None

    def histories(self) -> dict[int | None, Rows]:
        """The logged rows by seed. A shipped model may keep those of the run that trained it."""
        if self.runs:
            return {run.config.run.seed: run.rows for run in self.runs}
        return {None: RunFolder(self.model).metrics()}


@dataclass
class Material:
    subjects: list[Subject] = field(default_factory=list)
    sweeps: dict[Path, Plan] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    references: dict[str, Rows] = field(default_factory=dict)  # what `run.compare_with` names

    @property
    def runs(self) -> list[LoggedRun]:
        return [run for subject in self.subjects for run in subject.runs]


def _read_run(folder: RunFolder, name: str, left_out: list[str]) -> LoggedRun:
    facts = folder.facts()
    content = folder.metrics_file.read_bytes() if folder.metrics_file.is_file() else b""
    rows = folder.metrics()
    if content and not content.endswith(b"\n"):
        left_out.append(f"{name}: the last line of metrics.jsonl, which is not complete.")
    if (damaged := content.count(b"\n") - len(rows)) > 0:
        left_out.append(f"{name}: damaged lines of metrics.jsonl ({damaged}).")
    if not rows:
        left_out.append(f"{name}: the curves, because no step has been logged yet.")
    split = evaluation_split(folder) if any("eval/puzzles" in row for row in rows) else None
    return LoggedRun(folder, facts, folder.config(), rows, split)


def _add_sweep(folder: Path, prefix: str, material: Material) -> None:
    plan = material.sweeps[folder] = read_plan(folder)
    unstarted = 0
    for variant, members in plan.variants().items():
        runs = []
        for member in members:
            if not (stored := RunFolder(folder / member.folder)).is_run():
                unstarted += 1
                continue
            try:
                runs.append(_read_run(stored, f"{prefix}{member}", material.left_out))
            except UserError as error:
                material.left_out.append(f"{prefix}{member}: {error}.")
        if not runs:
            continue
        material.subjects.append(subject := Subject(prefix + variant, runs, runs[0].folder.model))
        for run in runs:
            if plan.score and (score := stored_score(run.folder, plan.score)) and score["dynamics"]:
                subject.dynamics[run.config.run.seed] = rows = score["dynamics"]
                subject.dynamics_source = f"{rows[0]['puzzles']} {plan.score.split} puzzles"
    if unstarted:
        total = len(plan.members)
        material.left_out.append(f"{folder}: {unstarted} of {total} runs, which have not started.")


def _add_references(material: Material) -> None:
    drawn = {run.folder.path.resolve() for run in material.runs}
    for name in dict.fromkeys(filter(None, (run.config.run.compare_with for run in material.runs))):
        folder = RunFolder(name)
        if folder.path.resolve() in drawn or name in (each.name for each in material.subjects):
            continue
        if rows := reference_rows(name):
            on_test = folder.is_run() and evaluation_split(folder) == "test"
            material.references[f"{name} (reference{', test puzzles' * on_test})"] = rows
        else:
            material.left_out.append(
                f"run.compare_with={name}, which is not a run with evaluations."
            )


def is_model(name: str) -> bool:
    """Whether `name` stands for a model alone, and not for a run or a sweep."""
    path = Path(name).expanduser()
    is_shipped = name in shipped_models() and not (RunFolder(path).is_run() or is_sweep(path))
    return is_shipped or is_on_hub(name) or is_model_folder(path)


def gather(names: Sequence[str]) -> Material:
    material = Material()
    folders = [Path(name) for name in names if not is_model(name)]
    for name, path in named(folders).items() if folders else ():
        if is_sweep(path):
            _add_sweep(path, f"{name}: " if len(names) > 1 else "", material)
        else:
            run = _read_run(require_run(path), name, material.left_out)
            material.subjects.append(Subject(name, [run], run.folder.model))
    for name in filter(is_model, dict.fromkeys(names)):
        material.subjects.append(Subject(name, [], locate_model(name)))
    _add_references(material)
    return material
