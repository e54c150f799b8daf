"""Run `cmm` as real ranks. They fork from a server that has imported torch and DeepSpeed once."""

import multiprocessing
import os
import sys
import tempfile
import time
from multiprocessing.connection import Connection, wait
from pathlib import Path
from types import SimpleNamespace

from cmm_dist import cli
from cmm_dist.distributed import rank as rank_program
from cmm_dist.distributed.launcher import free_port, rank_environment

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preload"])


def _rank(arguments, environment, log, prepare):
    os.environ.update(environment)
    descriptor = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(descriptor, 1)
    os.dup2(descriptor, 2)
    if prepare:
        prepare(int(environment["RANK"]))
    sys.exit(cli.main(arguments))


class Job:
    """`prepare(rank)` runs first in each process, to plant a fault or a probe. It is pickled, so
    it is a module's function or a partial of one."""

    def __init__(self, arguments, ranks, prepare=None, environment=None):
        self._log = tempfile.NamedTemporaryFile()  # noqa: SIM115
        port, arguments = free_port(), [str(word) for word in arguments]
        self.processes = [
            _CONTEXT.Process(
                target=_rank,
                args=(
                    arguments,
                    rank_environment(rank, ranks, port) | (environment or {}),
                    self._log.name,
                    prepare,
                ),
            )
            for rank in range(ranks)
        ]
        for process in self.processes:
            process.start()

    @property
    def output(self):
        return Path(self._log.name).read_text()

    @property
    def alive(self):
        return any(process.is_alive() for process in self.processes)

    def kill(self):
        for process in self.processes:
            process.kill()
        for process in self.processes:
            process.join()

    def finish(self, timeout=600):
        """As a launcher does: wait for all, or for the first failure and then end the rest."""
        deadline = time.monotonic() + timeout
        try:
            while True:
                statuses = [process.exitcode for process in self.processes]
                if any(statuses) or None not in statuses:
                    break
                assert time.monotonic() < deadline, self.output
                wait([p.sentinel for p in self.processes if p.exitcode is None], 1)
        finally:
            self.kill()
        return SimpleNamespace(status=next(filter(None, statuses), 0), output=self.output)


def _launched_rank(folder, environment, output):
    os.environ.clear()
    os.environ.update(environment, CUDA_VISIBLE_DEVICES="")
    if isinstance(output, Path):
        os.dup2(os.open(output, os.O_WRONLY | os.O_APPEND | os.O_CREAT), 1)
        os.dup2(1, 2)
    else:
        os.dup2(output.fileno(), 2)
    sys.exit(rank_program.main(folder))


class ForkedRank:
    """Takes the place of `launcher._start_rank`, and forks the rank from the server."""

    def __init__(self, folder, environment, output):
        if not isinstance(output, Path):
            output = Connection(os.dup(output or 2))  # which can be sent to another process
        process = _CONTEXT.Process(target=_launched_rank, args=(folder, environment, output))
        process.start()
        self.pid, self.poll, self.wait = process.pid, lambda: process.exitcode, process.join
        self.terminate, self.kill = process.terminate, process.kill


def wait_until(condition, timeout=300):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
