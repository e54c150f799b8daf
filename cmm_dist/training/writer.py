"""Writing to disk in order, either at once or in a thread while training goes on."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

_MOST_JOBS = 2  # each holds a copy of the model. One step may write best/ and a checkpoint


class Writer:
    """A job's error is raised by a later call."""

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
