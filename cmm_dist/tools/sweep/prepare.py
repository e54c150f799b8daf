"""Before anything starts: can every run start or resume, and which are left to train?"""

from pathlib import Path

from cmm_dist.config.loader import dump_config
from cmm_dist.config.schedule import Schedule
from cmm_dist.config.unused import changed_settings
from cmm_dist.data.shards.manifest import Manifest
from cmm_dist.edits import require_unedited
from cmm_dist.errors import UserError, explained
from cmm_dist.files import write_atomically
from cmm_dist.log import log
from cmm_dist.storage.card import locate_model
from cmm_dist.tools.sweep.expand import Sweep
from cmm_dist.tools.sweep.plan import Job, write_plan
from cmm_dist.training.entry import preflight
from cmm_dist.training.resume import checkpoint_to_resume, code_of_run, start_of

_PLACES = ("run.dir", "data.path")  # folders move; the shards' checksum is what counts


def _is_finished(job: Job, manifest: Manifest) -> bool:
    """Raises if the folder holds another run than the one that the sweep now describes."""
    run, config = job.run, job.config
    if not run.is_run():
        if run.path.is_dir() and not run.checkpoints():
            checkpoint_to_resume(run, config, manifest.checksum)  # refuses to overwrite files
        return False
    if not (facts := run.facts())["step"]:
        return False
    then = facts.get("code", {}) | facts.get("began_with", {})
    now = code_of_run(config, manifest.task.name) | start_of(config)
    require_unedited(then, now, str(run.path), "rename the variant or choose another `out:`")
    changed = [
        f"{key}={before}"
        for key, (before, _) in changed_settings(run.config(), config).items()
        if key not in _PLACES
    ]
    if not changed and facts["data"]["checksum"] == manifest.checksum:
        return facts["status"] == "finished"
    try:
        with run.locked():
            checkpoint_to_resume(run, config, manifest.checksum)
    except UserError as error:
        cause = str(error).partition(". Choose another run.dir")[0]
        raise UserError(f"{cause}. Rename the variant, or choose another `out:`") from None
    schedule, step = Schedule(config, manifest.base_puzzles), facts["step"]
    if step > schedule.total_steps and any(word.startswith("train.") for word in changed):
        raise UserError(
            f"{run.path} has taken {step:,} steps, and the sweep now asks for "
            f"{schedule.total_steps:,}; choose another `out:`"
        )
    seconds = max((row["perf/seconds"] for row in run.metrics()), default=0.0)
    segments = step * config.train.segments_per_step
    finished = facts["status"] == "finished" and schedule.finished(step, segments, seconds)
    if finished:
        log.warning(f"{run.path} was finished with {' '.join(changed)}, and is left as it is")
    return finished


def left_to_train(sweep: Sweep, ranks: int) -> list[Job]:
    left = []
    for job in sweep.jobs:
        try:
            manifest = preflight(job.config, ranks)
            if sweep.plan.score and not manifest.count("test"):
                raise UserError(f"`score:` needs test puzzles, and {job.config.data.path} has none")
            if _is_finished(job, manifest):
                continue
            start = job.config.run.init_from
            # A model within the sweep's folder may be one that an earlier run will write.
            if start and not Path(start).expanduser().is_relative_to(sweep.folder):
                locate_model(start)
            left.append(job)
        except UserError as error:
            raise UserError(f"{job.member}: {error}") from None
    return left


def write_folders(sweep: Sweep, jobs: list[Job]) -> None:
    with explained(f"cannot write to {sweep.folder}"):
        sweep.folder.mkdir(parents=True, exist_ok=True)
        write_plan(sweep.folder, sweep.plan)
        for job in jobs:
            job.run.path.mkdir(parents=True, exist_ok=True)
            write_atomically(job.config_file, dump_config(job.config))
