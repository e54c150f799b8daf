"""Optimizer steps through the whole trainer."""

import os
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.turns import Row, Worker, ratio, take_turns
from cmm_dist.config.loader import load_config
from cmm_dist.config.slots import lay_out
from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.model.hardware import DTYPES, choose_precision
from cmm_dist.tools.plan.estimate import Estimator
from cmm_dist.tools.plan.gpus import measure_device

SLOTS = 16
_D128 = ["model.hidden_size=128"]
_ONE_SEGMENT = ["train.segments_per_batch=1", "train.segments_per_step=1"]


@dataclass(frozen=True)
class Bench:
    scratch: Path
    device: torch.device
    rounds: int
    rival: Sequence[str]  # a command; empty for none
    baseline: Path | None = None  # another checkout
    cpu_time: bool = False
    slots: int = SLOTS

    def settings(self, preset: str, *overrides: str, ranks: int = 1) -> list[str]:
        return [
            f"data.path={self.scratch / ('maze' if 'maze' in preset else 'sudoku')}",
            f"run.dir={tempfile.mkdtemp(dir=self.scratch)}",
            f"train.batch_size={self.slots * ranks}",
            "train.micro_batch_size=null",
            "engine.activation_checkpointing=false",
            "run.checkpoint_minutes=0",
            "engine.timeout_seconds=1e6",  # it waits for its turn
            *overrides,
        ]

    def ours(self, preset: str, *overrides: str, ranks: int = 1, **environment: Any) -> Worker:
        # With -P, PYTHONPATH alone says which checkout it is.
        command = [sys.executable, "-P", "-m", "benchmarks.worker", f"--config={preset}"]
        command += self.settings(preset, *overrides, ranks=ranks)
        environment = {"PYTHONPATH": str(Path(__file__).parents[1])} | environment
        return Worker(command, ranks, environment, self.cpu_time)

    def theirs(self, preset: str, width: int, **environment: str) -> Worker:
        command = [*self.rival, preset, str(width), str(self.slots)]
        return Worker(command, 1, environment, self.cpu_time)

    def empty_cache(self) -> dict[str, Any]:
        # inductor keeps precompiled headers in the temporary folder, apart from its cache.
        folder = tempfile.mkdtemp(dir=self.scratch)
        return {"TORCHINDUCTOR_CACHE_DIR": folder, "TMPDIR": folder}

    def step_flops(self, preset: str, *overrides: str) -> float:
        config = load_config(preset, self.settings(preset, *overrides))
        estimator = Estimator(config, read_manifest(Path(config.data.path)).task, "fp32")
        return self.slots * estimator.flops_per_slot(estimator.trace(lay_out(config, 1)))

    def matmul_peak(self) -> float:
        """FLOPs a second in the best of several large products, in the trainer's precision."""
        dtype = DTYPES[choose_precision("auto", self.device)]
        clock = time.process_time if self.cpu_time else time.perf_counter
        return measure_device(self.device, dtype, clock).fp16_flops

    def turns(self, workers: dict[str, Worker], steps: int) -> dict[str, list[float]]:
        rivals = {name: partial(worker.step_seconds, 1) for name, worker in workers.items()}
        return take_turns({**rivals, "peak": self.matmul_peak}, self.rounds, steps)


def _trm(bench: Bench, name: str, preset: str, width: int, turns: int) -> Iterator[Row]:
    size = f"model.hidden_size={width}"
    starts = {"ours": partial(bench.ours, preset, size)}
    if bench.baseline:
        starts["the baseline"] = partial(starts["ours"], PYTHONPATH=str(bench.baseline))
    if bench.rival:
        starts["the rival"] = partial(bench.theirs, preset, width)
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        started = {who: pool.submit(start) for who, start in starts.items()}
        workers = {who: stack.enter_context(each.result()) for who, each in started.items()}
        seconds = bench.turns(workers, turns)
    ours, peaks, flops = seconds.pop("ours"), seconds.pop("peak"), bench.step_flops(preset, size)
    yield Row(name, "sample-segments/s", [bench.slots / step for step in ours])
    for who, theirs in seconds.items():
        yield ratio(f"{name}, against {who}", theirs, ours)
    shares = [100 * flops / step / peak for step, peak in zip(ours, peaks, strict=True)]
    yield Row(f"{name}, of the matmul peak", "%", shares)
    yield Row("Matmul peak", "GFLOPS", [peak / 1e9 for peak in peaks])


