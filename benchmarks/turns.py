"""Rivals that take turns, and the medians and spreads of what they measure."""

import ctypes
import json
import os
import resource
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import psutil

from cmm_dist.distributed.launcher import free_port, rank_environment


@dataclass(frozen=True)
class Row:
    work: str
    unit: str
    samples: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.samples)

    def __str__(self) -> str:
        spread = f"{min(self.samples):.3g} to {max(self.samples):.3g}" if self.samples[1:] else ""
        median = f"{self.median:,.0f}" if self.median >= 100 else f"{self.median:.3g}"
        return f"| {self.work} | {median} {self.unit} | {spread} |"


def ratio(work: str, above: Sequence[float], below: Sequence[float], times: float = 1) -> Row:
    """Round by round, so that a slow spell of the machine falls on both sides."""
    return Row(work, "x", [times * a / b for a, b in zip(above, below, strict=True)])


def take_turns(
    rivals: Mapping[str, Callable[[], float]], rounds: int, turns: int = 1
) -> dict[str, list[float]]:
    """Each round's mean over its turns. Short turns leave the machine no time to change pace."""
    samples: dict[str, list[float]] = {name: [0.0] * rounds for name in rivals}
    for number in range(rounds * turns):
        for name in list(rivals)[:: -1 if number % 2 else 1]:
            samples[name][number // turns] += rivals[name]() / turns
    return samples


def on_one_thread(command: Sequence[object], **variables: object) -> tuple[str, float]:
    """Run a command with these environment variables. Returns its output and its CPU seconds."""
    given = {name: str(value) for name, value in (variables | {"OMP_NUM_THREADS": 1}).items()}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    output = subprocess.check_output([*map(str, command)], env=os.environ | given, text=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return output, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


class Worker:
    """Ranks that speak the protocol of `benchmarks.worker`, warmed up."""

    WARM_UP_STEPS = 2

    def __init__(
        self,
        command: Sequence[str],
        ranks: int = 1,
        environment: Mapping[str, str] | None = None,
        cpu_time: bool = False,
        timeout: float = threading.TIMEOUT_MAX,
    ) -> None:
        """With `cpu_time`, a step's time is what its first rank spent on a processor.

        Ranks that take longer than `timeout` seconds to reply are killed.
        """
        self._cpu_time, self._timeout = cpu_time, timeout
        self._log = tempfile.TemporaryFile("a+", errors="replace")  # noqa: SIM115
        launched, port = time.perf_counter(), free_port()
        self._ranks = [
            subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                text=True,
                env={**os.environ, **rank_environment(rank, ranks, port), **(environment or {})},
            )
            for rank in range(ranks)
        ]
        self.data_wait = self.seconds = 0.0
        self.last_reply: dict[str, Any] = {}
        self.step_seconds(1)
        self.seconds_to_first_step = time.perf_counter() - launched
        self.step_seconds(self.WARM_UP_STEPS - 1)
        self.data_wait = self.seconds = 0.0

    def _spent(self) -> float:
        """By the process's own clock: /proc counts in hundredths, which is 3% of a step."""
        clock = ctypes.c_int()
        if error := ctypes.CDLL(None).clock_getcpuclockid(self._ranks[0].pid, ctypes.byref(clock)):
            raise OSError(error, os.strerror(error))
        return time.clock_gettime(clock.value)

    def _ask(self, steps: int) -> dict[str, Any]:
        """The first rank's reply. Other lines, such as NCCL's messages, are passed over."""
        started, alarm = time.monotonic(), threading.Timer(self._timeout, self._kill)
        alarm.start()
        try:
            for rank in self._ranks:
                print(steps, file=rank.stdin, flush=True)
            replies = [
                next(json.loads(line) for line in rank.stdout or () if line.startswith("{"))
                for rank in self._ranks
            ]
        except (StopIteration, BrokenPipeError):
            self._kill()
            self._log.seek(0)
            late = time.monotonic() - started >= self._timeout
            what = f"gave no reply in {self._timeout:g} s" if late else "ended early"
            command, errors = self._ranks[0].args, self._log.read()[-3000:]
            raise RuntimeError(f"{command!r} {what}:\n{errors}") from None
        finally:
            alarm.cancel()
        return replies[0]

    def step_seconds(self, steps: int) -> float:
        before = self._spent() if self._cpu_time else 0
        self.last_reply = reply = self._ask(steps)
        self.data_wait += reply.get("data_wait", 0)
        self.seconds += sum(reply["seconds"])
        if self._cpu_time:
            return (self._spent() - before) / steps
        return float(statistics.mean(reply["seconds"]))

    def _kill(self) -> None:
        """Kill the ranks and their children, which would otherwise keep the pipes open."""
        for rank in self._ranks:
            with suppress(psutil.NoSuchProcess):
                children = psutil.Process(rank.pid).children(True) if rank.poll() is None else []
                rank.kill()
                for child in children:
                    with suppress(psutil.NoSuchProcess):
                        child.kill()
            rank.wait()

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self._kill()
        self._log.close()
