"""The checks before a sweep starts: whether every run can start or resume, and what is left."""

from enum import StrEnum
from pathlib import Path

from cmm_dist.config.loader import dump_config
from cmm_dist.config.schedule import Schedule
from cmm_dist.config.unused import changed_settings
from cmm_dist.data.shards.manifest import Manifest
from cmm_dist.errors import UserError, explained
from cmm_dist.plugins import require_unedited
from cmm_dist.storage.card import locate_model
from cmm_dist.tools.sweep.expand import Sweep
from cmm_dist.tools.sweep.plan import Job, Scoring, write_plan
from cmm_dist.training.entry import preflight
from cmm_dist.training.resume import checkpoint_to_resume, code_of_run, start_of
from cmm_dist.utils.files import write_atomically
from cmm_dist.utils.log import log

_PLACES = ("run.dir", "data.path")  # folders may move; the shards' checksum is what counts
# A resumed run may change these, but a finished one was trained with its own.
_ROUNDING = ("engine.precision", "engine.fp32_states")
_REMEDY = "Rename the variant, or choose another `out:`"


class State(StrEnum):
    TO_TRAIN = "to train"
    TO_EVALUATE = "to evaluate"  # finished, but with other `eval.*` or `solve.*` settings
    FINISHED = "finished"


def state_of(job: Job, manifest: Manifest) -> State:
    """Raises UserError if the folder holds another run than the one that the sweep describes."""
    run, config = job.run, job.config
    if not run.is_run():
        if run.path.is_dir() and not run.checkpoints():
            checkpoint_to_resume(run, config, manifest.checksum)  # refuses to overwrite files
        return State.TO_TRAIN
    if not (facts := run.facts())["step"]:
        return State.TO_TRAIN
    then = facts.get("code", {}) | facts.get("began_with", {})
    now = code_of_run(config, manifest.task.name) | start_of(config)
    require_unedited(then, now, str(run.path), "rename the variant or choose another `out:`")
    changed = {k: v for k, v in changed_settings(run.config(), config).items() if k not in _PLACES}
    finished = facts["status"] == "finished"
    if changed or facts["data"]["checksum"] != manifest.checksum:
        with run.locked():
            checkpoint_to_resume(run, config, manifest.checksum, _REMEDY)
        schedule, step = Schedule(config, manifest.base_puzzles), facts["step"]
        if step > schedule.total_steps and any(key.startswith("train.") for key in changed):
            raise UserError(
                f"{run.path} has taken {step:,} steps, and the sweep now asks for "
                f"{schedule.total_steps:,}. {_REMEDY}"
            )
        seconds = max((row["perf/seconds"] for row in run.metrics()), default=0.0)
        finished &= schedule.finished(step, step * config.train.segments_per_step, seconds)
    if not finished:
        return State.TO_TRAIN
    if rounding := [f"{key}={changed[key][0]}" for key in _ROUNDING if key in changed]:
        raise UserError(f"{run.path} was trained with {' '.join(rounding)}. {_REMEDY}")
    evaluation_changed = any(key.startswith(("eval.", "solve.")) for key in changed)
    return State.TO_EVALUATE if evaluation_changed else State.FINISHED


def _require_split(job: Job, manifest: Manifest, scoring: Scoring) -> None:
    if manifest.count(scoring.split):
        return
    remedy = "Build the shards with --test"
    if scoring.split == "validation":
        remedy = (
            "Build the shards with --validation N. If this is a final result and you will not "
            "choose settings by it, write `score: {split: test}`"
        )
    raise UserError(
        f"`score:` needs {scoring.split} puzzles, and {job.config.data.path} has none. {remedy}"
    )


def _warnings_for(job: Job, manifest: Manifest, scoring: Scoring | None) -> list[str]:
    from cmm_dist.training.unused_settings import check_settings  # it imports torch

    warnings = check_settings(job.config, manifest.task, manifest.base_puzzles)
    if not (scoring or manifest.count("validation")):
        warnings.append(
            f"{job.config.data.path} has no validation split, so the table will have no accuracy "
            "by which to choose settings. Build the shards with --validation N"
        )
    return warnings


def check_runs(sweep: Sweep, ranks: int) -> list[State]:
    """The state of each of the sweep's jobs."""
    states, warnings = [], []
    for job in sweep.jobs:
        try:
            manifest = preflight(job.config, ranks)
            if sweep.plan.score:
                _require_split(job, manifest, sweep.plan.score)
            states.append(state := state_of(job, manifest))
            start = job.config.run.init_from if state is State.TO_TRAIN else None
            # A model within the sweep's folder may be one that an earlier run will write.
            if start and not Path(start).expanduser().is_relative_to(sweep.folder):
                locate_model(start)
            if state is State.TO_TRAIN:
                warnings += _warnings_for(job, manifest, sweep.plan.score)
        except UserError as error:
            raise UserError(f"{job.member}: {error}") from None
    for warning in dict.fromkeys(warnings):
        log.warning(warning)
    return states


def write_folders(sweep: Sweep, jobs: list[Job]) -> None:
    with explained(f"cannot write to {sweep.folder}"):
        sweep.folder.mkdir(parents=True, exist_ok=True)
        write_plan(sweep.folder, sweep.plan)
        for job in jobs:
            job.run.path.mkdir(parents=True, exist_ok=True)
            write_atomically(job.config_file, dump_config(job.config))