def trm_128(bench: Bench) -> Iterator[Row]:
    return _trm(bench, "TRM step, D=128", "trm_sudoku", 128, turns=4)


def trm_512(bench: Bench) -> Iterator[Row]:
    return _trm(bench, "TRM step, D=512", "trm_sudoku", 512, turns=2)


def trm_maze(bench: Bench) -> Iterator[Row]:
    return _trm(bench, "TRM step, Maze, attention, D=128", "trm_maze", 128, turns=2)


def compiling(bench: Bench) -> Iterator[Row]:
    with (
        bench.ours("trm_sudoku", *_D128, **bench.empty_cache()) as ours,
        bench.ours("trm_sudoku", *_D128, "engine.compile=false") as eager,
    ):
        seconds = bench.turns({"ours": ours, "eager": eager}, 4)
    yield ratio("TRM step, D=128, against our eager model", seconds["eager"], seconds["ours"])
    yield Row("Waiting for data", "%", [100 * ours.data_wait / ours.seconds])
    launch = [ours.seconds_to_first_step]
    yield Row("Launch to the first step, empty compile cache", "s", launch)
    if bench.rival:
        with bench.theirs("trm_sudoku", 128, **bench.empty_cache()) as rival:
            theirs = [rival.seconds_to_first_step]
        yield ratio("Launch to the first step, of the rival's time", launch, theirs)


def cmm(bench: Bench) -> Iterator[Row]:
    with (
        bench.ours("trm_sudoku", *_D128) as trm,
        bench.ours("sudoku_512", *_D128, *_ONE_SEGMENT) as one,
        bench.ours("sudoku_512", *_D128, *_ONE_SEGMENT, "loss.terms.equil_x=0.004") as both,
    ):
        seconds = bench.turns({"trm": trm, "one": one, "both": both}, 6)
    name = "CMM step (noise, repulsion, {}) against our TRM step"
    yield ratio(name.format("equil_z"), seconds["trm"], seconds["one"])
    yield ratio(name.format("equil_z, equil_x"), seconds["trm"], seconds["both"])


def balance(bench: Bench) -> Iterator[Row]:
    with (
        bench.ours("sudoku_128", "loss.balance.every=1") as on,
        bench.ours("sudoku_128", "loss.balance.enabled=false") as off,
    ):
        seconds = bench.turns({"on": on, "off": off}, 1)
    yield ratio("AlgGradNorm at every step against off, N_grad 16", seconds["off"], seconds["on"])


def ranks(bench: Bench) -> Iterator[Row]:
    devices = torch.cuda.device_count() if bench.device.type == "cuda" else os.cpu_count()
    if (devices or 1) < 2:
        print("two ranks against one is left out: it needs two GPUs or cores", file=sys.stderr)
        return
    with (
        bench.ours("trm_sudoku", *_D128) as one,
        bench.ours("trm_sudoku", *_D128, ranks=2) as two,
        ThreadPoolExecutor() as pool,
    ):
        rivals = {"one": partial(one.step_seconds, 2), "two": partial(two.step_seconds, 2)}
        if bench.device.type == "cpu":  # cores share caches and memory, which bounds the ratio
            with bench.ours("trm_sudoku", *_D128) as other:
                pair = partial(pool.map, Worker.step_seconds, (one, other), (2, 2))
                seconds = take_turns({**rivals, "apart": lambda: max(pair())}, bench.rounds, 4)
            name = "Two runs that never communicate against one"
            yield ratio(name, seconds["one"], seconds["apart"], times=2)
        else:
            seconds = take_turns(rivals, bench.rounds, 4)
    yield ratio("Two ranks against one, TRM step, D=128", seconds["one"], seconds["two"], times=2)
