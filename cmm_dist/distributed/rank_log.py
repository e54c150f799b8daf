"""Each rank's messages and its failure, kept in the run's folder for a bug report. No torch."""

import logging
import os
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path

from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.utils.log import log
from cmm_dist.utils.urls import without_secrets

_TELLING = ("CUDA_", "NCCL_", "GLOO_", "TORCH_", "PYTORCH_", "OMP_", "SLURM_JOB_ID")  # variables


def _append(path: Path, text: str) -> None:
    # A log that cannot be written must not end the run. Other nodes may lack the run's folder.
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        with path.open("a", errors="replace") as file:
            file.write(f"{datetime.now():%Y-%m-%d %H:%M:%S} {without_secrets(text)}\n")


class _ToFile(logging.Handler):
    def __init__(self, file: Path) -> None:
        super().__init__()
        self._file = file
        self.failure_file = file.with_suffix(".failure")

    def emit(self, record: logging.LogRecord) -> None:
        self.write("warning: " * (record.levelno >= logging.WARNING) + record.getMessage())

    def write(self, text: str) -> None:
        _append(self._file, text)


def note_failure(text: str) -> None:
    """Write `text` to this rank's log, and to a file of its own that the next start removes."""
    for handler in log.handlers:
        if isinstance(handler, _ToFile):
            handler.write(f"failure: {text}")
            _append(handler.failure_file, text)


@contextmanager
def keeping_log(run: RunFolder, rank: int, device: str) -> Iterator[None]:
    handler = _ToFile(run.logs / f"rank-{rank}.log")
    with suppress(OSError):
        handler.failure_file.unlink()
    variables = [f"{k}={v}" for k, v in sorted(os.environ.items()) if k.startswith(_TELLING)]
    handler.write(f"start of rank {rank} on {os.uname().nodename}, {device}; {' '.join(variables)}")
    with ExitStack() as stack:
        if rank and not log.propagate:  # it is silent on the terminal, and stays so
            for other in log.handlers:
                stack.callback(other.setLevel, other.level)
                other.setLevel(log.level)
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.INFO)
        log.addHandler(handler)
        stack.callback(log.removeHandler, handler)
        try:
            yield
        except Exception:
            note_failure(traceback.format_exc().rstrip())
            raise
