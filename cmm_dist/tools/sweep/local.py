"""Training a sweep's runs on this machine, each on ranks of its own."""

import os
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import NamedTuple

import psutil

from cmm_dist.config.loader import secret_overrides
from cmm_dist.distributed.launcher import Ranks, catching_stop_signals, ranks_to_start
from cmm_dist.errors import CmmError
from cmm_dist.tools.sweep.plan import Job
from cmm_dist.training.entry import train_as_rank
from cmm_dist.utils.log import log, printable


class Outcome(NamedTuple):
    failures: dict[str, str]  # the cause of each failure, by the run's folder
    signal: int | None  # the signal that stopped the sweep


def share_of_machine(seat: int, seats: int, ranks: int, gpus: Sequence[str]) -> dict[str, str]:
    """The environment that gives one of `seats` simultaneous runs its own cores and GPUs."""
    if seats == 1:
        return {}
    cores = psutil.cpu_count(logical=False) or 1
    if hasattr(os, "sched_getaffinity"):
        cores = min(cores, len(os.sched_getaffinity(0)))
    threads = os.environ.get("OMP_NUM_THREADS") or str(max(1, cores // (seats * ranks)))
    share = {"OMP_NUM_THREADS": threads}
    if len(gpus) > ranks:
        own = (gpus[(seat * ranks + rank) % len(gpus)] for rank in range(ranks))
        share["CUDA_VISIBLE_DEVICES"] = ",".join(own)
    return share


def _gpus() -> list[str]:
    if visible := os.environ.get("CUDA_VISIBLE_DEVICES"):
        return visible.split(",")
    return [str(index) for index in range(ranks_to_start(None))]


def _cause_of_failure(job: Job, ranks: Ranks[int]) -> str | None:
    """Wait for a run. Its error goes to its log, and its cause is returned."""
    try:
        with ranks:
            ranks.result()
    except CmmError as error:
        with suppress(OSError), job.log_file.open("a", errors="replace") as file:
            print(printable(f"error: {error}"), file=file)
        lines = str(error).splitlines()
        return lines[-1] if "Traceback" in str(error) else " ".join(lines)
    finished = job.run.is_run() and job.run.facts()["status"] == "finished"
    return None if finished else "it was stopped before its end"


def train_here(jobs: Sequence[Job], seats: int, ranks: int) -> Outcome:
    """Train `seats` runs at a time.

    A stop signal makes the current runs save and stop, and no more are started. A second signal
    kills them without waiting.
    """
    waiting, seats = deque(jobs), min(seats, len(jobs))
    running: dict[int, tuple[Job, Ranks[int]]] = {}
    failures: dict[str, str] = {}
    gpus = _gpus() if seats > 1 else []

    def start(seat: int) -> None:
        job = waiting.popleft()
        place = f"[{len(jobs) - len(waiting)}/{len(jobs)}]"
        log.info(f"{place} training {job.member}; its log is {job.log_file}")
        train = partial(train_as_rank, str(job.config_file), secret_overrides(job.config), ranks)
        share = share_of_machine(seat, seats, ranks, gpus)
        running[seat] = job, stack.enter_context(Ranks(train, ranks, share, job.log_file))

    def finish(seat: int) -> None:
        job, processes = running.pop(seat)
        if (cause := _cause_of_failure(job, processes)) is None:
            log.info(f"finished {job.member}")
        elif not signals:
            failures[job.member.folder] = cause
            log.warning(f"{job.member} failed: {cause} (see {job.log_file})")

    with catching_stop_signals() as signals, ExitStack() as stack:
        try:
            while (waiting or running) and not signals:
                for seat in range(seats):
                    if seat in running and not running[seat][1].running():
                        finish(seat)
                    if seat not in running and waiting and not signals:
                        start(seat)
                time.sleep(0.05)
        finally:
            for _, processes in running.values():
                processes.stop()
            for job, processes in running.values():
                while processes.running() and len(signals) < 2:
                    time.sleep(0.05)
                processes.kill()
                _cause_of_failure(job, processes)
    return Outcome(failures, signals[0] if signals else None)
