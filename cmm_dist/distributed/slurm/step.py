"""The job's one step: `srun` runs this module on each node, and each runs `accelerate launch`."""

import os
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from cmm_dist.distributed.failure import FAILURE_FILE, Failure
from cmm_dist.distributed.interrupts import SLURM_SIGNALS, STOP_FILE, StopRelay
from cmm_dist.distributed.launcher import NO_GPUS, free_port, gpus_installed
from cmm_dist.distributed.network import reach
from cmm_dist.distributed.slurm import controller
from cmm_dist.errors import CmmError, TransientError
from cmm_dist.utils.log import log, log_to_stderr

# A task's exit statuses. srun reports the highest, so the second is above those of any signal.
FAULT, WILL_RECUR = os.EX_TEMPFAIL, 200
# srun reports a task that was killed in preference to any exit status, and the nodes may share no
# disk. So a task that ends with WILL_RECUR also sends this line, which the batch step takes out
# of the log.
WILL_RECUR_RECORD = b"\x1ecmm-task-status=%d\n" % WILL_RECUR
_FIRST_NODE_WITHIN_S = 300
# Once a node's task has ended, the others get this long to say why before srun kills them.
_LAST_WORDS_S = 60
# Our one task a node takes all that the job has there, however sbatch was told to divide it.
_PER_TASK = ("_PER_TASK", "_NTASKS_PER_", "_GPU_BIND", "_TRES_BIND")


def run_on_every_node(command: list[str], extra: dict[str, str]) -> int:
    """Run `cmm *command`, with `extra` in its environment. Return a task's exit status."""
    nodes = controller.node_names()
    env = {
        name: value
        for name, value in os.environ.items()
        if not (name.startswith("SLURM_") and any(part in name for part in _PER_TASK))
    }
    if not env.get("MASTER_ADDR"):
        env["MASTER_ADDR"] = controller.address_of(nodes[0]) if nodes[1:] else "127.0.0.1"
    env["MASTER_PORT"] = env.get("MASTER_PORT") or str(free_port())
    log.info(f"nodes {','.join(nodes)}; master {env['MASTER_ADDR']}:{env['MASTER_PORT']}")
    srun = ["srun", f"--nodes={len(nodes)}", f"--ntasks={len(nodes)}", "--ntasks-per-node=1"]
    srun += ["--cpu-bind=none", "--export=ALL", "--kill-on-bad-exit=0", f"--wait={_LAST_WORDS_S}"]
    if gpus := controller.gpus_of_all_tasks():  # the step would inherit one task's from the job
        srun.append(f"--gpus={gpus}")
    task = [sys.executable, "-m", __name__, *command]
    return _follow([*srun, *task], env | extra)


def _follow(srun: list[str], env: dict[str, str]) -> int:
    """Copy srun's errors to the job's log, and return the status that decides what follows."""
    recurs = busy = False
    with subprocess.Popen(srun, env=env, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE) as step:
        for line in step.stderr or ():
            recurs |= line.endswith(WILL_RECUR_RECORD)
            with suppress(OSError):  # a full disk must not end the ranks
                sys.stderr.buffer.write(line.removesuffix(WILL_RECUR_RECORD))
                sys.stderr.flush()
            text = line.decode(errors="replace")
            busy |= text.startswith("srun: error:") and controller.is_busy(text)
    if recurs:
        return WILL_RECUR
    if busy and step.returncode == 1:  # srun's own failure
        return FAULT
    return 128 - step.returncode if step.returncode < 0 else step.returncode


def _gpus() -> list[str]:
    if os.environ.get(controller.CPU_RANKS):
        return []
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [] if visible in NO_GPUS else visible.split(",")
    # A cluster that does not schedule its GPUs: all of the node's are ours.
    return [str(index) for index in range(gpus_installed())]


def run_task(arguments: list[str]) -> int:
    """Run `cmm *arguments` on this node, with a rank for each of its GPUs."""
    name = os.environ["SLURMD_NODENAME"]
    try:
        status = _launch(name, arguments)
    except CmmError as error:
        print(f"error: {name}: {error}", file=sys.stderr)
        status = FAULT if isinstance(error, TransientError) else WILL_RECUR
    if status == WILL_RECUR:
        log.info(f"{name}: this error would recur, so the job is not started again")
        os.write(2, WILL_RECUR_RECORD)
    return status


def _launch(name: str, arguments: list[str]) -> int:
    relay, env = StopRelay(), os.environ
    if STOP_FILE in env:
        relay.relay_to(Path(env[STOP_FILE]))
    log_to_stderr()
    gpus, nodes = _gpus(), int(env["SLURM_JOB_NUM_NODES"])
    ranks, cpus = (
        len(gpus) or int(env.get(controller.CPU_RANKS) or 1),
        int(env["SLURM_CPUS_ON_NODE"]),
    )
    log.info(f"{name}: ranks {ranks}, GPUs {len(gpus)}, CPUs {cpus}")
    if cpus < ranks:
        log.warning(f"{name} has fewer CPUs than ranks; give sbatch --cpus-per-task={2 * ranks}")
    env["CUDA_VISIBLE_DEVICES"] = ",".join(gpus)
    env["DS_ACCELERATOR"] = "cuda" if gpus else "cpu"  # or the launcher guesses, with a warning
    env.setdefault("OMP_NUM_THREADS", str(max(1, cpus // ranks)))
    flags = {
        "deepspeed_multinode_launcher": "standard",
        "num_machines": nodes,
        # Accelerate only divides this again; nodes with unlike counts still make one world.
        "num_processes": ranks * nodes,
        "machine_rank": env["SLURM_NODEID"],
        "main_process_ip": env["MASTER_ADDR"],
        "main_process_port": env["MASTER_PORT"],
        "gpu_ids": "all",
        "mixed_precision": "no",
        "dynamo_backend": "no",
    }
    launch = [sys.executable, "-m", "accelerate.commands.launch", "--use_deepspeed", "--quiet"]
    launch += [f"--{flag}={value}" for flag, value in flags.items()]
    if env["SLURM_NODEID"] != "0":  # the launcher would wait ten minutes, and give no remedy
        reach(env["MASTER_ADDR"], int(env["MASTER_PORT"]), _FIRST_NODE_WITHIN_S)
    return _run([*launch, "--module", "cmm_dist", *arguments])


def _run(launch: list[str]) -> int:
    """The launcher's status is 1 for every failure, so the ranks leave theirs in a file."""
    with tempfile.TemporaryDirectory(prefix="cmm-") as folder:
        file = Path(folder) / "failure"
        status = subprocess.call(
            launch,
            env=os.environ | {FAILURE_FILE: str(file)},
            # It dies of SIGUSR1, and 30 s after a SIGTERM kills ranks that are still saving.
            preexec_fn=lambda: signal.pthread_sigmask(signal.SIG_BLOCK, SLURM_SIGNALS),
        )
        failure = Failure.left_in(file)
    if not status:
        return 0
    return WILL_RECUR if failure and failure.recurs else FAULT


if __name__ == "__main__":
    sys.exit(run_task(sys.argv[1:]))
