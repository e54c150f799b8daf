"""Starting ranks on this machine, and telling whether a launcher has started us. No torch."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.util import find_spec
from itertools import pairwise

import psutil

from cmm_dist.errors import CmmError, TransientError, UserError

# Windows has no SIGUSR1.
STOP_SIGNALS = tuple(s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGUSR1"))
NO_GPUS = ("", "-1", "NoDevFiles")  # as values of CUDA_VISIBLE_DEVICES
_OURS = "CMM_LAUNCHER"


def require_engine(what: str = "training") -> None:
    """All that needs no ranks works without it, and on any system."""
    with suppress(ImportError):
        if sys.platform == "linux" and all(map(find_spec, ("deepspeed", "accelerate"))):
            return
    raise UserError(
        f"{what} needs Linux with DeepSpeed and Accelerate, which `pip install` adds there"
    )


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def gpus_installed() -> int:
    """What the driver sees, whether or not torch can use it."""
    if not shutil.which("nvidia-smi"):
        return 0
    listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, check=False)
    if "version mismatch" in listed.stdout + listed.stderr:
        raise TransientError(
            "the NVIDIA driver was updated, and its GPUs are lost until the machine is restarted. "
            "To use the CPU, set CUDA_VISIBLE_DEVICES=-1"
        )
    return sum(line.startswith("GPU ") for line in listed.stdout.splitlines())


def supervised() -> bool:
    """Whether our parent is a launcher: Accelerate's, torchrun, or `spawn`."""
    marks = (_OURS, "TORCHELASTIC_RUN_ID", "ACCELERATE_MIXED_PRECISION")
    return any(mark in os.environ for mark in marks)


def will_restart() -> bool:
    """Whether the launcher was given --max_restarts."""
    return int(os.environ.get("TORCHELASTIC_MAX_RESTARTS", 0)) > 0


def is_rank() -> bool:
    return supervised() or "RANK" in os.environ


def ranks_to_start(asked: int | None) -> int:
    """The size of the world: the launcher's if there is one, else `asked`, else one a GPU."""
    if asked is not None and asked < 1:
        raise UserError(f"--ranks must be 1 or more, not {asked}")
    if is_rank():
        size = int(os.environ.get("WORLD_SIZE", 1))
        asked = asked or (None if "WORLD_SIZE" in os.environ else _asked_of_accelerate())
        if asked not in (None, size):
            raise UserError(
                f"{asked} ranks were asked for, but the launcher started {size}. "
                "Give `accelerate launch` --use_deepspeed, without --cpu, or use `cmm train`"
            )
        return size
    if asked is None and shutil.which("nvidia-smi"):
        import torch

        return max(1, torch.cuda.device_count())
    return asked or 1


def _asked_of_accelerate() -> int | None:
    """Without --use_deepspeed and GPUs, Accelerate 1.16 drops --num_processes in silence."""
    words = " ".join(psutil.Process(os.getppid()).cmdline()).replace("=", " ").split()
    for flag, value in pairwise(words):
        if flag in ("--num_processes", "--num-processes") and value.isdigit():
            return int(value)
    return None


def rank_environment(rank: int, size: int, port: int) -> dict[str, str]:
    return {
        "RANK": str(rank),
        "LOCAL_RANK": str(rank),
        "WORLD_SIZE": str(size),
        "LOCAL_WORLD_SIZE": str(size),
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
    }


def spawn(
    arguments: Sequence[str],
    size: int,
    environment: Mapping[str, str] | None = None,
    stderr: int | None = None,
) -> int:
    """Run `python *arguments` as `size` ranks. When one fails, the others are ended.

    Unlike torchrun, this keeps the failed rank's exit status and adds no traceback of its own.
    """
    port = free_port()
    ranks: list[subprocess.Popen[bytes]] = []
    received: list[int] = []

    def pass_on(number: int, _: object) -> None:
        received.append(number)
        for rank in ranks:
            rank.terminate()  # a rank takes this as "save and stop"

    stops = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, pass_on) for number in stops}
    try:
        for rank in range(size):
            env = {**os.environ, **(environment or {}), **rank_environment(rank, size, port)}
            command = [sys.executable, *arguments]
            ranks.append(subprocess.Popen(command, env=env | {_OURS: "1"}, stderr=stderr))
        while not any(statuses := [rank.poll() for rank in ranks]) and None in statuses:
            time.sleep(0.05)
    finally:
        for process in ranks:
            process.kill()
            process.wait()
        for number, handler in previous.items():
            signal.signal(number, handler)
    for rank, status in enumerate(statuses):
        if status and status < 0 and not received:
            raise CmmError(f"rank {rank} was killed by {signal.Signals(-status).name}")
    failure = next((status for status in statuses if status and status > 0), 0)
    return failure or (128 + received[0] if received else 0)
