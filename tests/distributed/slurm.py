"""A real Slurm whose controller and nodes are separate hosts."""

import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import psutil

from benchmarks.network import PATH, make_hosts, why_no_hosts

ROOT = Path(__file__).resolve().parents[2]
PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged")
# Every daemon and job dies with the first process, however the tests end.
OWN_PROCESSES = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"]
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "PREEMPTED", "NODE_FAIL")

CONFIG = """
ClusterName=test
SlurmctldHost={controller.name}({controller.address})
SlurmUser=root
AuthInfo=socket={home}/munge.socket,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd-%n.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd-%n.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
KillWait=120
MessageTimeout=60
ReturnToService=2
{nodes}
PartitionName=main Nodes=ALL Default=YES
PartitionName=grace Nodes=ALL GraceTime=300
PartitionName=cancel Nodes=ALL PreemptMode=CANCEL
PartitionName=urgent Nodes=ALL PriorityTier=9
"""

CONTROLLER = """
set -e
munged --foreground --force --key-file=munge.key --socket=$PWD/munge.socket \\
    --pid-file=$PWD/munge.pid --seed-file=$PWD/munge.seed &
until [ -S munge.socket ]; do sleep 0.1; done
slurmctld -D &
touch booted
"""


def why_no_cluster():
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=PATH)]:
        packages = "slurmctld slurmd slurm-client munge"
        return f"needs {', '.join(missing)} (Debian: apt-get install {packages})"
    return (reason := why_no_hosts()) and f"is on hosts, which {reason}"


class Cluster:
    def __init__(self, home, gpus=False, nodes=2, settings=""):
        """With `gpus`, each node schedules two device files as if they were GPUs."""
        self.home, self._stack, self._daemons = home, ExitStack(), {}
        *self.hosts, self._controller = make_hosts(nodes + 1, home, self._stack)
        (home / "state").mkdir()
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "munge.key").chmod(0o600)
        lines = [settings, "GresTypes=gpu" * gpus] + [
            f"NodeName=n{n} NodeHostname={h.name} NodeAddr={h.address} CPUs=2 {'Gres=gpu:2' * gpus}"
            for n, h in enumerate(self.hosts, 1)
        ]
        (home / "slurm.conf").write_text(
            CONFIG.format(controller=self._controller, home=home, nodes="\n".join(lines))
        )
        if gpus:
            (home / "gres.conf").write_text("Name=gpu File=/dev/zero\nName=gpu File=/dev/full\n")
        foreign = ("SLURM", "SBATCH", "SRUN", "MASTER_", "CMM_", "CUDA_VISIBLE", "GLOO_")
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(foreign)}
        self.env |= {
            "SLURM_CONF": str(home / "slurm.conf"),
            "PATH": f"{Path(sys.executable).parent}:{PATH}",
            "XDG_CACHE_HOME": str(self._controller.home / "cache"),
        }
        if not gpus:
            self.env["CUDA_VISIBLE_DEVICES"] = ""

    def _boot(self, host, script):
        script += "\nread -r _ # until the tests close the pipe, or die"
        with (self.home / "boot.log").open("a") as log:
            self._daemons[host] = subprocess.Popen(
                [*host.enter(self.home), *OWN_PROCESSES, "bash", "-c", script],
                env=self.env,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            )

    def power_off(self, host):
        daemon = self._daemons.pop(host)
        daemon.stdin.close()
        daemon.kill()
        daemon.wait()

    def __enter__(self):
        try:
            self._boot(self._controller, CONTROLLER)
            self.wait(lambda: (self.home / "booted").exists(), timeout=60)
            for number, host in enumerate(self.hosts, 1):
                self._boot(host, f"slurmd -D -N n{number} &")
            self.wait(lambda: set(self.run("sinfo", "-hN", "-pmain", "-o%t").split()) == {"idle"})
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for host in list(self._daemons):
            self.power_off(host)
        self._stack.close()

    def run(self, *command, cwd=None, env=None):
        done = subprocess.run(
            [*self._controller.enter(cwd or self.home), *map(str, command)],
            env=self.env | (env or {}),
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def wait(self, condition, timeout=400):
        deadline = time.monotonic() + timeout
        while not condition():
            alive = all(daemon.poll() is None for daemon in self._daemons.values())
            assert alive and time.monotonic() < deadline, (self.home / "boot.log").read_text()[
                -4000:
            ]
            time.sleep(0.15)

    def submit(self, cwd, flags=(), arguments=(), env=None):
        script = ROOT / "slurm" / "cmm.sbatch"
        number = self.run("sbatch", "--parsable", *flags, script, *arguments, cwd=cwd, env=env)
        own_disks = cwd == self._controller.home
        return SlurmJob(self, number.strip(), self.hosts[0].folder if own_disks else cwd)

    def ranks(self):
        """The processes of the ranks that are alive, by rank."""
        found = {}
        daemons = [psutil.Process(daemon.pid) for daemon in self._daemons.values()]
        for process in (child for daemon in daemons for child in daemon.children(recursive=True)):
            try:
                if "TORCHELASTIC_RUN_ID" in (env := process.environ()):
                    found.setdefault(int(env["RANK"]), process)
            except psutil.Error:
                continue
        return found

    def clear(self):
        self.run("scancel", "--user=root")
        self.wait(lambda: not self.run("squeue", "-h"))


class SlurmJob:
    def __init__(self, cluster, name, folder):
        self.cluster, self.name, self.folder = cluster, name, folder

    def task(self, index):
        return SlurmJob(self.cluster, f"{self.name}_{index}", self.folder)

    def __getitem__(self, field):
        shown = self.cluster.run("scontrol", "show", "job", self.name)
        return re.search(rf"\b{field}=(\S*)", shown)[1]

    @property
    def log(self):
        path = self.folder / f"slurm-{self.name}.out"
        return path.read_text() if path.exists() else ""

    def wait_for(self, condition):
        self.cluster.wait(lambda: condition() or self["JobState"] in ENDED)
        assert condition(), self.log

    def start_again_soon(self):
        """Slurm holds a requeued job back for longer than its old credential needs to lapse."""
        self.wait_for(lambda: (self["JobState"], self["Restarts"]) == ("PENDING", "1"))
        self.cluster.run("scontrol", "update", f"JobId={self.name}", "StartTime=now+2")

    def end(self):
        """Its last state, and how often it was requeued."""
        self.cluster.wait(lambda: self["JobState"] in ENDED)
        return self["JobState"], int(self["Restarts"])
