"""Track one start of a Slurm job in its run folder, and decide whether to requeue it afterwards."""

import json
from contextlib import suppress
from enum import Enum, auto
from typing import Any

from cmm_dist.distributed.slurm.controller import JobState
from cmm_dist.distributed.slurm.step import FAULT, WILL_RECUR
from cmm_dist.errors import CmmError, explained
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.utils.files import write_atomically
from cmm_dist.utils.log import log

FORMAT_VERSION = 1
MAX_IDLE_STARTS, MAX_FAULTS = 5, 10


class Next(Enum):
    FINISHED = auto()
    REQUEUE = auto()
    REQUEUED = auto()
    CANCELLED = auto()
    FAILED = auto()


def _is_fault(exit_status: int) -> bool:
    """Whether a task has lost a rank or a peer, or was killed itself.

    Slurm's own kill for want of memory, which would recur, has the status 253.
    """
    return exit_status == FAULT or 128 < exit_status < WILL_RECUR


class Attempt:
    _IN_VAIN = (
        "saved no new checkpoint in {}, so the job gives up. See the log above; raise --time, or "
        "lower run.checkpoint_minutes"
    )

    def __init__(self, run: RunFolder, job: str, restarts: int) -> None:
        """Raises CmmError if the job has been requeued several times without making progress."""
        self.run, folder = run, run.path.absolute() / ".slurm"
        # Named for this start alone, so that neither a dead job nor a rival one can stop it.
        self.stop_file = folder / f"{job}.{restarts}.stop"
        self._starts_file = folder / f"{job}.json"
        self._facts_before = self._facts_stamp()
        with explained(f"cannot use run.dir={run.path}"):
            folder.mkdir(parents=True, exist_ok=True)
            self.stop_file.unlink(missing_ok=True)  # a cluster may hand out a job number again
            self._count_start(restarts)

    def _progress(self) -> str:
        """Changes when a start has achieved something."""
        return "".join(path.name for path in self.run.checkpoints()[-1:])

    def _count_start(self, restarts: int) -> None:
        newest, idle, faults = self._progress(), 0, 0
        if restarts and self._starts_file.exists():
            before = json.loads(self._starts_file.read_bytes())
            idle = before["idle_starts"] + 1 if before["checkpoint"] == newest else 0
            faults = before.get("faults", 0)
        if idle >= MAX_IDLE_STARTS:
            raise CmmError(f"{idle} starts in a row {self._IN_VAIN.format(self.run.path)}")
        self._state: dict[str, Any] = {"checkpoint": newest, "idle_starts": idle, "faults": faults}
        self._write_state()

    def _write_state(self) -> None:
        state = {"format_version": FORMAT_VERSION, **self._state}
        write_atomically(self._starts_file, json.dumps(state))

    def _may_restart(self) -> bool:
        if self._state["faults"] >= MAX_FAULTS:
            log.warning(f"the job has been restarted after {MAX_FAULTS} faults already")
            return False
        self._state["faults"] += 1
        log.info(f"a rank, a node or a link failed: fault {self._state['faults']} of {MAX_FAULTS}")
        with suppress(OSError):  # the next start will say what is wrong with the folder
            self._write_state()
        return True

    def _facts_stamp(self) -> tuple[int, int] | None:
        with suppress(OSError):
            stat = (self.run.path / "run.json").stat()
            return stat.st_ino, stat.st_mtime_ns
        return None

    def _status(self, exit_status: int, asked_to_stop: bool) -> str | None:
        # An earlier start's "finished" or "failed" says nothing of one that died while loading.
        current = self._facts_stamp() != self._facts_before or not (exit_status or asked_to_stop)
        return self.run.facts()["status"] if current and self.run.is_run() else None

    def what_next(self, exit_status: int, job: JobState) -> Next:
        """`exit_status` is srun's. It is 0 for a run that finished and for one that stopped."""
        asked_to_stop = self.stop_file.exists()
        status = self._status(exit_status, asked_to_stop)
        if status == "finished" and (exit_status == 0 or asked_to_stop):
            return Next.FINISHED
        if job.requeued:
            return Next.REQUEUED
        if job.evicted:
            return Next.REQUEUE
        if not job.running:
            return Next.CANCELLED
        if exit_status == WILL_RECUR:
            return Next.FAILED
        if status == "stopped" or (asked_to_stop and status != "failed"):
            return Next.REQUEUE
        return Next.REQUEUE if _is_fault(exit_status) and self._may_restart() else Next.FAILED

    def close(self, outcome: Next) -> None:
        self.stop_file.unlink(missing_ok=True)
        if outcome not in (Next.REQUEUE, Next.REQUEUED):
            self._starts_file.unlink(missing_ok=True)
            with suppress(OSError):  # another job's files may be there
                self._starts_file.parent.rmdir()


class EvaluationAttempt(Attempt):
    """An evaluation has no folder of its own, so `run` is the cache that holds its progress."""

    _IN_VAIN = "scored nothing new (in {}), so the job gives up. See the log above; raise --time"

    def _progress(self) -> str:
        sizes = []
        for path in self.run.path.glob("*.jsonl"):
            with suppress(OSError):  # another evaluation has just ended
                sizes.append(path.stat().st_size)
        return str(sum(sizes))

    def _status(self, exit_status: int, asked_to_stop: bool) -> str | None:
        return None if exit_status else "finished"
