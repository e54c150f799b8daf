"""The parts of the GPU check.

A part is a generator that yields its figures: a dict with a `summary`, and with `problems` if it
has failed. A timed part first yields None, once it is warm, and is resumed when nothing else runs.
"""

import json
import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.turns import Worker
from benchmarks.worker import MEMORY_CAP
from cmm_dist.config.loader import load_config, replace_settings
from cmm_dist.config.schema import Config
from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.errors import UserError
from cmm_dist.model.hardware import DTYPES, choose_precision
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tools.plan.estimate import Estimator, predict_step
from cmm_dist.tools.plan.gpus import gpu_to_plan_for, measure_device

Part = Generator[dict[str, Any] | None, None, None]

ROOT = Path(__file__).resolve().parents[2]
_SMALL = [
    "model.hidden_size=32",
    "model.inner_multiple=32",
    "model.h_cycles=2",
    "model.l_cycles=1",
    "train.batch_size=8",
    "train.micro_batch_size=null",
]
_TOY = [*_SMALL, "train.segments_per_batch=2", "train.segments_per_step=2"]
_CAP_BYTES = 15e9  # for tensors: 16 GB, less 1 GB for CUDA itself
_SAVED_STEP, _KILLED_STEP = 4, 7
_RESUME_TOLERANCE = 1e-3  # of a loss; some CUDA kernels add in no fixed order
_TRACING = threading.Lock()  # a dry run changes torch's global state, so one runs at a time


@dataclass
class Machine:
    """Starts the processes of the parts, and makes their puzzles."""

    device: torch.device
    scratch: Path
    threads: int
    timeout: float
    puzzles: Path | None = None
    rival: Sequence[str] = ()
    segment_seconds: dict[str, float] = field(default_factory=dict)  # ours, by preset, once timed
    _building: threading.Lock = field(default_factory=threading.Lock)

    @property
    def toy(self) -> bool:
        return self.device.type == "cpu"

    @property
    def ranks(self) -> int:
        return 1 if self.toy else min(2, torch.cuda.device_count())

    @property
    def environment(self) -> dict[str, str]:
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        hidden = {"CUDA_VISIBLE_DEVICES": ""} if self.toy else {}
        return {"PYTHONPATH": path, "OMP_NUM_THREADS": str(self.threads), **hidden}

    def python(self, module: str, *words: object) -> str:
        """Run a module and return its output. If it fails, the error ends with that output."""
        done = subprocess.run(
            [sys.executable, "-m", module, *map(str, words)],
            cwd=ROOT,
            env=os.environ | self.environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=self.timeout,
        )
        if done.returncode:
            ends = f"{done.stdout[-6000:]}\n{done.stderr[-3000:]}".strip()
            raise RuntimeError(f"{module} ended with status {done.returncode}:\n{ends}")
        return done.stdout

    def worker(self, command: Sequence[str], ranks: int = 1, **environment: str) -> Worker:
        return Worker(command, ranks, self.environment | environment, timeout=self.timeout)

    def trainer(self, preset: str, words: Sequence[str], ranks: int = 1, **env: str) -> Worker:
        command = [sys.executable, "-m", "benchmarks.worker", f"--config={preset}", *words]
        return self.worker(command, ranks, **env)

    def shards(self, task: str) -> Path:
        """Generated puzzles. A step takes the same time on any puzzles of the same size."""
        folder = self.scratch / task
        count, tests = (16, 16) if self.toy else (256, 512) if task == "sudoku" else (32, 1)
        sizes = [f"--count={count}", f"--test-count={tests}", "--validation=0", "--augment=0"]
        sizes += ["--size=7"] if self.toy and task == "maze" else []
        with self._building:
            if not folder.exists():
                self.python(
                    "cmm_dist", "shards", "--generate", f"--task={task}", *sizes, f"--out={folder}"
                )
        return folder

    def run_settings(self, name: str, task: str = "sudoku") -> list[str]:
        return [
            f"data.path={self.shards(task)}",
            f"run.dir={self.scratch / 'runs' / name}",
            "run.checkpoint_minutes=0",
            "eval.limit=0",
            "engine.timeout_seconds=1e6",  # a held trainer is not a hung one
        ]


