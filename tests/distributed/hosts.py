"""Jobs on the hosts of `benchmarks.network`, each in a folder that no other host sees."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import psutil
import yaml

from tests import runs
from tests.ranks import Job

ROOT = Path(__file__).resolve().parents[2]
TRAIN = ["train", "--config", "run.yaml"]


def furnish(hosts, shards, *overrides):
    """Each host gets its own copy of the shards, and of the settings as run.yaml."""
    words = ["data.path=shards", "run.dir=run", *runs.TINY, *overrides]
    settings = {"base": "demo"} | {
        key: yaml.safe_load(value) for key, value in (word.split("=", 1) for word in words)
    }
    for host in hosts:
        (host.folder / "run.yaml").write_text(yaml.safe_dump(settings))
        if shards:
            shutil.copytree(shards, host.folder / "shards", dirs_exist_ok=True)


def slow_down(hosts):
    """A step then lasts most of a second on any machine, so a fault finds the run under way."""
    for host in hosts:
        host.limit("2mbit", burst="8kb")


def speed_up(hosts):
    for host in hosts:
        host.shell("tc qdisc del dev eth0 root")


def _move_in(holders, home, then, rank):
    for kind in ("net", "uts", "mnt"):
        with Path(f"/proc/{holders[rank]}/ns/{kind}").open() as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
    os.chdir(home)
    os.environ.pop("GLOO_SOCKET_IFNAME", None)
    os.environ["LOCAL_RANK"] = str(holders[:rank].count(holders[rank]))
    os.environ["LOCAL_WORLD_SIZE"] = str(holders.count(holders[rank]))
    if then:
        then(rank)


def run_on(hosts, arguments=TRAIN, prepare=None, **environment):
    """A rank on each of `hosts`, with no launcher: each must end by itself."""
    home = hosts[0].home
    environment = {"MASTER_ADDR": hosts[0].address, "XDG_CACHE_HOME": f"{home}/cache"} | environment
    move_in = partial(_move_in, [host.pid for host in hosts], home, prepare)
    job = Job(arguments, len(hosts), move_in, environment)
    for process in job.processes:
        process.join(300)
    statuses = [process.exitcode for process in job.processes]
    job.kill()
    errors = re.findall("^error: .*", job.output, re.MULTILINE)
    return SimpleNamespace(statuses=statuses, output=job.output, errors=errors)


def documented_command(machines, machine):
    """That of docs/clusters.md, for these numbers and for run.yaml."""
    page = (ROOT / "docs/clusters.md").read_text().replace("\\\n", "")
    (line,) = re.findall("^accelerate launch .*multi_node.*", page, re.MULTILINE)
    words = shlex.split(line)
    ours = {"--num_machines": machines, "--num_processes": machines, "--machine_rank": machine}
    for flag, value in (ours | {"--config": "run.yaml"}).items():
        words[words.index(flag) + 1] = str(value)
    return words


class Launcher:
    """`accelerate launch` on one of `hosts`."""

    def __init__(self, hosts, machine, *overrides):
        self.host = host = hosts[machine]
        shutil.copytree(ROOT / "launch", host.folder / "launch", dirs_exist_ok=True)
        env = {name: value for name, value in os.environ.items() if name != "GLOO_SOCKET_IFNAME"}
        env |= {"PATH": f"{Path(sys.executable).parent}:{env['PATH']}", "CUDA_VISIBLE_DEVICES": ""}
        command = [*host.enter(host.home), *documented_command(len(hosts), machine), *overrides]
        with (host.folder / "log").open("a") as log:
            self.process = subprocess.Popen(command, env=env, stdout=log, stderr=log)

    @property
    def log(self):
        return (self.host.folder / "log").read_text()

    def rank(self):
        (rank,) = psutil.Process(self.process.pid).children()
        return rank

    def kill(self):
        """With its rank, and with no last words."""
        if self.process.poll() is None:
            launcher = psutil.Process(self.process.pid)
            launcher.suspend()
            for process in [*launcher.children(recursive=True), launcher]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            self.process.wait()
