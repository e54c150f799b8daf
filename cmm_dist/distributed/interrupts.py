"""Requests to stop, and the watchdog that ends a rank which waits for ever. Imports no torch."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from cmm_dist.distributed import guard
from cmm_dist.distributed.failure import Failure
from cmm_dist.distributed.launcher import STOP_SIGNALS, will_restart
from cmm_dist.distributed.rank_log import note_failure

STOP_FILE = "CMM_STOP_FILE"  # Slurm's signals reach the batch shell, which touches this file
SLURM_SIGNALS = tuple(number for number in STOP_SIGNALS if number != signal.SIGINT)
_TICK_S = 0.25
_FILE_POLL_S = 1.0
_GUARD_WAITS_LONGER_S = 10  # the guard waits longer than the watchdog, whose message says more


class Interrupts:
    def __init__(self, timeout_seconds: float, follow_parent: bool) -> None:
        """With `follow_parent`, the launcher's death is a request to stop."""
        self.signal: int | None = None
        self._timeout, self._parent = timeout_seconds, os.getppid() if follow_parent else None
        self._idle_ticks: int | None = None  # counted from the first beat
        self._requested = False

    def __enter__(self) -> "Interrupts":
        self._previous = {number: signal.signal(number, self._on_signal) for number in STOP_SIGNALS}
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)  # our Slurm launcher blocks them
        self._done = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    @property
    def stop_requested(self) -> bool:
        return self._requested

    def beat(self) -> None:
        """Tell the watchdog that work has advanced."""
        self._idle_ticks = 0

    def _on_signal(self, number: int, _: object) -> None:
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C does not wait for the save
        if not self._requested and os.environ.get("RANK", "0") == "0":
            os.write(2, b"\nstopping after this step, to save it\n")
        self.signal, self._requested = self.signal or number, True

    def _watch(self) -> None:
        if not (will_restart() or "SLURM_JOB_ID" in os.environ):
            return self._tick(lambda: None)
        limit = self._timeout + _GUARD_WAITS_LONGER_S
        command = [sys.executable, "-I", guard.__file__, str(os.getpid()), str(limit)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as process:

            def show_life() -> None:
                with suppress(BrokenPipeError):
                    assert process.stdin
                    process.stdin.write(b".")

            self._tick(show_life)

    def _tick(self, show_life: Callable[[], None]) -> None:
        stop_file, next_poll = os.environ.get(STOP_FILE), 0.0
        # We count ticks and do not read the clock, so that a suspended job is not taken for a hang.
        while not self._done.wait(_TICK_S):
            show_life()
            if self._parent is not None and os.getppid() != self._parent:
                self._requested = True
            if stop_file and time.monotonic() >= next_poll:
                self._requested |= Path(stop_file).exists()
                next_poll = time.monotonic() + _FILE_POLL_S
            if self._idle_ticks is not None:
                self._idle_ticks += 1
                if self._idle_ticks * _TICK_S > self._timeout:
                    self._give_up()

    def _give_up(self) -> None:
        try:
            message = (
                f"rank {os.environ.get('RANK', 0)} made no progress for {self._timeout:g} s "
                "(engine.timeout_seconds): it or another rank hangs. Run the same command again "
                "to resume"
            )
            failure = Failure(message, exit_status=1, recurs=False)
            failure.show()
            failure.leave()
            # The run's disk may be what hangs.
            (note := threading.Thread(target=note_failure, args=[message], daemon=True)).start()
            note.join(1)
        finally:
            os._exit(1)  # the main thread is stuck in a collective, where no exception reaches it


class StopRelay:
    """Turns Slurm's signals into the file that tells every rank to save and stop."""

    def __init__(self) -> None:
        self._received = False
        self._file: Path | None = None
        for number in SLURM_SIGNALS:
            signal.signal(number, self._on_signal)

    def relay_to(self, file: Path | None) -> None:
        """A signal that came earlier is passed on now. None ends the relay."""
        self._file = file
        if self._received:
            self._on_signal()

    def _on_signal(self, *_: object) -> None:
        self._received = True
        if self._file:
            with suppress(OSError):  # a folder that refuses this would refuse the checkpoint too
                self._file.touch()