def gpu_tests(machine: Machine) -> Part:
    """`cmm check` has a part of its own, so its test is left out."""
    words = ["tests/gpu", "-q", "--tb=short", "-p", "no:cacheprovider", "-k", "not cluster_check"]
    output = machine.python("pytest", *words, f"--basetemp={machine.scratch / 'pytest'}")
    yield {"summary": (last := output.splitlines()[-1]), "pytest": last}


def cluster_check(machine: Machine) -> Part:
    words = [f"--dir={machine.scratch}", f"--ranks={machine.ranks}", "engine.compile=true"]
    lines = machine.python("cmm_dist", "check", *words).splitlines()
    yield {"summary": f"{len(lines)} checks", "lines": lines}


def precision(name: str, machine: Machine) -> Part:
    try:
        choose_precision(name, machine.device)
    except UserError:
        yield {"skipped": f"this GPU has no {name}"}
        return
    data, out = machine.puzzles or machine.shards("sudoku"), machine.scratch / f"{name}.json"
    machine.python("benchmarks.gpu_check.numerics", machine.device.type, name, data, out)
    yield json.loads(out.read_bytes()) | {"data": data.name if machine.puzzles else "generated"}


def _metrics(run: RunFolder) -> dict[int, dict[str, Any]]:
    """The logged rows by step. A line that is still being written is left out."""
    lines = (run.path / "metrics.jsonl").read_text().split("\n")[:-1]
    return {row["step"]: row for row in map(json.loads, lines)}


def kill_and_resume(stage: int, machine: Machine) -> Part:
    """A run is killed three steps after its checkpoint. Resumed, it must repeat those steps."""
    preset, name = "sudoku_512_recipe", f"zero{stage}"
    words = [*machine.run_settings(name), *_SMALL, f"engine.zero_stage={stage}"]
    words += [f"run.checkpoint_every={_SAVED_STEP}", f"train.max_steps={_KILLED_STEP + 1}"]
    words += ["run.log_every=1", "engine.compile=false", "engine.loss_scale.initial=16"]
    run = RunFolder(machine.scratch / "runs" / name)
    with machine.trainer(preset, words, machine.ranks) as worker:  # leaving it sends SIGKILL
        worker.step_seconds(_KILLED_STEP - Worker.WARM_UP_STEPS)
        deadline = time.monotonic() + 60  # a thread writes the files
        while not (run.checkpoints() and _KILLED_STEP in _metrics(run)):
            if time.monotonic() > deadline:
                raise RuntimeError(f"the run has no checkpoint, or did not log step {_KILLED_STEP}")
            time.sleep(0.1)
    before = _metrics(run)
    machine.python("cmm_dist", "train", f"--config={preset}", f"--ranks={machine.ranks}", *words)
    after, steps = _metrics(run), range(_SAVED_STEP + 1, _KILLED_STEP + 1)
    if before[_SAVED_STEP] != after[_SAVED_STEP]:  # a row holds its time, which never repeats
        raise RuntimeError("the second run began anew, and did not resume from the checkpoint")
    pairs = [(before[step]["loss/total"], after[step]["loss/total"]) for step in steps]
    same = all(math.isclose(*pair, rel_tol=_RESUME_TOLERANCE) for pair in pairs)
    exact = all(first == second for first, second in pairs)
    yield {
        "summary": f"the resumed run repeats its losses{' bit for bit' if exact else ''}",
        "problems": [] if same else [f"the losses before the kill and after it differ: {pairs}"],
        "losses_before_and_after": pairs,
        "bit_for_bit": exact,
    }


def _mean_step_seconds(worker: Worker, machine: Machine) -> float:
    """Over about ten seconds on a GPU, and at least three steps."""
    steps = 3 if machine.toy else min(200, max(3, round(10 / worker.step_seconds(1))))
    return worker.step_seconds(steps)


def _needs_checkpointing(config: Config, machine: Machine) -> bool:
    if machine.toy:
        return False
    precision = choose_precision(config.engine.precision, machine.device)
    without = replace_settings(config, {"engine.activation_checkpointing": False})
    task, total = read_manifest(Path(config.data.path)).task, torch.cuda.mem_get_info()[1]
    with _TRACING:
        return Estimator(without, task, precision).memory(1).with_overhead > total


