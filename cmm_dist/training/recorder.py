"""Everything that rank 0 writes and shows while a run goes on."""

import copy
import math
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

from cmm_dist.config.loader import settings_of
from cmm_dist.errors import CmmError, explained
from cmm_dist.log import log
from cmm_dist.model.network import Network
from cmm_dist.storage.checkpoint import Snapshot, write_checkpoint
from cmm_dist.storage.embeddings import Embeddings
from cmm_dist.storage.model_folder import export_network
from cmm_dist.storage.reference import reference_rows
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.training.best import keep_if_best
from cmm_dist.training.evaluation import Evaluation
from cmm_dist.training.progress_bar import ProgressBar
from cmm_dist.training.tally import StepReport
from cmm_dist.training.trainer import Trainer
from cmm_dist.training.wandb_log import WandbLog
from cmm_dist.training.writer import Writer


def writing(run: RunFolder) -> AbstractContextManager[None]:
    remedy = ". Earlier checkpoints are whole; mend this and run the same command to resume"
    return explained(f"cannot write to {run.path}", remedy, CmmError)


class Recorder:
    def __init__(
        self, run: RunFolder, trainer: Trainer, facts: dict[str, Any], stack: ExitStack
    ) -> None:
        self.run, self.trainer, self.config = run, trainer, trainer.config
        self._facts: dict[str, Any] = facts | {"step": trainer.progress.step}
        self._facts_lock = threading.Lock()
        self._scores: dict[int, dict[str, Any]] = {}  # of the last evaluation, by its step
        # Puzzle embeddings are gigabytes, so training goes on while they are written.
        self._writer = stack.enter_context(Writer(in_background=trainer.table is not None))
        self._reference = reference_rows(name := self.config.run.compare_with)
        if name and not self._reference:
            log.warning(f"run.compare_with={name} is no run with evaluations, and is left out")
        self._start_window()
        with writing(run):
            self.set_status("running")  # first: run.json is what marks the folder as ours
            run.write_config(self.config)
            run.rewind_metrics(trainer.progress.step)
            if not trainer.progress.step:  # what an attempt left that never reached a checkpoint
                for folder in (run.best, run.model, run.votes):
                    shutil.rmtree(folder, ignore_errors=True)
        self._wandb = stack.enter_context(WandbLog(self.config, run))
        self._bar = stack.enter_context(ProgressBar(trainer.schedule.total_steps))

    def set_status(self, status: str) -> None:
        self._note(status=status)

    def _note(self, **facts: Any) -> None:
        with self._facts_lock, writing(self.run):
            self._facts |= facts
            self.run.write_facts(self._facts)

    def _start_window(self) -> None:
        self._busy, self._window_segments = 0.0, self.trainer.progress.segments
        self.trainer.feed.seconds_waited = 0.0

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Throughput counts the steps alone, without evaluation and saving."""
        started = time.perf_counter()
        yield
        self._busy += time.perf_counter() - started

    def record(self, report: StepReport, evaluation: Evaluation | None) -> None:
        row = self._row(report)
        if evaluation:
            row |= {f"eval/{name}": value for name, value in evaluation.metrics.items()}
            self._announce(evaluation, row["epoch"])
            self._scores = {row["step"]: evaluation.as_notes(self.config.eval.segments)}
        with writing(self.run):
            self.run.append_metrics(row)
            if evaluation and evaluation.scorer:
                evaluation.scorer.save(self.run, row["step"])
        self._writer.raise_failure()
        if evaluation and evaluation.metrics["puzzles"]:
            self._writer.add(partial(self._keep_if_best, evaluation, *self._model()))
        self._wandb.log(row, self.trainer.feed.task, evaluation)
        self._bar.show(row, self._seconds_left(row))
        self._start_window()

    def _model(self) -> tuple[dict[str, Any], Network, Embeddings | None]:
        """As it is now. What is written in the background must be a copy."""
        ema, table = self.trainer.ema.network, self.trainer.table
        if not table:
            return self._notes(), ema, None
        self._writer.make_room()
        return self._notes(), copy.deepcopy(ema).cpu(), table.copy()

    def _keep_if_best(self, evaluation: Evaluation, *model: Any) -> None:
        with writing(self.run):
            keep_if_best(self.trainer, evaluation, *model)

    def _row(self, report: StepReport) -> dict[str, Any]:
        trainer, progress = self.trainer, self.trainer.progress
        row = {
            "step": progress.step,
            "epoch": trainer.schedule.epoch(progress.segments),
            "lr": trainer.schedule.learning_rate(progress.step, progress.seconds),
            "loss/total": sum(report.weights[n] * loss for n, loss in report.losses.items()),
            **{f"loss/{term}": loss for term, loss in report.losses.items()},
            **{f"weight/{term}": weight for term, weight in report.weights.items()},
            "loss_scale": trainer.scale.value,
            "skipped_steps": progress.skipped_steps,
        }
        if any(report.gradient_norms.values()):  # the step was measured
            row |= {f"grad_norm/{term}": norm for term, norm in report.gradient_norms.items()}
        if report.halted:
            row["train/exact"] = report.solved / report.halted
            row["train/mean_segments"] = report.segments_used / report.halted
        work = (progress.segments - self._window_segments) * self.config.train.batch_size
        return row | {
            "perf/sample_segments_per_s": work / self._busy,
            "perf/data_wait": trainer.feed.seconds_waited / self._busy,
            "perf/seconds": progress.seconds,
        }

    def _seconds_left(self, row: dict[str, Any]) -> float:
        train, progress = self.config.train, self.trainer.progress
        steps = max(0, self.trainer.schedule.total_steps - progress.step)
        work = steps * train.segments_per_step * train.batch_size
        allowed = 60 * (train.max_minutes or math.inf) - progress.seconds
        return max(0.0, min(work / row["perf/sample_segments_per_s"], allowed))

    def _announce(self, evaluation: Evaluation, epoch: float) -> None:
        metrics = dict(evaluation.metrics)
        puzzles = metrics.pop("puzzles")
        scores = ", ".join(f"{name.replace('_', ' ')} {v:.1%}" for name, v in metrics.items())
        step = self.trainer.progress.step
        if puzzles:
            log.info(f"step {step:,}, {puzzles:,.0f} {evaluation.split} puzzles: {scores}")
        if puzzles and self._reference:
            near = min(self._reference, key=lambda row: abs(math.log(row["epoch"] / epoch)))
            names = [name for name in ("exact", "eased", "cell") if f"eval/{name}" in near]
            theirs = ", ".join(f"{name} {near[f'eval/{name}']:.1%}" for name in names)
            log.info(f"  {self.config.run.compare_with} at step {near['step']:,}: {theirs}")

    def _notes(self) -> dict[str, Any]:
        step = self.trainer.progress.step
        return {"step": step, "source": self._facts["data"]["source"]} | self._scores.get(step, {})

    def save(self, snapshot: Snapshot, status: str) -> None:
        step = self.trainer.progress.step
        if not all(tensor.isfinite().all() for tensor in snapshot.section("weights").values()):
            raise CmmError(f"training diverged at step {step}: the weights are not finite")
        state = snapshot.state | {
            "settings": settings_of(self.config),
            "data_checksum": self._facts["data"]["checksum"],
            "task": self._facts["data"]["task"],
        }
        state |= {key: self._facts[key] for key in ("code", "began_with") if key in self._facts}
        self._writer.add(partial(self._write, Snapshot(snapshot.tensors, state), *self._model()))
        if status != "running":
            self._writer.wait()
            self.set_status(status)

    def _write(
        self, snapshot: Snapshot, notes: dict[str, Any], ema: Network, embeddings: Embeddings | None
    ) -> None:
        run, step = self.run, notes["step"]
        with writing(run):
            # The model first: a kill in between then costs a replay, never a missing model.
            card = export_network(run.model, ema, notes, self.config.solve.advice, embeddings)
            if card.embeddings:
                snapshot.state["embeddings"] = card.embeddings
            write_checkpoint(run, step, snapshot, self.config.run.keep_checkpoints)
        self._note(step=step)
