"""Starting ranks on this machine, and telling whether a launcher has started us.

Every rank that the package starts is started by `Ranks`. Each is a new process, because Accelerate
and DeepSpeed keep global state that allows only one run per process. Unlike torchrun, this launcher
hands rank 0's result or the failed rank's error back to its caller. It imports no torch.
"""

import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Generic, TypeVar

import psutil

from cmm_dist import plugins
from cmm_dist.distributed.failure import FAILURE_FILE, OUR_LAUNCHER, Failure
from cmm_dist.errors import CmmError, TransientError, UserError

T = TypeVar("T")
# Windows has no SIGUSR1.
STOP_SIGNALS = tuple(s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGUSR1"))
NO_GPUS = ("", "-1", "NoDevFiles")  # as values of CUDA_VISIBLE_DEVICES
_POLL_S = 0.05


def require_engine(what: str = "training") -> None:
    """Refuse `what` on a system that cannot run ranks. Everything else works on any system."""
    with suppress(ImportError):
        if sys.platform == "linux" and all(map(find_spec, ("deepspeed", "accelerate"))):
            return
    raise UserError(
        f"{what} needs Linux with DeepSpeed and Accelerate, which are installed with cmm-dist "
        "only on Linux"
    )


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def gpus_installed() -> int:
    """The number of GPUs that the driver sees, whether or not torch can use them."""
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
    """Whether our parent is a launcher: Accelerate's, torchrun, or our own."""
    marks = (OUR_LAUNCHER, "TORCHELASTIC_RUN_ID", "ACCELERATE_MIXED_PRECISION")
    return any(mark in os.environ for mark in marks)


def will_restart() -> bool:
    """Whether the launcher was given --max_restarts."""
    return int(os.environ.get("TORCHELASTIC_MAX_RESTARTS", 0)) > 0


def is_rank() -> bool:
    return supervised() or "RANK" in os.environ


def ranks_to_start(asked: int | None) -> int:
    """The world size: our launcher's if we have one, else `asked`, else one rank per GPU."""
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


def _start_rank(
    folder: Path, environment: Mapping[str, str], output: Path | int | None
) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "cmm_dist.distributed.rank", str(folder)]
    if not isinstance(output, Path):
        return subprocess.Popen(command, env=environment, stderr=output)
    with output.open("ab") as file:
        return subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=file, stderr=file
        )


class Ranks(Generic[T]):
    """`size` new processes that each call `function`. Leaving the `with` block kills them.

    `output` is a file to which all their output is appended, or a descriptor for their stderr.
    """

    def __init__(
        self,
        function: Callable[[], T],
        size: int,
        environment: Mapping[str, str] | None = None,
        output: Path | int | None = None,
    ) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="cmm-"))
        self._processes: list[subprocess.Popen[bytes]] = []
        self._stopping = False
        common = {**os.environ, **(environment or {})}
        common |= {OUR_LAUNCHER: "1", "PYTHONPATH": os.pathsep.join(sys.path)}
        try:
            (self._folder / "function").write_bytes(pickle.dumps(function))
            port = free_port()
            for rank in range(size):
                own = rank_environment(rank, size, port)
                own[FAILURE_FILE] = str(self._folder / f"failure-{rank}")
                self._processes.append(_start_rank(self._folder, common | own, output))
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> "Ranks[T]":
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.kill()
            process.wait()
        shutil.rmtree(self._folder, ignore_errors=True)

    def running(self) -> bool:
        """False once all ranks have ended, or as soon as one has failed."""
        statuses = [process.poll() for process in self._processes]
        return None in statuses and not any(statuses)

    def stop(self) -> None:
        """Ask the ranks to end. A rank that trains saves a checkpoint first."""
        self._stopping = True
        for process in self._processes:
            process.terminate()

    def kill(self) -> None:
        """End the ranks at once, with every process that they have started."""
        self._stopping = True
        for process in self._processes:
            children = []
            with suppress(psutil.Error):
                if process.poll() is None:
                    children = psutil.Process(process.pid).children(recursive=True)
            process.kill()
            for child in children:
                with suppress(psutil.Error):
                    child.kill()

    def result(self) -> T | None:
        """Wait, and return rank 0's result or raise the error of the rank that failed.

        The result is None if the ranks were stopped before the function returned.
        """
        while self.running():
            time.sleep(_POLL_S)
        statuses = [process.poll() for process in self._processes]
        failed = {rank: status for rank, status in enumerate(statuses) if status}
        for rank, status in failed.items():
            if status < 0 and not self._stopping:
                raise CmmError(f"rank {rank} was killed by {signal.Signals(-status).name}")
        for rank, status in failed.items():
            if failure := Failure.left_in(self._folder / f"failure-{rank}"):
                raise failure.as_error()
            if status > 0:
                raise CmmError(f"rank {rank} ended with status {status}; its output has the cause")
        result = self._folder / "result"
        return pickle.loads(result.read_bytes()) if result.exists() else None


@contextmanager
def catching_stop_signals(react: Callable[[], None] = lambda: None) -> Iterator[list[int]]:
    """Collect the stop signals that arrive, in place of dying of them, and `react` to each."""
    received: list[int] = []

    def handle(number: int, _: object) -> None:
        received.append(number)
        react()

    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def _our_stderr() -> Iterator[int | None]:
    """A descriptor that leads to `sys.stderr`, which in a notebook is not a real file."""
    is_file = False
    with suppress(OSError, AttributeError, ValueError):
        is_file = sys.stderr.fileno() == 2
    if is_file:
        yield None
        return
    reading, writing = os.pipe()

    def copy() -> None:
        with os.fdopen(reading, errors="replace") as lines:
            for line in lines:
                print(line, end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=copy, daemon=True)
    thread.start()
    try:
        yield writing
    finally:
        os.close(writing)
        thread.join(2)  # a process that a rank started may hold the pipe for longer


def _with_plugins(adopt_plugins: Callable[[], None], function: Callable[[], T]) -> T:
    adopt_plugins()
    return function()


def launch(
    function: Callable[[], T],
    ranks: int,
    while_waiting: Callable[[], object] = lambda: None,
    on_signal: Callable[[int], object] = signal.raise_signal,
) -> T | None:
    """Call `function` on new ranks, and return rank 0's result or raise the failed rank's error.

    `while_waiting` is called in this process about twenty times a second, and once more when the
    ranks have ended. If it raises, the ranks save and stop, and its exception is then raised here.
    A stop signal also makes the ranks save and stop, and is then passed to `on_signal`. By default
    this process receives it again, so Ctrl-C ends in KeyboardInterrupt.
    """
    if not isinstance(ranks, int) or ranks < 1:
        raise UserError(f"ranks must be a whole number of 1 or more, not {ranks!r}")
    if supervised():
        raise UserError(
            "this function starts its own ranks; run your script with python, not with a launcher"
        )
    function = partial(_with_plugins, plugins.for_another_process(), function)
    with (
        _our_stderr() as stderr,
        Ranks(function, ranks, output=stderr) as job,
        catching_stop_signals(job.stop) as received,
    ):
        try:
            while job.running():
                while_waiting()
                time.sleep(_POLL_S)
        except BaseException:
            job.stop()
            job.result()
            raise
        result = job.result()
    if received:
        on_signal(received[0])
    while_waiting()
    return result
