"""Check everything that only a GPU can show, and write the results as JSON.

Each part runs in processes of its own. A part that fails is recorded, and the others still run.
"""

import argparse
import json
import os
import platform
import re
import shlex
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import torch

from benchmarks.gpu_check.parts import PARTS, TIMED, Machine, Part
from cmm_dist import __version__
from cmm_dist.errors import UserError
from cmm_dist.model.hardware import describe_device
from cmm_dist.utils.outputs import OutputFile

RESULTS = OutputFile("make gpu-check", rb'\{\s*"gpu_check": 1,')
_PACKAGES = ("torch", "triton", "deepspeed", "accelerate")
_BYTES_PER_JOB = 6e9  # of GPU memory, for a part that is not timed
_BYTES_FOR_ALL = 70e9  # with this much, all timed trainers can be on the GPU together


class Results:
    """The results file. It is written again after each part, so a kill loses only the rest."""

    def __init__(self, path: Path, machine: Mapping[str, Any], names: Sequence[str]) -> None:
        self.path, self._machine, self._lock = path, machine, threading.Lock()
        self.parts: dict[str, dict[str, Any]] = {name: {"status": "not run"} for name in names}
        self._started = time.monotonic()

    def add(self, name: str, figures: dict[str, Any]) -> None:
        status = "failed" if figures.get("problems") else "ok"
        status = "skipped" if "skipped" in figures else status
        lines = figures.get("problems") or [figures.get("skipped") or figures.pop("summary")]
        with self._lock:
            seconds = round(time.monotonic() - self._started)
            self.parts[name] = {"status": status, "ended_after_seconds": seconds, **figures}
            print(f"{status:<8}{name:<23}{'; '.join(lines)}", flush=True)
            content = {"gpu_check": 1, **self._machine, "seconds": seconds, "parts": self.parts}
            # JSON has no NaN, which a broken kernel may give.
            content = json.loads(json.dumps(content), parse_constant=str)
            RESULTS.write(self.path, json.dumps(content, indent=1) + "\n")


def run_parts(parts: Mapping[str, Part], results: Results, jobs: int, prestart: bool) -> None:
    """First run the untimed parts, `jobs` at a time. Then time the others, each alone.

    With `prestart`, the timed parts start and compile during the first phase.
    """

    def advance(name: str) -> None:
        try:
            figures = next(parts[name])
        except Exception as error:
            figures = {"problems": [f"{type(error).__name__}: {error}"]}
        if figures is not None:
            parts[name].close()
            results.add(name, figures)

    pool = ThreadPoolExecutor(jobs)
    try:
        list(pool.map(advance, [name for name in parts if prestart or name not in TIMED]))
        for name in parts:
            while results.parts[name]["status"] == "not run":
                advance(name)
    finally:
        pool.shutdown(cancel_futures=True)
        for part in parts.values():
            part.close()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    add = parser.add_argument
    add("--device", choices=("cuda", "cpu"), default="cuda", help="cpu runs it all at toy size")
    add("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART", help="%(choices)s")
    add("--puzzles", type=Path, help="9x9 Sudoku to score sudoku-cmm on (default: generated ones)")
    add("--rival", default="", help="a command whose step to time too; see docs/speed.md")
    add("--jobs", type=int, help="parts at a time (default: what the cores and the GPU allow)")
    add("--timeout", type=float, default=600, help="seconds to wait for one process (default: 600)")
    add("--out", type=Path, help="default: results/gpu-NAME.json")
    return parser


def _default_path(device: torch.device) -> Path:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu"
    words = re.findall("[a-z0-9]+", re.sub("nvidia|tesla|geforce", "", name.lower()))
    Path("results").mkdir(exist_ok=True)
    return Path("results", f"gpu-{'-'.join(words)}.json")


def _describe(machine: Machine) -> dict[str, Any]:
    versions = {found.name: found.version for found in distributions() if found.name in _PACKAGES}
    return {
        "device": describe_device(machine.device),
        "toy_size": machine.toy,
        "ranks": machine.ranks,
        "versions": {"cmm-dist": __version__, "python": platform.python_version()}
        | versions
        | {"cuda": torch.version.cuda},
    }


def _check(args: argparse.Namespace) -> int:
    if args.device == "cuda" and not torch.cuda.is_available():
        raise UserError(
            f"torch {torch.__version__} finds no GPU here. Run this on a GPU node, or add "
            "--device cpu to try the check itself at toy size"
        )
    if args.puzzles and not args.puzzles.exists():
        raise UserError(f"--puzzles {args.puzzles} does not exist")
    if args.jobs is not None and args.jobs < 1:
        raise UserError("--jobs must be 1 or more")
    device, cores = torch.device(args.device), len(os.sched_getaffinity(0))
    path = RESULTS.check(args.out or _default_path(device), [args.puzzles])
    free = torch.cuda.mem_get_info()[0] if device.type == "cuda" else _BYTES_FOR_ALL
    jobs = args.jobs or max(1, min(cores * 3 // 4, int(free // _BYTES_PER_JOB)))
    with tempfile.TemporaryDirectory() as scratch:
        machine = Machine(
            device,
            Path(scratch),
            threads=max(1, cores // 4),
            timeout=args.timeout,
            puzzles=args.puzzles and args.puzzles.resolve(),
            rival=shlex.split(args.rival),
        )
        results = Results(path, _describe(machine), args.only)
        print(f"checking {describe_device(device)} with torch {torch.__version__}", flush=True)
        parts = {name: PARTS[name](machine) for name in args.only}
        run_parts(parts, results, jobs, prestart=jobs > 1 and free >= _BYTES_FOR_ALL)
    failed = [name for name, part in results.parts.items() if part["status"] == "failed"]
    print(f"{'failed: ' + ', '.join(failed) if failed else 'no part failed'}; see {path}")
    return 1 if failed else 0


def main(words: Sequence[str]) -> int:
    try:
        return _check(_parser().parse_args(words))
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
