"""Questions and requests to Slurm's controller about the job that we are in."""

import os
import re
import signal
import socket
import subprocess
from contextlib import suppress
from typing import NamedTuple

from cmm_dist.distributed.network import is_loopback
from cmm_dist.errors import CmmError, UserError, explained
from cmm_dist.utils.log import log
from cmm_dist.utils.retries import with_retries

CPU_RANKS = "CMM_CPU_RANKS"
_BEGAN_ON = "cmm-began-on:"
_GPU = re.compile(r"\bgpu\b")
_BUSY = re.compile(
    r"timed out|Unable to contact slurm controller|Zero Bytes were transmitted|standby mode|"
    r"Communication \w+ failure|temporarily unavailable|try again",
    re.IGNORECASE,
)
_PAUSES_S = (1, 2, 4, 8, 16, 32)  # between the tries for one question


class _NoAnswer(CmmError):
    """The controller is busy or cannot be reached."""


def is_busy(complaint: str) -> bool:
    """Whether a Slurm command failed only because the controller did not answer."""
    return bool(_BUSY.search(complaint))


def _ask(*command: str) -> str:
    def ask() -> str:
        if (done := _run(command)).returncode:
            complaint = (done.stderr or done.stdout).strip()
            kind = _NoAnswer if is_busy(complaint) else CmmError
            raise kind(f"`{' '.join(command)}` failed: {complaint}")
        return done.stdout

    return with_retries(ask, _NoAnswer, _PAUSES_S)


def _run(command: tuple[str, ...]) -> subprocess.CompletedProcess[str]:
    with explained(f"cannot run {command[0]}", kind=CmmError):
        return subprocess.run(
            command,
            capture_output=True,
            text=True,
            check=False,
            # We ask while the job is ending, when Slurm sends this to each of its processes.
            preexec_fn=lambda: signal.signal(signal.SIGTERM, signal.SIG_IGN),
        )


def _show(kind: str, name: str) -> dict[str, str]:
    """The `Key=value` fields that scontrol prints. A path has a line to itself, spaces and all."""
    shown = _ask("scontrol", "--details", "show", kind, name)
    fields = re.findall(r"(\S+?)=(\S*)", shown)
    paths = re.findall(r"^ *(StdOut|StdErr)=(.*)$", shown, re.MULTILINE)
    # Free text, such as the command, comes after the fields that we read, so the first one wins.
    return dict(reversed(fields)) | dict(paths)


def job_name() -> str:
    """One task of an array has the array's own number, which to scontrol means every task."""
    if task := os.environ.get("SLURM_ARRAY_TASK_ID"):
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{task}"
    return os.environ["SLURM_JOB_ID"]


def restarts() -> int:
    return int(os.environ.get("SLURM_RESTART_COUNT", 0))


class JobState(NamedTuple):
    requeued: bool  # already, by Slurm or by a person
    evicted: bool  # pre-empted, or out of time
    running: bool


def job_state() -> JobState:
    job = _show("job", job_name())
    return JobState(
        requeued=int(job["Restarts"]) > restarts(),
        evicted=job.get("PreemptTime", "None") != "None" or job["Reason"] == "TimeLimit",
        running=job["JobState"] == "RUNNING",
    )


def gpus_of_all_tasks() -> int:
    """The job's GPUs, if it asked for them by the task; else 0.

    The controller is asked since the variable that tells of it differs between Slurm's releases.
    """
    job = _show("job", job_name())
    if not _GPU.search(job.get("TresPerTask", "")):
        return 0
    return sum(map(int, re.findall(r"\bgpu(?::[^:,]+)?:(\d+)\b", job["JOB_GRES"])))


def log_file() -> str:
    job = _show("job", job_name())
    return job.get("StdErr") or job.get("StdOut", "")


def requeue() -> None:
    _ask("scontrol", "requeue", job_name())


def node_names() -> list[str]:
    return _ask("scontrol", "show", "hostnames", os.environ["SLURM_JOB_NODELIST"]).split()


def address_of(node: str) -> str:
    """Slurm's name for a node need not be a host name, and on the node itself may mean no more
    than the loopback."""
    with suppress(OSError):
        if not is_loopback(str(socket.getaddrinfo(node, None)[0][4][0])):
            return node
    return _show("node", node)["NodeAddr"]


def first_batch_node() -> str:
    """Where this job first ran. It is noted in the job's comment, which outlives a requeue."""
    comment = _ask("squeue", "--noheader", f"--jobs={job_name()}", "--format=%k").strip()
    if noted := re.search(rf"{_BEGAN_ON}(\S+)", comment):
        return noted[1]
    here = os.environ["SLURMD_NODENAME"]
    comment = f"{comment.removesuffix('(null)')} {_BEGAN_ON}{here}".strip()
    try:
        _ask("scontrol", "update", f"JobId={job_name()}", f"Comment={comment}")
    except CmmError as error:
        log.warning(
            f"{error}. If the job is requeued to a node that lacks run.dir, the run will start "
            "again from step 0"
        )
    return here


def requeued_for_a_gpu() -> bool:
    """Ask for a GPU a node if the job has none and its partition does.

    The script cannot ask in an #SBATCH line: a cluster without GPUs would refuse it.
    """
    if os.environ.get(CPU_RANKS) or os.environ.get("SLURM_JOB_GPUS"):
        return False
    rows = (line.split() for line in _ask("sinfo", "--noheader", "--format=%P %G").splitlines())
    has_gpus: dict[str, bool] = {}
    for partition, resources in rows:
        has_gpus[partition] = has_gpus.get(partition, False) or bool(_GPU.search(resources))
    offering = [name.rstrip("*") for name, has in has_gpus.items() if has]
    own = os.environ["SLURM_JOB_PARTITION"]
    chosen_by_user = own not in offering and f"{own}*" not in has_gpus
    if not offering or chosen_by_user or os.environ.get("SLURM_GPUS_ON_NODE"):
        return False
    cpu = f"set {CPU_RANKS}=1 to use the CPU"
    if own not in offering or restarts():
        # Another partition may have another price, so that choice is left to the user.
        flags = f"--partition={own if own in offering else offering[0]} --gres=gpu:1"
        raise UserError(f"this job has no GPU. Give sbatch {flags}, or {cpu}")
    log.info(
        "no GPU was asked for; requeueing with --gres=gpu:1. To avoid this, pass that flag to "
        f"sbatch yourself, or {cpu}"
    )
    requeue()  # only a pending job can be changed
    _ask("scontrol", "update", f"JobId={job_name()}", "Gres=gpu:1")
    return True
