"""The life of a rank's process, under any launcher: how it starts, and how it fails. No torch.

`launcher.Ranks` runs this module as a program.
"""

import logging
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from cmm_dist.distributed.failure import Failure, diagnose
from cmm_dist.distributed.launcher import (
    is_rank,
    launch,
    ranks_to_start,
    require_engine,
    supervised,
    will_restart,
)
from cmm_dist.distributed.network import on_several_hosts
from cmm_dist.errors import CmmError, no_exit
from cmm_dist.model.threads import let_idle_threads_sleep
from cmm_dist.utils.files import write_atomically
from cmm_dist.utils.log import log_to_stderr

T = TypeVar("T")
_RANK_0_SPEAKS_FIRST_S, _SETTLING_S = 5, 15


def _within(seconds: float, action: Callable[[], T]) -> T | None:
    """The network may be what failed, and a call that waits for it cannot be interrupted."""
    results: list[T] = []

    def attempt() -> None:
        with suppress(CmmError, RuntimeError):
            results.append(action())

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(seconds)
    return results[0] if results else None


def _settle_with_other_hosts(failure: Failure) -> Failure:
    """An error that will recur must end every node, and the others see only a lost peer."""
    from cmm_dist.distributed import meeting

    if not failure.recurs:
        heard = _within(_SETTLING_S, meeting.hear)
        failure = heard or failure
    if failure.recurs:
        _within(_SETTLING_S, partial(meeting.announce, failure))
    return failure


def as_rank(action: Callable[[], int]) -> int:
    """Run `action` as one of possibly many ranks. Only the first reports progress.

    If it fails, the user gets one message and the process ends at once.
    """
    rank, launcher = int(os.environ.get("RANK", 0)), os.getppid()
    if rank:
        log_to_stderr(logging.ERROR)
    if os.environ.get("WORLD_SIZE", "1") == "1" and not supervised():
        return action()
    try:
        with no_exit():
            return action()
    except Exception as error:
        named = rank or on_several_hosts()
        where = f"rank {rank} on {os.uname().nodename}: " if named else ""
        failure = diagnose(error, where)
    if on_several_hosts():
        failure = _settle_with_other_hosts(failure)
    if not failure.recurs:
        time.sleep(1)  # if a peer has died, its own status is the one for the launcher to report
    failure.leave()
    if int(os.environ.get("LOCAL_RANK", rank)):
        # Most errors strike every rank. The launcher ends us once this node's first has said it.
        time.sleep(_RANK_0_SPEAKS_FIRST_S)
    failure.show()
    if failure.recurs and will_restart() and os.getppid() == launcher:
        os.kill(launcher, signal.SIGTERM)  # it knows no exit status that forbids a restart
    os._exit(failure.exit_status)  # an orderly exit would wait for ranks that may never answer


def run_command(
    command: Callable[[int], int],
    asked: int | None,
    preflight: Callable[[int], object] = lambda ranks: None,
) -> int:
    """Run `command(ranks)` for a command line that has `--ranks`, and return its exit status.

    It runs in this process if a launcher started us or one rank is enough. Otherwise it runs on
    new ranks, once `preflight(ranks)` has had the chance to refuse.
    """

    def start() -> int:
        ranks, signals = ranks_to_start(asked), list[int]()
        if is_rank() or ranks == 1:
            return command(ranks)
        preflight(ranks)
        status = launch(partial(command, ranks), ranks, on_signal=signals.append)
        return 128 + signals[0] if signals else status or 0

    require_engine()
    return as_rank(start)


def main(folder: Path) -> int:
    """Call the function that the launcher left in `folder`, and leave rank 0's result there."""

    def call() -> int:
        result = pickle.loads((folder / "function").read_bytes())()
        if os.environ["RANK"] == "0":
            write_atomically(folder / "result", pickle.dumps(result))
        return 0

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C during the imports needs no traceback
    let_idle_threads_sleep()
    log_to_stderr()
    return as_rank(call)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
