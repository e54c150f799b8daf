"""Calling a function on ranks of their own, as if it ran here: its result, or its error.

Accelerate and DeepSpeed keep state that allows one run a process, so the caller's stays clean.
"""

import os
import pickle
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from cmm_dist import plugins
from cmm_dist.distributed.failure import FAILURE_FILE, Failure
from cmm_dist.distributed.launcher import STOP_SIGNALS, spawn, supervised
from cmm_dist.errors import CmmError, UserError
from cmm_dist.files import write_atomically
from cmm_dist.log import log_to_stderr
from cmm_dist.model.threads import let_idle_threads_sleep
from cmm_dist.training.entry import as_rank

T = TypeVar("T")


@contextmanager
def _our_stderr() -> Iterator[int | None]:
    """A descriptor that leads to `sys.stderr`, which in a notebook is no file."""
    is_file = False
    with suppress(OSError, AttributeError, ValueError):
        is_file = sys.stderr.fileno() == 2
    if is_file:
        yield None
        return
    reading, writing = os.pipe()

    def copy() -> None:
        with os.fdopen(reading, errors="replace") as lines:
            for line in lines:
                print(line, end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=copy, daemon=True)
    thread.start()
    try:
        yield writing
    finally:
        os.close(writing)
        thread.join(2)  # a process that a rank started may hold the pipe for longer


def call_on_ranks(function: Callable[[], T], ranks: int) -> T | None:
    """Rank 0's result. A signal goes to the ranks, and once they have ended, to the caller."""
    if not isinstance(ranks, int) or ranks < 1:
        raise UserError(f"ranks must be a whole number of 1 or more, not {ranks!r}")
    if supervised():
        raise UserError("this call starts its own ranks; run it with python, not with a launcher")
    with tempfile.TemporaryDirectory(prefix="cmm-") as name, _our_stderr() as stderr:
        call, result, failure_file = (Path(name) / part for part in ("call", "result", "failure"))
        call.write_bytes(pickle.dumps((plugins.for_another_process(), function)))
        environment = {FAILURE_FILE: str(failure_file), "PYTHONPATH": os.pathsep.join(sys.path)}
        status = spawn(["-m", __name__, str(call), str(result)], ranks, environment, stderr)
        failure = Failure.left_in(failure_file)
        value = pickle.loads(result.read_bytes()) if result.exists() else None
    if status - 128 in STOP_SIGNALS:
        signal.raise_signal(status - 128)
    elif failure:
        raise failure.as_error()
    elif status:
        raise CmmError(f"a rank ended with status {status}, for the cause above")
    return value


def _answer(call: Path, result: Path) -> int:
    adopt_plugins, function = pickle.loads(call.read_bytes())
    adopt_plugins()
    value = function()
    if os.environ["RANK"] == "0":
        write_atomically(result, pickle.dumps(value))
    return 0


if __name__ == "__main__":
    let_idle_threads_sleep()
    log_to_stderr()
    try:
        sys.exit(as_rank(lambda: _answer(Path(sys.argv[1]), Path(sys.argv[2])), quiet=True))
    except KeyboardInterrupt:
        sys.exit(130)
