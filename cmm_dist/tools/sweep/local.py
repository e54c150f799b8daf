"""Train a sweep's runs on this machine, each as a `cmm train` of its own."""

import os
import signal
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import psutil

from cmm_dist.distributed.launcher import STOP_SIGNALS, ranks_to_start
from cmm_dist.log import log
from cmm_dist.tools.sweep.plan import Job


class Outcome(NamedTuple):
    failures: dict[str, str]  # the cause, by the member's folder
    signal: int | None  # that stopped the sweep


def share_of_machine(seat: int, seats: int, ranks: int, gpus: Sequence[str]) -> dict[str, str]:
    """Left alone, runs side by side would each take every core, and all the first GPU."""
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


def _start(job: Job, ranks: int, environment: dict[str, str]) -> subprocess.Popen[bytes]:
    arguments = ["train", f"--config={job.config_file}", f"--ranks={ranks}"]
    with job.log_file.open("ab") as output:
        return subprocess.Popen(
            [sys.executable, "-m", "cmm_dist", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=os.environ | environment,
        )


def _cause_of_failure(job: Job, status: int) -> str | None:
    if status < 0:
        return f"killed by {signal.Signals(-status).name}"
    if not status and job.run.is_run() and job.run.facts()["status"] == "finished":
        return None
    lines = job.log_file.read_text(errors="replace").strip().splitlines()
    return lines[-1].removeprefix("error: ") if lines else f"exit status {status}"


def _end(runs: Sequence[subprocess.Popen[bytes]], at_once: Callable[[], bool]) -> None:
    """Let them save and stop. Whatever they have started goes with them."""
    family: set[psutil.Process] = set()

    def look() -> bool:
        for run in (left := [run for run in runs if run.poll() is None]):
            with suppress(psutil.Error):
                parent = psutil.Process(run.pid)
                family.update([parent, *parent.children(recursive=True)])
        return bool(left)

    look()
    for run in runs:
        run.terminate()
    while look() and not at_once():
        time.sleep(0.1)
    for process in family:
        with suppress(psutil.Error):
            process.kill()
    for run in runs:
        run.wait()


def train_here(jobs: Sequence[Job], seats: int, ranks: int) -> Outcome:
    """`seats` runs at once. A signal makes the runs under way save and stop, and starts no more.

    A second signal does not wait for them to save.
    """
    waiting, seats = deque(jobs), min(seats, len(jobs))
    seated: dict[int, tuple[Job, subprocess.Popen[bytes]]] = {}
    failures: dict[str, str] = {}
    received: list[int] = []
    gpus = _gpus() if seats > 1 else []

    def stop(number: int, _: object) -> None:
        received.append(number)

    def leave(seat: int) -> None:
        job, process = seated.pop(seat)
        if (cause := _cause_of_failure(job, process.returncode)) is None:
            log.info(f"finished {job.member}")
        elif not received:
            failures[job.member.folder] = cause
            log.warning(f"{job.member} failed: {cause} (see {job.log_file})")

    previous = {number: signal.signal(number, stop) for number in STOP_SIGNALS}
    try:
        while (waiting or seated) and not received:
            for seat in range(seats):
                if seat in seated and seated[seat][1].poll() is not None:
                    leave(seat)
                if seat not in seated and waiting and not received:
                    job = waiting.popleft()
                    place = f"[{len(jobs) - len(waiting)}/{len(jobs)}]"
                    log.info(f"{place} training {job.member}; its log is {job.log_file}")
                    share = share_of_machine(seat, seats, ranks, gpus)
                    seated[seat] = job, _start(job, ranks, share)
            time.sleep(0.1)
    finally:
        _end([process for _, process in seated.values()], lambda: len(received) > 1)
        for number, handler in previous.items():
            signal.signal(number, handler)
    return Outcome(failures, received[0] if received else None)