def _measure(worker: Worker, config: Config, machine: Machine) -> dict[str, Any]:
    seconds, facts = _mean_step_seconds(worker, machine), worker.last_reply
    precision, task = facts["precision"], read_manifest(Path(config.data.path)).task
    name, gpu = gpu_to_plan_for(machine.device, DTYPES[precision])
    plan = predict_step(config, task, precision, facts["compiled"], 1, gpu)
    peak = measure_device(machine.device, DTYPES[precision]).fp16_flops
    share = plan.flops / seconds / peak
    return {
        "summary": f"{seconds:.3g} s a step (plan: {plan.seconds:.3g}), {share:.0%} of the matmul "
        f"peak, {facts['peak_bytes'] / 1e9:.3g} GB (plan: {plan.peak_bytes / 1e9:.3g})",
        "problems": [] if facts["compiled"] or machine.toy else ["the trainer did not compile"],
        "precision": precision,
        "compiled": facts["compiled"],
        "activation_checkpointing": config.engine.activation_checkpointing,
        "slots": config.train.batch_size,
        "segments_per_step": config.train.segments_per_step,
        "seconds_to_first_step": worker.seconds_to_first_step,
        "step_seconds": seconds,
        "peak_bytes": facts["peak_bytes"],
        "matmul_peak_flops": peak,
        "share_of_matmul_peak": share,
        "plan": {"gpu": name, "step_seconds": plan.seconds, "peak_bytes": plan.peak_bytes},
    }


def speed(preset: str, machine: Machine, capped: bool = False) -> Part:
    """Step time and peak memory on one GPU, beside the figures of `cmm plan`.

    Activation checkpointing is off where the plan says that it can go. With `capped`, the preset
    runs as it is, and may allocate only what a 16 GB GPU could.
    """
    task = load_config(preset).data.task or "sudoku"
    words = machine.run_settings(f"{preset}-{capped}", task) + (_TOY if machine.toy else [])
    if not capped:
        needed = _needs_checkpointing(load_config(preset, words), machine)
        words.append(f"engine.activation_checkpointing={needed}")
    config, cap = load_config(preset, words), {MEMORY_CAP: str(_CAP_BYTES)} if capped else {}
    with machine.trainer(preset, words, 1, **cap) as worker:
        yield None
        figures = _measure(worker, config, machine)
    if not capped:
        machine.segment_seconds[preset] = figures["step_seconds"] / config.train.segments_per_step
    yield figures


def rival(preset: str, machine: Machine) -> Part:
    """The rival's step is one segment, at the preset's width and with as many slots."""
    if not machine.rival:
        yield {"skipped": "no --rival was given"}
        return
    config = load_config(preset, _TOY if machine.toy else [])
    sizes = [str(config.model.hidden_size), str(config.train.batch_size)]
    with machine.worker([*machine.rival, preset, *sizes]) as worker:
        yield None
        seconds = _mean_step_seconds(worker, machine)
    figures: dict[str, Any] = {"summary": f"{seconds:.3g} s a segment", "segment_seconds": seconds}
    if ours := machine.segment_seconds.get(preset):
        figures |= {"our_segment_seconds": ours, "our_speedup": seconds / ours}
        figures["summary"] += f"; ours takes {ours:.3g} s, which is {seconds / ours:.2f}x as fast"
    yield figures


_PRESETS = ("sudoku_512", "sudoku_128_tied", "maze_128")
TIMED: dict[str, Callable[[Machine], Part]] = {
    **{preset: partial(speed, preset) for preset in _PRESETS},
    "16gb": partial(speed, "sudoku_512", capped=True),
    **{f"rival-{preset}": partial(rival, preset) for preset in _PRESETS},
}
# Those that compile for longest start first.
PARTS: dict[str, Callable[[Machine], Part]] = {
    **TIMED,
    "check": cluster_check,
    "tests": gpu_tests,
    **{name: partial(precision, name) for name in ("fp16", "bf16")},
    **{f"zero{stage}": partial(kill_and_resume, stage) for stage in range(4)},
}
