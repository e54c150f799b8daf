"""The figures of finished runs, and their statistics over the seeds of each variant.

A figure's key names its source. `eval/` is the last evaluation in training, `validation/` and
`test/` are a sweep's score on that split, and `dynamics/` is measured on the scored puzzles. Every
other metric keeps its key from metrics.jsonl. `cmm sweep --json` prints what `summarize` returns.
"""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cmm_dist.config.loader import settings_of
from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.data.shards.overlap import count_overlap
from cmm_dist.data.shards.remote import is_url
from cmm_dist.errors import UserError
from cmm_dist.storage.card import read_folder
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tasks import Task, kinds
from cmm_dist.tools.sweep.plan import RECORD, Member, Plan, Scoring
from cmm_dist.tools.sweep.scoring import stored_score

Variant = dict[str, Any]
EITHER_SPLIT = "validation or test"


def evaluation_split(run: RunFolder) -> str:
    """The split on which the run was evaluated during training."""
    if split := run.facts().get("eval_split"):
        return str(split)
    # Before 0.3.0, only the best model recorded it, as in `chosen_on: 500 test puzzles`.
    with suppress(UserError, KeyError):
        return "test" if "test" in read_folder(run.best)[0].notes["chosen_on"] else "validation"
    return EITHER_SPLIT


def overlap_in_shards(run: RunFolder, split: str) -> int:
    """How many puzzles of `split` the run also trained on, as far as that can still be found."""
    facts, path = run.facts(), run.config().data.path
    if split == facts.get("eval_split") and "eval_overlap" in facts:
        return int(facts["eval_overlap"])
    with suppress(UserError):
        folder = Path(path).expanduser()
        if not is_url(path) and read_manifest(folder).checksum == facts["data"]["checksum"]:
            return count_overlap(folder, split)
    return 0


def task_kind(run: RunFolder) -> type[Task]:
    """The run's task class, or the base class if the task's plugin is not loaded."""
    return kinds().get(run.facts()["data"]["task"], Task)


def _of_finished_run(run: RunFolder, scoring: Scoring | None) -> dict[str, Any]:
    if not (rows := run.metrics()):
        raise UserError(f"{run.metrics_file} is missing or empty")
    # Some metrics are not logged at every step. An earlier evaluation is of other weights, though.
    figures = {k: v for row in rows for k, v in row.items() if not k.startswith("eval/")} | rows[-1]
    figures |= {"steps": figures.pop("step"), "seconds": figures.pop("perf/seconds")}
    figures["parameters"] = run.facts()["parameters"]
    found: dict[str, Any] = {"figures": figures, "eval_split": None, "overlap": {}}
    if "eval/puzzles" in figures:
        found["eval_split"] = split = evaluation_split(run)
        found["overlap"][split] = overlap_in_shards(run, split)
    if scoring and (score := stored_score(run, scoring)):
        split = scoring.split
        figures |= {f"{split}/{name}": value for name, value in score[split].items()}
        figures[f"{split}/segments"] = score["segments"]
        for last in score["dynamics"][-1:]:
            figures |= {f"dynamics/{name}": value for name, value in last.items()}
        found["overlap"][split] = score.get("overlap") or overlap_in_shards(run, split)
    return found


def _of_member(run: RunFolder, scoring: Scoring | None, error: str | None, done: bool) -> Variant:
    result: dict[str, Any] = {"folder": str(run.path), "status": "not started", "figures": {}}
    try:
        if run.is_run():
            result["status"] = run.facts()["status"]
        if result["status"] == "finished":
            result |= (
                _of_finished_run(run, scoring) if done else {"status": "to be trained further"}
            )
    except UserError as damage:
        error = str(damage)
    return result | ({"status": "failed", "error": error} if error else {})


def _statistics(runs: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    import pandas as pd

    if not runs:
        return {}
    figures = pd.DataFrame([run["figures"] for run in runs]).select_dtypes("number")
    return {
        key: {**found, "std": found["std"] if count > 1 else None, "n": count}
        for key, found in figures.agg(["mean", "std", "min", "max"]).to_dict().items()
        if (count := int(figures[key].count()))
    }


def summarize(
    folder: Path,
    plan: Plan,
    failures: Mapping[str, str] | None = None,
    unfinished: Collection[str] = (),
) -> list[Variant]:
    """For each variant, its `runs` and the statistics of the finished ones' `figures`.

    `failures` and `unfinished` name members, by their folders, that must not be counted.
    """
    variants = []
    for name, members in plan.variants().items():
        runs: list[dict[str, Any]] = []
        for member in members:
            error, done = (failures or {}).get(member.folder), member.folder not in unfinished
            found = _of_member(RunFolder(folder / member.folder), plan.score, error, done)
            runs.append({"seed": member.seed} | found)
        finished = [run for run in runs if run["status"] == "finished"]
        kind = task_kind(RunFolder(finished[0]["folder"])) if finished else None
        variants.append(
            {"variant": name, "finished": len(finished), "figures": _statistics(finished)}
            | {"runs": runs, "ranked_by": list(kind.ranked_by) if kind else []}
        )
    return variants


def named(paths: Sequence[Path]) -> dict[str, Path]:
    """Name each path by as much of it as tells it from the others."""
    distinct = {path.expanduser().resolve(): path.expanduser() for path in paths}
    try:
        shared = os.path.commonpath([path.parent for path in distinct])
    except ValueError:  # on two drives of Windows
        return {str(whole): path for whole, path in distinct.items()}
    return {str(whole.relative_to(shared)): path for whole, path in distinct.items()}


def require_run(path: Path) -> RunFolder:
    if not RunFolder(path).is_run():
        problem = f"has neither run.json nor {RECORD}" if path.exists() else "does not exist"
        raise UserError(f"{path} {problem}; give a run's folder (run.dir) or a sweep's (out)")
    return RunFolder(path)


def group_by_settings(runs: Mapping[str, Path]) -> Plan:
    """Treat named runs as a sweep, in which runs that differ only in their seed are one variant."""
    groups: list[tuple[object, dict[int, str]]] = []
    for name, path in runs.items():
        run = require_run(path)
        config, data = run.config(), run.facts()["data"]["checksum"]
        own = ("run.seed", "run.dir", "data.path", "wandb.", "tensorboard.")
        recipe = data, {k: v for k, v in settings_of(config).items() if not k.startswith(own)}
        seed = config.run.seed
        if not (seeds := next((s for r, s in groups if r == recipe and seed not in s), {})):
            groups.append((recipe, seeds))
        seeds[seed] = name
    members: list[Member] = []
    for _, seeds in groups:
        stems = {re.sub(r"\d+$", "*", name) for name in seeds.values()}
        taken = {member.variant for member in members}
        alike = len(seeds) > len(stems) == 1 and not stems & taken
        variant = stems.pop() if alike else ", ".join(seeds.values())
        members += [Member(variant=variant, seed=s, folder=str(runs[n])) for s, n in seeds.items()]
    return Plan(members=members, score=None)
