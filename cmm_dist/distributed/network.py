"""Finding the first node, and the interface that leads to the others. No torch."""

import ipaddress
import os
import re
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from cmm_dist.errors import TransientError, UserError
from cmm_dist.utils.log import log

_REMEDY = (
    "Check that the first node is running, that --main_process_ip (or MASTER_ADDR) is an address "
    "of it which this node can reach, and that no firewall stands between the nodes"
)
_CONNECT_WITHIN_S, _SAY_AFTER_S = 5, 20
_SITES_NCCL_FILE = Path("/etc/nccl.conf")


def on_several_hosts() -> bool:
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1)) < int(os.environ.get("WORLD_SIZE", 1))


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def reach(host: str, port: int, patience: float) -> str:
    """Wait for the first node to answer. Returns the address from which we reached it."""
    started, said = time.monotonic(), False
    while True:
        try:
            with socket.create_connection((host, port), timeout=_CONNECT_WITHIN_S) as connection:
                return str(connection.getsockname()[0])
        except OSError as error:
            cause = error.strerror or str(error)
            if isinstance(error, socket.gaierror) and error.errno == socket.EAI_NONAME:
                raise UserError(f"the first node's name, {host}, is unknown. {_REMEDY}") from None
        if (waited := time.monotonic() - started) >= patience:
            raise TransientError(
                f"cannot reach the first node at {host}:{port} ({cause}). {_REMEDY}"
            )
        if waited > _SAY_AFTER_S and not said:
            log.info(f"still waiting for the first node at {host}:{port} ({cause})")
            said = True
        time.sleep(0.1)


def _address_towards(peer: str) -> str:
    family = socket.AF_INET6 if ":" in peer else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((peer, 9))  # asks the routing table, and sends nothing
        return str(probe.getsockname()[0])


def interface_for(own: str, everyone: Sequence[str]) -> str:
    """Both are as `reach` returns them. The first node reaches itself over the loopback."""
    if is_loopback(own):
        peer = next((address for address in everyone if not is_loopback(address)), "127.0.0.1")
        own = _address_towards(peer)
    for name, addresses in psutil.net_if_addrs().items():
        if any(entry.address == own for entry in addresses):
            return name
    raise UserError(
        f"no interface has this node's address {own}; "
        "name one in NCCL_SOCKET_IFNAME (GLOO_SOCKET_IFNAME for CPU ranks)"
    )


def has_infiniband() -> bool:
    """An interface that NCCL would prefer to any other."""
    states = psutil.net_if_stats()
    return any(
        name.startswith("ib") and states[name].isup and entry.family == socket.AF_INET
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
    )


def _in_nccl_files(variable: str) -> str | None:
    """NCCL reads the user's file and then the site's, for what the environment does not set."""
    for file in (os.environ.get("NCCL_CONF_FILE") or "~/.nccl.conf", _SITES_NCCL_FILE):
        with suppress(OSError):
            text = Path(file).expanduser().read_text(errors="replace")
            if line := re.search(rf"^{variable}=.+", text, re.MULTILINE):
                return f"{line[0]} (from {file})"
    return None


def choose_interface(
    backend: str, own: str, everyone: Sequence[str], infiniband: bool = False
) -> str:
    """Choose the network interface, unless the user or the site has already chosen one.

    By default gloo announces whatever the host's name resolves to, which on Debian and Ubuntu is
    the loopback. NCCL takes InfiniBand, which is right if all ranks have `infiniband`, or else the
    first interface that it finds.
    """
    variable = f"{backend.upper()}_SOCKET_IFNAME"
    if named := os.environ.get(variable):
        known = psutil.net_if_addrs()
        if backend == "gloo" and not set(named.split(",")) <= set(known):
            raise UserError(f"{variable}={named}, but this node has only {', '.join(known)}")
    elif backend == "gloo":
        os.environ[variable] = interface_for(own, everyone)
    elif configured := _in_nccl_files(variable):
        return configured
    elif infiniband:
        return f"InfiniBand, since {variable} is not set"
    elif on_several_hosts():
        os.environ[variable] = "=" + interface_for(own, everyone)  # without "=", it is a prefix
    return f"{variable}={os.environ.get(variable, '')}"
