"""The batch step of a job: check the arguments, start a task on each node, then requeue or end."""

import argparse
import json
import os
import shlex
import signal
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from cmm_dist.cli import load_plugins, parse_arguments
from cmm_dist.cli.options import base_settings
from cmm_dist.distributed.interrupts import STOP_FILE, StopRelay
from cmm_dist.distributed.slurm import controller
from cmm_dist.distributed.slurm.step import run_on_every_node
from cmm_dist.errors import CmmError, UserError
from cmm_dist.utils.log import log, log_to_stderr

if TYPE_CHECKING:
    from cmm_dist.distributed.slurm.attempt import Attempt

_DEFAULT_CONFIG = "configs/sudoku_512.yaml"
_ARGS_FILE = "CMM_ARGS_FILE"
_SECRET_ARGS = "CMM_SECRET_ARGS"  # a sweep's URLs with their secrets, which that file leaves out


def command_from(words: list[str]) -> list[str]:
    """The `cmm` command for the script's arguments, which follow those of $CMM_ARGS_FILE."""
    if name := os.environ.get(_ARGS_FILE):
        index = int(os.environ.get("SLURM_ARRAY_TASK_ID", 0))
        secrets = json.loads(os.environ.get(_SECRET_ARGS, "{}"))
        own = [word for word, tasks in secrets.items() if index in tasks]
        words = _line_of(Path(name), index) + own + words
    if words[:1] in (["check"], ["eval"]):
        return words
    named = any(word.partition("=")[0] in ("--config", "run.init_from") for word in words)
    return ["train", *([] if named else ["--config", _DEFAULT_CONFIG]), *words]


def _line_of(path: Path, index: int) -> list[str]:
    from cmm_dist.utils.text import read_text

    lines = read_text(path).splitlines()
    if index >= len(lines) or not lines[index].strip():
        raise UserError(f"{_ARGS_FILE}={path} has no arguments for task {index} (line {index + 1})")
    try:
        return shlex.split(lines[index])
    except ValueError as error:
        raise UserError(f"{path}, line {index + 1}: {error}") from None


def _prepare_to_train(args: argparse.Namespace) -> "Attempt | None":
    """Check the settings and the data. Return None if the job was requeued for a GPU."""
    # These imports are slow, so they wait until the signal handlers are installed.
    from cmm_dist.config.loader import load_config
    from cmm_dist.data.shards.manifest import read_manifest
    from cmm_dist.data.shards.remote import is_url
    from cmm_dist.distributed.slurm.attempt import Attempt
    from cmm_dist.storage.run_folder import RunFolder

    config = load_config(base_settings(args), args.overrides)
    if not is_url(config.data.path):  # the ranks fetch that, and are restarted if a server is down
        read_manifest(Path(config.data.path).expanduser())
    if controller.requeued_for_a_gpu():
        return None
    run, began_on = RunFolder(config.run.dir), controller.first_batch_node()
    if began_on != os.environ["SLURMD_NODENAME"] and not run.path.is_dir():
        raise UserError(
            f"this job began on {began_on}, and its first node now, {os.environ['SLURMD_NODENAME']}"
            f", has no {run.path}. Copy that folder, or submit again with {began_on} first "
            "(sbatch --nodelist)"
        )
    attempt = Attempt(run, controller.job_name(), controller.restarts())
    with suppress(OSError):  # the job's log has every node's errors, for a bug report
        run.logs.mkdir(exist_ok=True)
        (run.logs / f"slurm-{controller.job_name()}.log").symlink_to(controller.log_file())
    return attempt


def _prepare_to_evaluate(args: argparse.Namespace) -> "Attempt | None":
    from cmm_dist.distributed.slurm.attempt import EvaluationAttempt
    from cmm_dist.evaluation.journal import journal_folder
    from cmm_dist.storage.card import locate_model
    from cmm_dist.storage.run_folder import RunFolder

    locate_model(args.model)
    if controller.requeued_for_a_gpu():
        return None
    return EvaluationAttempt(
        RunFolder(journal_folder()), controller.job_name(), controller.restarts()
    )


def _run_and_go_on(command: list[str], attempt: "Attempt", relay: StopRelay) -> int:
    from cmm_dist.distributed.slurm.attempt import Next

    relay.relay_to(attempt.stop_file)
    status = run_on_every_node(command, {STOP_FILE: str(attempt.stop_file)})
    outcome = attempt.what_next(status, controller.job_state())
    relay.relay_to(None)  # a requeue sends us SIGTERM, which would bring the stop file back
    attempt.close(outcome)
    again = "Submit the same command again to resume"
    match outcome:
        case Next.FAILED:
            raise CmmError(f"the job failed, for the cause above, and is not requeued. {again}")
        case Next.CANCELLED:
            log.info(f"the job was cancelled, and is not requeued. {again}")
            return 128 + signal.SIGTERM
        case Next.REQUEUED:
            log.info("Slurm has requeued the job")
        case Next.REQUEUE:
            log.info("requeueing the job")
            try:
                controller.requeue()
            except CmmError as error:
                raise CmmError(f"{error}. {again}") from None
    return 0


def main(words: list[str]) -> int:
    relay = StopRelay()
    log_to_stderr()
    command, start = command_from(words), controller.restarts() + 1
    now = f"{datetime.now():%Y-%m-%d %H:%M:%S}"
    log.info(f"{now} job {controller.job_name()}, start {start}: cmm {shlex.join(command)}")
    args = parse_arguments(command)
    load_plugins(args)
    cpu_ranks = os.environ.get(controller.CPU_RANKS) or "1"
    if not cpu_ranks.isdecimal() or int(cpu_ranks) < 1:
        raise UserError(f"{controller.CPU_RANKS} must be 1 or more, not {cpu_ranks}")
    if args.ranks is not None:
        raise UserError(
            "under Slurm there is a rank for each GPU, so use -N and --gres, not --ranks"
        )
    if args.command == "check":
        return 0 if controller.requeued_for_a_gpu() else min(1, run_on_every_node(command, {}))
    attempt = (_prepare_to_train if args.command == "train" else _prepare_to_evaluate)(args)
    return _run_and_go_on(command, attempt, relay) if attempt else 0
