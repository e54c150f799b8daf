"""A run from start to end: steps, with logging, evaluation and checkpoints in between."""

import hashlib
import json
import os
import time
from contextlib import ExitStack, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from cmm_dist.config.schedule import Schedule
from cmm_dist.config.schema import Config
from cmm_dist.data.shards.manifest import Manifest
from cmm_dist.data.shards.remote import shard_folder
from cmm_dist.distributed.interrupts import Interrupts
from cmm_dist.distributed.rank_log import keeping_log
from cmm_dist.distributed.world import World
from cmm_dist.errors import CmmError, explained
from cmm_dist.model.hardware import describe_device
from cmm_dist.storage.checkpoint import Snapshot
from cmm_dist.storage.run_folder import STATE, RunFolder
from cmm_dist.training.checks import Chance, try_task
from cmm_dist.training.evaluation import (
    EvaluationFailed,
    evaluate,
    evaluation_split,
    score_best_again,
)
from cmm_dist.training.recorder import Recorder
from cmm_dist.training.resume import checkpoint_to_resume
from cmm_dist.training.setup import build_trainer
from cmm_dist.training.trainer import Diverged, Trainer
from cmm_dist.training.unused_settings import check_settings
from cmm_dist.utils.log import log

_FEWEST_STEPS = 50  # a shorter run only tests the set-up, so it is not warned for failing to learn


def train(config: Config, manifest: Manifest, world: World, interrupts: Interrupts) -> bool:
    """Start or resume the run. True if it is finished, False if it stopped on request."""
    run = RunFolder(config.run.dir)
    with ExitStack() as stack:
        checkpoint = world.on_main(partial(_claim, run, config, manifest, stack))
        if checkpoint and world.on_main(partial(_is_finished, run, checkpoint, config, manifest)):
            if world.on_main(partial(_scores_are_stale, run, config, manifest)):
                trainer, facts = build_trainer(config, world, manifest, checkpoint, interrupts.beat)
                stack.callback(trainer.batches.close)
                _score_again(trainer, run, facts, stack)
            return True
        stack.enter_context(keeping_log(run, world.rank, describe_device(world.device)))
        chance = world.on_main(lambda: try_task(shard_folder(config.data.path), manifest))
        trainer, facts = build_trainer(config, world, manifest, checkpoint, interrupts.beat)
        stack.callback(trainer.batches.close)
        if checkpoint:
            log.info(f"resuming from {checkpoint}")
        recorder = Recorder(run, trainer, facts, stack) if world.is_main else None
        if recorder:
            recorder.begin(stack)
        try:
            finished = _steps(trainer, recorder, manifest, interrupts, chance)
        except Exception as error:
            if recorder:
                with suppress(CmmError):
                    recorder.set_status("failed")
            if not isinstance(error, Diverged):
                raise
            kept = [f"The last good checkpoint is {path}" for path in run.checkpoints()[-1:]]
            remedy = (
                "Try a lower optim.lr, lower loss weights, gradient clipping with "
                "optim.clip_norm, or a higher engine.precision"
            )
            raise Diverged(". ".join([str(error), *kept, remedy])) from None
    step = trainer.progress.step
    if finished:
        log.info(f"finished at step {step:,}; the model is in {run.model}")
    else:
        log.info(f"saved step {step:,} in {run.path}. To resume, run the same command again")
    return finished


def _claim(run: RunFolder, config: Config, manifest: Manifest, stack: ExitStack) -> Path | None:
    with explained(f"cannot use run.dir={run.path}"):
        stack.enter_context(run.locked())
    checkpoint = checkpoint_to_resume(run, config, manifest.checksum)
    if not checkpoint:
        for warning in check_settings(config, manifest.task, manifest.base_puzzles):
            log.warning(warning)
    return checkpoint


def _is_finished(run: RunFolder, checkpoint: Path, config: Config, manifest: Manifest) -> bool:
    done = json.loads((checkpoint / STATE).read_bytes())["progress"]
    schedule = Schedule(config, manifest.base_puzzles)
    if not schedule.finished(done["step"], done["segments"], done["seconds"]):
        return False
    if run.is_run() and (facts := run.facts())["status"] != "finished":
        run.write_facts(facts | {"status": "finished", "step": done["step"]})
    return True


