"""The job's one step: `srun` starts a task on each node, and we tell how they ended."""

import os
import subprocess
import sys
from contextlib import suppress

from cmm_dist.distributed.launcher import free_port
from cmm_dist.distributed.slurm import controller
from cmm_dist.distributed.slurm.node import FAULT, WILL_RECUR, WILL_RECUR_RECORD
from cmm_dist.log import log

# Once a node's task has ended, the others get this long to say why before srun kills them.
_LAST_WORDS_S = 60
# Our one task a node takes all that the job has there, however sbatch was told to divide it.
_PER_TASK = ("_PER_TASK", "_NTASKS_PER_", "_GPU_BIND", "_TRES_BIND")


def run_on_every_node(command: list[str], extra: dict[str, str]) -> int:
    """Run `cmm *command`, with `extra` in its environment. The status is as a task's."""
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
    task = [sys.executable, "-m", "cmm_dist.distributed.slurm.node", *command]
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
