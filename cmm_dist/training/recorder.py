"""Everything that rank 0 writes and shows while a run goes on."""

import copy
import math
import shutil
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any, Self

import numpy as np

from cmm_dist.config.loader import settings_of
from cmm_dist.data.shards.overlap import count_overlap, overlap_note
from cmm_dist.data.shards.remote import shard_folder
from cmm_dist.errors import CmmError, explained
from cmm_dist.model.network import Network
from cmm_dist.storage.checkpoint import Snapshot, write_checkpoint
from cmm_dist.storage.embeddings import Embeddings
from cmm_dist.storage.reference import reference_rows
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tasks import Task
from cmm_dist.training import callbacks
from cmm_dist.training.evaluation import Evaluation, export, keep_if_best
from cmm_dist.training.tally import StepReport
from cmm_dist.training.trainer import Trainer
from cmm_dist.utils.log import log

_MOST_JOBS = 2  # each holds a copy of the model. One step may write best/ and a checkpoint


def writing(run: RunFolder) -> AbstractContextManager[None]:
    remedy = ". Earlier checkpoints are whole; fix the cause and run the same command to resume"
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
        self._writer = stack.enter_context(_Writer(in_background=bool(trainer.task_weights.live)))
        self._reference = reference_rows(name := self.config.run.compare_with)
        if name and not self._reference:
            log.warning(
                f"run.compare_with={name} is not a run with evaluations, so the comparison is "
                "left out"
            )
        self._callbacks: list[callbacks.Callback] = []
        split = facts["eval_split"]
        overlap = count_overlap(shard_folder(self.config.data.path), split) if split else 0
        self._facts["eval_overlap"] = overlap
        self._overlap = f" ({overlap_note(overlap, split)})" if overlap else ""
        self._start_window()

    def begin(self, stack: ExitStack) -> None:
        """Marks the run as running, forgets the steps past its checkpoint, and starts logging."""
        run, config, step = self.run, self.config, self.trainer.progress.step
        with writing(run):
            self.set_status("running")  # first: run.json is what marks the folder as ours
            run.write_config(config)
            run.rewind_metrics(step)
            if not step:  # what an attempt left that never reached a checkpoint
                for folder in (run.best, run.model, run.votes):
                    shutil.rmtree(folder, ignore_errors=True)
        if self._facts["eval_split"] == "test":
            log.info(
                "the shards have no validation split, so the scores are of test puzzles and no "
                "best/ is kept. `cmm shards --validation N` sets puzzles aside for that"
            )
        loggers = [callbacks.wandb_logger(config, run)] * config.wandb.enabled
        loggers += [callbacks.tensorboard_logger(run)] * config.tensorboard.enabled
        loggers.append(callbacks.progress_bar(self.trainer.schedule))
        self._callbacks = [stack.enter_context(logger) for logger in loggers]

    def set_status(self, status: str) -> None:
        self._note(status=status)

    def _note(self, **facts: Any) -> None:
        with self._facts_lock, writing(self.run):
            self._facts |= facts
            self.run.write_facts(self._facts)

    def _start_window(self) -> None:
        self._busy, self._window_segments = 0.0, self.trainer.progress.segments
        self.trainer.batches.seconds_waited = 0.0

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Throughput counts the steps alone, without evaluation and saving."""
        started = time.perf_counter()
        yield
        self._busy += time.perf_counter() - started

    def record(self, report: StepReport, evaluation: Evaluation | None) -> None:
        row = self._append(self._row(report), evaluation)
        has_pictures = self.config.wandb.enabled or self.config.tensorboard.enabled
        if has_pictures and evaluation and len(evaluation.questions):
            try:
                row[callbacks.BOARDS] = _draw_boards(self.trainer.batches.task, evaluation)
            except Exception as error:  # a failed picture must not end the run
                log.warning(f"cannot draw the boards of step {row['step']}: {error}")
        with writing(self.run):
            for callback in self._callbacks:
                callback(row)
        self._start_window()

    def replace_scores(self, evaluation: Evaluation | None) -> None:
        """Gives a finished run the scores and the model of its new evaluation settings."""
        run, progress = self.run, self.trainer.progress
        row = {"step": progress.step, "epoch": self.trainer.schedule.epoch(progress.segments)}
        row["perf/seconds"] = progress.seconds  # in case the last step was never logged
        row = next((logged for logged in run.metrics() if logged["step"] == progress.step), row)
        with writing(run):
            run.rewind_metrics(progress.step - 1)
            self._append({k: v for k, v in row.items() if not k.startswith("eval/")}, evaluation)
            self._writer.wait()
            notes, ema, embeddings = self._model()
            export(run.model, self.config, ema, notes, embeddings)
            run.write_facts(run.facts() | {"eval_split": self._facts["eval_split"]})
            # Last, so that the same command does all of this again after an interruption.
            changed = {"eval": self.config.eval, "solve": self.config.solve}
            run.write_config(run.config().model_copy(update=changed))

    def _append(self, row: dict[str, Any], evaluation: Evaluation | None) -> dict[str, Any]:
        if evaluation:
            row |= {f"eval/{name}": value for name, value in evaluation.metrics.items()}
            self._announce(evaluation, row["epoch"])
            self._scores = {row["step"]: evaluation.as_notes(self.config.eval_segments)}
        with writing(self.run):
            self.run.append_metrics(row)
            if evaluation and evaluation.scorer:
                evaluation.scorer.save(self.run, row["step"])
        self._writer.raise_failure()
        if evaluation and evaluation.split == "validation" and evaluation.metrics["puzzles"]:
            self._writer.add(partial(self._keep_if_best, evaluation, *self._model()))
        return row

    def _model(self) -> tuple[dict[str, Any], Network, Embeddings | None]:
        """Return the model's present notes, weights and embeddings, copied for a background
        write."""
        ema, task_weights = self.trainer.ema.network, self.trainer.task_weights
        if not task_weights.live:
            return self._notes(), ema, None
        self._writer.make_room()
        return self._notes(), copy.deepcopy(ema).cpu(), task_weights.copy()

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
            "perf/data_wait": trainer.batches.seconds_waited / self._busy,
            "perf/seconds": progress.seconds,
        }

    def _announce(self, evaluation: Evaluation, epoch: float) -> None:
        metrics = dict(evaluation.metrics)
        puzzles = metrics.pop("puzzles")
        scores = ", ".join(f"{name.replace('_', ' ')} {v:.1%}" for name, v in metrics.items())
        step = self.trainer.progress.step
        if puzzles:
            scored = f"{puzzles:,.0f} {evaluation.split} puzzles"
            log.info(f"step {step:,}, {scored}: {scores}{self._overlap}")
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
            card = export(run.model, self.config, ema, notes, embeddings)
            if card.embeddings:
                snapshot.state["embeddings"] = card.embeddings
            write_checkpoint(run, step, snapshot, self.config.run.keep_checkpoints)
        self._note(step=step)


def _draw_boards(task: Task, evaluation: Evaluation) -> np.ndarray:
    """uint8 [height, width, 4]."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    from cmm_dist.evaluation.picture import draw_board

    questions, answers = evaluation.questions, evaluation.answers
    figure = Figure(figsize=(2.4 * len(questions), 2.6), dpi=100, layout="constrained")
    for index, question in enumerate(questions):
        axes = figure.add_subplot(1, len(questions), index + 1)
        draw_board(axes, task, question, answers[index], None)
        if task.has("check"):
            solved = task.check(question[None], answers[index, None])[0]
            axes.set_title("solved" if solved else "unsolved", size=10)
    (canvas := FigureCanvasAgg(figure)).draw()
    return np.array(canvas.buffer_rgba())


class _Writer:
    """Writes to disk in order, at once or in a thread. A later call raises a job's error."""

    def __init__(self, in_background: bool) -> None:
        self._thread = ThreadPoolExecutor(1, "cmm-writer") if in_background else None
        self._jobs: deque[Future[None]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._thread:
            self._thread.shutdown()

    def add(self, job: Callable[[], None]) -> None:
        if self._thread:
            self._jobs.append(self._thread.submit(job))
        else:
            job()

    def wait(self, leaving: int = 0) -> None:
        while self._jobs and (len(self._jobs) > leaving or self._jobs[0].done()):
            self._jobs.popleft().result()

    def make_room(self) -> None:
        self.wait(leaving=_MOST_JOBS - 1)

    def raise_failure(self) -> None:
        self.wait(leaving=len(self._jobs))
