"""One start of a job, as its run folder shows it, and what should follow that start."""

import json
from contextlib import suppress
from enum import Enum, auto

from cmm_dist.cluster.slurm.controller import JobState
from cmm_dist.errors import CmmError, UserError
from cmm_dist.files import write_atomically
from cmm_dist.storage.run_folder import RunFolder

FORMAT_VERSION = 1
MAX_IDLE_STARTS = 5


class Next(Enum):
    FINISHED = auto()
    REQUEUE = auto()
    REQUEUED = auto()
    CANCELLED = auto()
    FAILED = auto()


class Attempt:
    def __init__(self, run: RunFolder, job: str, restarts: int) -> None:
        """Refuses to start a job that Slurm, or we, keep requeueing in vain."""
        self.run, folder = run, run.path.absolute() / ".slurm"
        # Named for this start alone, so that neither a dead job nor a rival one can stop it.
        self.stop_file = folder / f"{job}.{restarts}.stop"
        self._starts_file = folder / f"{job}.json"
        self._facts_before = self._facts_stamp()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self.stop_file.unlink(missing_ok=True)  # a cluster may hand out a job number again
            self._count_start(restarts)
        except OSError as error:
            raise UserError(f"cannot use run.dir={run.path}: {error.strerror}") from None

    def _count_start(self, restarts: int) -> None:
        newest, idle = "".join(path.name for path in self.run.checkpoints()[-1:]), 0
        if restarts and self._starts_file.exists():
            before = json.loads(self._starts_file.read_bytes())
            idle = before["idle_starts"] + 1 if before["checkpoint"] == newest else 0
        if idle >= MAX_IDLE_STARTS:
            raise CmmError(
                f"{idle} starts in a row saved no new checkpoint in {self.run.path}, so the job "
                "gives up. See the log above; raise --time, or lower run.checkpoint_minutes"
            )
        state = {"format_version": FORMAT_VERSION, "checkpoint": newest, "idle_starts": idle}
        write_atomically(self._starts_file, json.dumps(state))

    def _facts_stamp(self) -> tuple[int, int] | None:
        with suppress(OSError):
            stat = (self.run.path / "run.json").stat()
            return stat.st_ino, stat.st_mtime_ns
        return None

    def what_next(self, exit_status: int, job: JobState) -> Next:
        """`exit_status` is srun's. It is 0 for a run that finished and for one that stopped."""
        asked_to_stop = self.stop_file.exists()
        # An earlier start's "finished" or "failed" says nothing of one that died while loading.
        current = self._facts_stamp() != self._facts_before or not (exit_status or asked_to_stop)
        status = self.run.facts()["status"] if current and self.run.is_run() else None
        if status == "finished" and (exit_status == 0 or asked_to_stop):
            return Next.FINISHED
        if job.requeued:
            return Next.REQUEUED
        if job.evicted:
            return Next.REQUEUE
        if not job.running:
            return Next.CANCELLED
        if status == "stopped" or (asked_to_stop and status != "failed"):
            return Next.REQUEUE
        return Next.FAILED

    def close(self, outcome: Next) -> None:
        self.stop_file.unlink(missing_ok=True)
        if outcome not in (Next.REQUEUE, Next.REQUEUED):
            self._starts_file.unlink(missing_ok=True)
            with suppress(OSError):  # another job's files may be there
                self._starts_file.parent.rmdir()
