"""The same metrics and a few boards in Weights & Biases.

wandb runs in a process of its own, `wandb_sender`, with no terminal and no way to standard output.
Whatever it does there (fail, hang, ask for a key), the ranks never wait for it during training.
"""

from __future__ import annotations

import base64
import io
import json
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from cmm_dist.config.loader import settings_of
from cmm_dist.config.schema import Config
from cmm_dist.log import log
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tasks import Task

if TYPE_CHECKING:
    from cmm_dist.training.evaluation import Evaluation

_PATIENCE_S = 60  # at the end of a run; above the sender's own limits
_STANDARD_ERROR = 2


def _boards(task: Task, evaluation: Evaluation) -> str:
    """A PNG in base 64."""
    from matplotlib.figure import Figure

    from cmm_dist.evaluation.picture import draw_board

    questions, answers = evaluation.questions, evaluation.answers
    figure = Figure(figsize=(2.4 * len(questions), 2.6), layout="constrained")
    for index, question in enumerate(questions):
        axes = figure.add_subplot(1, len(questions), index + 1)
        draw_board(axes, task, question, answers[index], None)
        if task.has("check"):
            solved = task.check(question[None], answers[index, None])[0]
            axes.set_title("solved" if solved else "unsolved", size=10)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    return base64.b64encode(content.getvalue()).decode()


def _deliver(outbox: queue.SimpleQueue[dict[str, Any]], pipe: io.BufferedWriter) -> None:
    """In a thread, because a write blocks once the pipe is full."""
    message: dict[str, Any] = {}
    with suppress(OSError), pipe:  # a sender that has left is reported by `_is_sending`
        while "exit_code" not in message:
            message = outbox.get()
            pipe.write(json.dumps(message).encode() + b"\n")
            pipe.flush()


class WandbLog:
    """Enter it once metrics.jsonl has been rewound to the step that training starts from."""

    def __init__(self, config: Config, run: RunFolder) -> None:
        self._config, self._run = config, run
        self._sender: subprocess.Popen[bytes] | None = None
        self._outbox: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()

    def __enter__(self) -> WandbLog:
        if self._config.wandb.enabled:
            self._start()
        return self

    def _start(self) -> None:
        try:
            earlier = self._run.metrics()
            self._sender = subprocess.Popen(
                [sys.executable, "-m", "cmm_dist.training.wandb_sender", str(self._run.path)],
                stdin=subprocess.PIPE,
                stdout=_STANDARD_ERROR,
                start_new_session=True,  # Ctrl-C is for the trainer, which has a step left to log
            )
        except OSError as error:
            log.warning(f"wandb could not be started ({error}); training goes on without it")
            return
        self._outbox = queue.SimpleQueue()
        self._outbox.put({"settings": settings_of(self._config), "resumed": bool(earlier)})
        for row in earlier:  # the sender drops those that wandb has
            self._outbox.put({"row": row})
        route = (self._outbox, self._sender.stdin)
        threading.Thread(target=_deliver, args=route, daemon=True).start()

    def _is_sending(self) -> bool:
        if self._sender and (status := self._sender.poll()) is not None:
            self._sender = None
            self._outbox.put({"exit_code": status})  # which ends its thread
            if status == -signal.SIGTERM:
                # Slurm sends this to every process, and the trainer then takes one more step.
                # Ignoring it would not help: wandb 0.32's own service ends on it regardless.
                self._start()
            elif status:
                log.warning(
                    f"wandb has stopped (status {status}), and training goes on without it. "
                    f"Every figure is still in {self._run.metrics_file}"
                )
        return self._sender is not None

    def log(self, row: Mapping[str, Any], task: Task, evaluation: Evaluation | None) -> None:
        if not self._is_sending():
            return
        message: dict[str, Any] = {"row": dict(row)}
        if evaluation and len(evaluation.questions):
            try:
                message["boards"] = _boards(task, evaluation)
            except Exception as error:  # a picture is not worth a run
                log.warning(f"wandb gets no boards for step {row['step']}: {error}")
        self._outbox.put(message)

    def __exit__(self, failure: object, *_: object) -> None:
        while self._is_sending() and (sender := self._sender):
            self._outbox.put({"exit_code": int(failure is not None)})
            try:
                sender.wait(_PATIENCE_S)
            except subprocess.TimeoutExpired:
                sender.kill()
                sender.wait()
                log.warning(f"wandb did not finish in {_PATIENCE_S} s, and may lack the last steps")
                return