def _scores_are_stale(run: RunFolder, config: Config, manifest: Manifest) -> bool:
    """Whether a finished run was evaluated with other settings, or its last evaluation failed."""
    step, stale = int(run.checkpoints()[-1].name.removeprefix("step-")), False
    if run.is_run():
        stored = run.config()
        is_scored = any("eval/puzzles" in row for row in run.metrics() if row["step"] == step)
        stale = (stored.eval, stored.solve) != (config.eval, config.solve)
        stale |= bool(evaluation_split(config, manifest)) and not is_scored
    then = "is evaluated again" if stale else "is left as it is"
    log.info(
        f"{run.path} is already finished, at step {step:,}, and {then}. "
        "Raise train.max_steps, train.epochs or train.max_minutes to go on, or change run.dir"
    )
    return stale


def _score_again(trainer: Trainer, run: RunFolder, facts: dict[str, Any], stack: ExitStack) -> None:
    evaluation = None
    if split := facts["eval_split"]:
        score_best_again(trainer, split)
        evaluation = evaluate(trainer, split)
    trainer.world.on_main(lambda: Recorder(run, trainer, facts, stack).replace_scores(evaluation))


def _steps(
    trainer: Trainer,
    recorder: Recorder | None,
    manifest: Manifest,
    interrupts: Interrupts,
    chance: Chance | None,
) -> bool:
    every, progress = trainer.config.run, trainer.progress
    split = evaluation_split(trainer.config, manifest)
    origin, saved_at = time.monotonic() - progress.seconds, progress.seconds

    def due(period: int) -> bool:
        return period > 0 and progress.step % period == 0

    interrupts.beat()
    if split:
        score_best_again(trainer, split)
    while True:
        with recorder.timing() if recorder else nullcontext():
            report = trainer.step(
                lambda: interrupts.stop_requested, lambda: time.monotonic() - origin
            )
        if report.overflowed:
            continue
        finished = trainer.schedule.finished(progress.step, progress.segments, progress.seconds)
        evaluation = None
        if split and (finished or trainer.schedule.evaluates(progress.step)):
            try:
                evaluation = evaluate(trainer, split)
            except EvaluationFailed as failure:
                if recorder:
                    recorder.record(report, None)
                _save(trainer, recorder, "failed")
                raise failure.after_saving(progress.step) from None
            is_late = finished or 2 * progress.step >= trainer.schedule.total_steps
            is_late &= progress.step >= _FEWEST_STEPS
            if chance and is_late and chance.warn(evaluation.metrics, progress.step):
                chance = None  # once is enough
        if recorder and (evaluation or finished or progress.step == 1 or due(every.log_every)):
            recorder.record(report, evaluation)
        overdue = 0 < 60 * every.checkpoint_minutes <= progress.seconds - saved_at
        if finished or report.stop or overdue or due(every.checkpoint_every):
            status = "finished" if finished else "stopped" if report.stop else "running"
            _save(trainer, recorder, status)
            saved_at = progress.seconds
        if finished or report.stop:
            return finished


def _save(trainer: Trainer, recorder: Recorder | None, status: str) -> None:
    snapshot = trainer.snapshot()
    _require_same_weights(trainer.world, snapshot, trainer.progress.step)

    def write() -> None:
        assert recorder, "rank 0 has it"
        recorder.save(snapshot, status)

    trainer.world.on_main(write)


def _require_same_weights(world: World, snapshot: Snapshot, step: int) -> None:
    if world.size == 1:
        return
    digest = hashlib.sha256()
    for weight in snapshot.section("weights").values():
        digest.update(weight.numpy().tobytes())
    hosts, digests = zip(*world.collect((os.uname().nodename, digest.digest())), strict=True)
    if apart := [f"rank {r} on {hosts[r]}" for r, own in enumerate(digests) if own != digests[0]]:
        raise CmmError(
            f"at step {step:,} the weights of {', '.join(apart)} differ from rank 0's, so the "
            "step is not saved. Different processor models may round an update differently, so "
            "resume with engine.zero_stage=1, which updates each weight on one rank only. If the "
            "processors are all alike, suspect faulty hardware"
        )
