"""Training on two hosts over a slow link, and on a machine that others keep busy."""

import json
import os
import shlex
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from benchmarks.network import make_hosts, why_no_hosts
from benchmarks.puzzles import CMM, run
from benchmarks.training import Bench
from benchmarks.turns import Row, Worker, ratio, take_turns
from cmm_dist.model.hardware import choose_precision
from cmm_dist.model.threads import spin_count

_WORKER = [sys.executable, "-m", "benchmarks.worker", "--config=sudoku_512"]
_SMALL = ["model.hidden_size=128", "train.segments_per_batch=2", "train.segments_per_step=2"]
_TINY = ["model.hidden_size=32", "model.h_cycles=2", "model.l_cycles=2"]
_TINY += ["train.segments_per_batch=1", "train.segments_per_step=1"]
_EAGER = "engine.compile=false"


def hosts(bench: Bench) -> Iterator[Row]:
    if reason := why_no_hosts() or (bench.device.type == "cuda" and "would share one GPU"):
        print(f"two hosts are left out: they {reason}", file=sys.stderr)
        return
    # One repulsion group, so that every kind of traffic is there to be counted.
    small = [*_SMALL, _EAGER, "loss.repulsion_group=null"]
    settings = bench.settings("sudoku_512", *small, ranks=2)
    with ExitStack() as stack:
        pair = make_hosts(2, bench.scratch, stack)
        for host in pair:
            host.limit("1gbit", burst="256kb")
        alone = ["LOCAL_RANK=0", "LOCAL_WORLD_SIZE=1", f"MASTER_ADDR={pair[0].address}"]
        first, second = (
            shlex.join([*host.enter(Path.cwd()), "-u", "GLOO_SOCKET_IFNAME", *alone])
            for host in pair
        )
        move_in = ["sh", "-c", f'[ $RANK = 0 ] && exec {first} "$@"; exec {second} "$@"', "sh"]
        apart = stack.enter_context(Worker([*move_in, *_WORKER, *settings], ranks=2))
        together = stack.enter_context(bench.ours("sudoku_512", *small, ranks=2))
        sent: list[float] = []

        def counted_step() -> float:
            before = sum(host.bytes_sent() for host in pair)
            seconds = apart.step_seconds(1)
            sent.append((sum(host.bytes_sent() for host in pair) - before) / len(pair))
            return seconds

        rivals = {"apart": partial(counted_step), "together": partial(together.step_seconds, 1)}
        seconds = take_turns(rivals, bench.rounds)
    # The plan is for a GPU, whose fp16 is as wide as bf16.
    precision = choose_precision("auto", bench.device).replace("bf16", "fp16")
    plan = ["plan", "--config=sudoku_512", "--ranks=2", "--json", f"engine.precision={precision}"]
    planned = json.loads(run(*CMM, *plan, *settings))["bytes_sent_per_step"]["total"]
    name = "Two hosts over 1 Gbit/s, CMM step, D=128"
    yield Row(f"{name}: sent by a host, counted on its interface", "MB", [n / 1e6 for n in sent])
    yield ratio(f"{name}: of the bytes in `cmm plan`", sent, [planned] * len(sent))
    yield ratio(
        f"{name}: time, against one host's two ranks", seconds["apart"], seconds["together"]
    )


@contextmanager
def _two_busy_processes() -> Iterator[None]:
    with ExitStack() as stack:
        for _ in range(2):
            process = subprocess.Popen([sys.executable, "-c", "while True: pass"])
            stack.enter_context(process)
            stack.callback(process.kill)
        yield


def busy(bench: Bench) -> Iterator[Row]:
    """On two cores, however many the machine has."""
    cores = os.sched_getaffinity(0)
    if bench.device.type == "cuda" or len(cores) < 2:
        print("a busy machine is left out: it needs two cores and no GPU", file=sys.stderr)
        return

    def worker(threads: int, spins: int) -> Worker:
        small = [*_TINY, _EAGER, f"engine.threads={threads}"]
        command = [*_WORKER, *bench.settings("sudoku_512", *small)]
        # `cmm` sets this itself, but a worker has imported torch before it gets there.
        return Worker(command, environment={"GOMP_SPINCOUNT": str(spins)})

    def loaded(worker: Worker) -> float:
        with _two_busy_processes():
            return worker.step_seconds(3)

    with ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, cores)
        os.sched_setaffinity(0, sorted(cores)[:2])
        spins = {"idle": spin_count(), "default": 300_000}
        with _two_busy_processes():
            spins["busy"] = spin_count()
        two = {start: stack.enter_context(worker(2, count)) for start, count in spins.items()}
        alone = {"one": stack.enter_context(worker(1, spins["idle"]))} | two
        rivals = {name: partial(alone[name].step_seconds, 3) for name in ("one", "idle", "default")}
        rivals |= {f"{start}, loaded": partial(loaded, each) for start, each in two.items()}
        seconds = take_turns(rivals, bench.rounds, turns=2)
    name = "A step's time on two threads beside two busy processes, against one thread alone"
    yield ratio(name, seconds["busy, loaded"], seconds["one"])
    yield ratio("The same if they start after the run", seconds["idle, loaded"], seconds["one"])
    yield ratio("The same with OpenMP's default wait", seconds["default, loaded"], seconds["one"])
    name = "A step's time on two idle cores, against OpenMP's default wait"
    yield ratio(name, seconds["idle"], seconds["default"])
