"""Submit a sweep's runs as one Slurm job array."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from cmm_dist.config.loader import secret_overrides
from cmm_dist.errors import CmmError, UserError
from cmm_dist.tools.sweep.plan import Job


def batch_script() -> Path:
    """Return the path of cmm.sbatch, which is in the wheel or else in the checkout."""
    package = Path(__file__).parents[2]
    for folder in (package / "distributed" / "slurm", package.parent / "slurm"):
        if (script := folder / "cmm.sbatch").is_file():
            return script
    raise CmmError("this install lacks slurm/cmm.sbatch; install cmm-dist again")


def require_slurm(flags: Sequence[str]) -> None:
    if any(flag.startswith(("-a", "--array")) for flag in flags):
        raise UserError("the sweep sets --array itself; to limit the runs at once, use --jobs N")
    for flag, value in zip(flags, [*flags[1:], ""], strict=False):
        exported = flag.partition("=")[2] or value
        if flag.partition("=")[0] == "--export" and not exported.upper().startswith("ALL"):
            raise UserError(
                "the jobs find their runs through environment variables, so --export must begin "
                "with ALL; use --export=ALL,..."
            )
    if not shutil.which("sbatch"):
        raise UserError("there is no sbatch here; go to a login node, or leave out --slurm")


def _tasks_by_secret(jobs: Sequence[Job]) -> dict[str, list[int]]:
    """Return each `key=URL` word that no file may hold, with the array tasks that need it."""
    tasks: dict[str, list[int]] = {}
    for index, job in enumerate(jobs):
        for word in secret_overrides(job.config):
            tasks.setdefault(word, []).append(index)
    return tasks


def submit(folder: Path, jobs: Sequence[Job], at_once: int | None, flags: Sequence[str]) -> str:
    """The array's job id. The logs go to `folder`/slurm."""
    script, logs = batch_script(), folder.resolve() / "slurm"
    logs.mkdir(exist_ok=True)
    # A file for each submission: the tasks of an earlier one may not have read their line yet.
    descriptor, arguments = tempfile.mkstemp(".txt", "arguments-", logs)
    with os.fdopen(descriptor, "w") as file:
        for job in jobs:
            print(shlex.join(["--config", str(job.config_file.resolve())]), file=file)
    command = [
        "sbatch",
        "--parsable",
        f"--array=0-{len(jobs) - 1}" + (f"%{at_once}" if at_once else ""),
        f"--output={str(logs).replace('%', '%%')}/%A_%a.out",
        *flags,
        str(script),
    ]
    # The jobs use the install that checked their settings, unless the user names another.
    environment = {"CMM_PYTHON": sys.executable, **os.environ, "CMM_ARGS_FILE": arguments}
    environment["CMM_SECRET_ARGS"] = json.dumps(_tasks_by_secret(jobs))
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        Path(arguments).unlink()
        raise UserError(f"sbatch refused the array, for the reason above: {shlex.join(command)}")
    return done.stdout.strip().partition(";")[0]
