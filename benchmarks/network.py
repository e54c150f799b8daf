"""Separate hosts on one machine: each has its own name, address and folder. It takes root."""

import os
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"
_OWN = ("--net", "--uts", "--mount")
# As a default Debian: the host's own name means the loopback. No name server is ever asked.
_BOOT = """
set -e
hostname {name}
printf '127.0.0.1 localhost\\n127.0.1.1 {name}\\n' > '{folder}.hosts'
mount --bind '{folder}.hosts' /etc/hosts
printf 'passwd: files\\ngroup: files\\nhosts: files\\n' > '{folder}.nsswitch'
mount --bind '{folder}.nsswitch' /etc/nsswitch.conf
mount --bind '{folder}' '{home}'
ip link set lo up
"""


def why_no_hosts() -> str | None:
    programs = ("ip", "tc", "unshare", "nsenter", "mount", "hostname")
    if missing := [name for name in programs if not shutil.which(name, path=PATH)]:
        return f"need {', '.join(missing)} (Debian: apt-get install iproute2 util-linux)"
    link = "ip link add switch type bridge && ip link add port type veth peer eth0"
    command = ["unshare", *_OWN, "sh", "-c", link]
    trial = subprocess.run(command, capture_output=True, text=True, env={"PATH": PATH})
    return (
        f"need network namespaces, and root: {trial.stderr.strip()}" if trial.returncode else None
    )


class _Namespaces:
    """They last while a process in them waits on our pipe, so they end however we do."""

    def __init__(self, boot: str, stack: ExitStack) -> None:
        command = ["unshare", *_OWN, "sh", "-c", f"{boot}\necho; read -r _"]
        pipes = subprocess.PIPE
        holder = subprocess.Popen(command, stdin=pipes, stdout=pipes, env={"PATH": PATH})
        stack.callback(holder.wait)
        stack.callback(holder.kill)
        if not (holder.stdout and holder.stdout.readline()):
            raise RuntimeError(f"this failed in a new namespace: {boot}")
        self.pid = holder.pid

    def enter(self, cwd: Path | str = "/") -> list[str]:
        """The words that run a command in them."""
        return ["nsenter", f"--target={self.pid}", *_OWN, "env", "-C", str(cwd)]

    def shell(self, script: str) -> None:
        subprocess.run([*self.enter(), "sh", "-ec", script], check=True, env={"PATH": PATH})


class Host(_Namespaces):
    def __init__(self, number: int, home: Path, switch: _Namespaces, stack: ExitStack) -> None:
        self.name, self.address = f"host{number}", f"10.0.0.{number}"
        self.home, self._switch = home, switch
        self.folder = home.with_name(self.name)
        """What the host sees as `home`, and no other host does."""
        self.folder.mkdir()
        super().__init__(_BOOT.format(name=self.name, folder=self.folder, home=home), stack)
        switch.shell(
            f"ip link add {self.name} type veth peer eth0 netns {self.pid}\n"
            f"ip link set {self.name} master switch up"
        )
        self.shell(f"ip addr add {self.address}/24 dev eth0; ip link set eth0 up")

    def plug(self, connected: bool) -> None:
        self._switch.shell(f"ip link set {self.name} {'up' if connected else 'down'}")

    def limit(self, rate: str, burst: str) -> None:
        self.shell(f"tc qdisc add dev eth0 root tbf rate {rate} burst {burst} limit 4mb")

    def bytes_sent(self) -> int:
        rows = Path(f"/proc/{self.pid}/net/dev").read_text().replace(":", " ").splitlines()
        return next(int(row.split()[9]) for row in rows if row.split()[0] == "eth0")


def make_hosts(count: int, folder: Path, stack: ExitStack) -> list[Host]:
    """On one switch, with no way out of it."""
    (home := folder / "home").mkdir()
    switch = _Namespaces("set -e; ip link add switch type bridge; ip link set switch up", stack)
    return [Host(number, home, switch, stack) for number in range(1, count + 1)]
