"""A real Slurm with two nodes, in network and process namespaces of its own."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[2]
PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter")
# Every daemon and job dies with the first process, however the tests end.
UNSHARE = ["unshare", "-n", "--pid", "--fork", "--kill-child", "--mount-proc"]
PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "PREEMPTED", "NODE_FAIL")

CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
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
{gres_types}
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port=17001 CPUs=2 {gres}
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port=17002 CPUs=2 {gres}
PartitionName=main Nodes=n[1-2] Default=YES
PartitionName=grace Nodes=n[1-2] GraceTime=300
PartitionName=cancel Nodes=n[1-2] PreemptMode=CANCEL
PartitionName=urgent Nodes=n[1-2] PriorityTier=9
"""

BOOT = """
set -e
ip link set lo up
# With 127.0.0.1 as the only address, getaddrinfo takes the machine to have no IPv4.
ip addr add 127.0.0.2/8 dev lo
munged --foreground --force --key-file=munge.key --socket=$PWD/munge.socket \\
    --pid-file=$PWD/munge.pid --seed-file=$PWD/munge.seed &
until [ -S munge.socket ]; do sleep 0.1; done
slurmctld -D &
slurmd -D -N n1 &
slurmd -D -N n2 &
touch booted
read -r _ # until the tests close the pipe, or die
"""


def why_no_cluster():
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=PATH)]:
        packages = "slurmctld slurmd slurm-client munge iproute2"
        return f"needs {', '.join(missing)} (Debian: apt-get install {packages})"
    if os.geteuid():
        return "needs root, to run slurmd in a network namespace"
    trial = subprocess.run([*UNSHARE, "true"], capture_output=True, text=True)
    return f"needs namespaces: {trial.stderr.strip()}" if trial.returncode else None


class Cluster:
    def __init__(self, home, gpus=False):
        """With `gpus`, each node schedules two device files as if they were GPUs."""
        self.home = home
        (home / "state").mkdir()
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "munge.key").chmod(0o600)
        (home / "slurm.conf").write_text(
            CONFIG.format(
                host=socket.gethostname().split(".")[0],
                home=home,
                gres_types="GresTypes=gpu" * gpus,
                gres="Gres=gpu:2" * gpus,
            )
        )
        if gpus:
            (home / "gres.conf").write_text("Name=gpu File=/dev/zero\nName=gpu File=/dev/full\n")
        foreign = ("SLURM", "SBATCH", "SRUN", "MASTER_", "CMM_", "CUDA_VISIBLE")
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(foreign)}
        self.env |= {
            "SLURM_CONF": str(home / "slurm.conf"),
            "PATH": f"{Path(sys.executable).parent}:{PATH}",
        }
        if not gpus:
            self.env["CUDA_VISIBLE_DEVICES"] = ""
        with (home / "boot.log").open("w") as log:
            self._holder = subprocess.Popen(
                [*UNSHARE, "bash", "-c", BOOT],
                cwd=home,
                env=self.env,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            )

    def __enter__(self):
        try:
            self.wait(lambda: (self.home / "booted").exists(), timeout=60)
            self.wait(lambda: self.run("sinfo", "-hN", "-pmain", "-o%t").split() == ["idle"] * 2)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._holder.stdin.close()
        self._holder.kill()
        self._holder.wait()

    def run(self, *command, cwd=None, env=None):
        done = subprocess.run(
            ["nsenter", f"--target={self._holder.pid}", "--net", *map(str, command)],
            cwd=cwd,
            env=self.env | (env or {}),
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def wait(self, condition, timeout=400):
        deadline = time.monotonic() + timeout
        while not condition():
            alive = self._holder.poll() is None and time.monotonic() < deadline
            assert alive, (self.home / "boot.log").read_text()[-4000:]
            time.sleep(0.25)

    def submit(self, cwd, flags=(), arguments=(), env=None):
        script = ROOT / "slurm" / "cmm.sbatch"
        number = self.run("sbatch", "--parsable", *flags, script, *arguments, cwd=cwd, env=env)
        return SlurmJob(self, number.strip(), cwd)

    def ranks(self):
        """The processes of the ranks that are alive, by rank."""
        found = {}
        for process in psutil.Process(self._holder.pid).children(recursive=True):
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

    def end(self):
        """Its last state, and how often it was requeued."""
        self.cluster.wait(lambda: self["JobState"] in ENDED)
        return self["JobState"], int(self["Restarts"])
