"""Train each side for some minutes of one core, and plot its test accuracy against CPU time.

Each side first tries three learning rates in short runs, which are scored on validation puzzles.
Finished runs are kept under --out and are not repeated.
"""

import argparse
import json
import shlex
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import cmm_dist
from benchmarks.accuracy.plot import draw
from benchmarks.turns import on_one_thread
from cmm_dist.model.hardware import tune_cpu

SEARCH_MINUTES, SEARCH_PUZZLES, TEST_PUZZLES = 2, 256, 1000
_START_UP_MINUTES = 0.75  # for imports and compilation
Point = dict[str, Any]


class Side(NamedTuple):
    label: str
    rates: tuple[float, float, float]
    config: str | None = None  # None means that --rival trains it
    # This turns minutes into steps, so that a run can be repeated. The plot shows measured time.
    steps_per_minute: int = 0


SIDES = {
    "cmm": Side("sudoku_laptop", (0.004, 0.012, 0.036), "sudoku_laptop", 1000),
    "cells": Side("sudoku_cells", (0.004, 0.012, 0.036), "sudoku_cells", 1300),
    "trm": Side("TRM, official code", (0.0003, 0.001, 0.003)),
    "priml": Side(
        "priml's recipe, in our trainer",
        (0.009, 0.027, 0.081),
        str(Path(__file__).with_name("priml.yaml")),
        500,
    ),
}
PEERS = ("trm", "priml")


def on_one_cold_core(command: list[Any]) -> tuple[str, float]:
    """Run a command with one thread and no compiled code. Returns its output and CPU minutes."""
    with tempfile.TemporaryDirectory() as cache:
        output, seconds = on_one_thread(command, TORCHINDUCTOR_CACHE_DIR=cache, TMPDIR=cache)
    return output, seconds / 60


def measure(name: str, rate: float, minutes: float, split: str, args: argparse.Namespace) -> Point:
    """Train one run from scratch, and score it with the side's own number of segments."""
    side, run = SIDES[name], args.out / f"{name}-{split}-{minutes:g}min-lr{rate:g}"
    if (file := run.with_name(f"{run.name}.json")).exists():
        return dict(json.loads(file.read_text()))
    puzzles = TEST_PUZZLES if split == "test" else SEARCH_PUZZLES
    if side.config:
        steps = round((minutes - _START_UP_MINUTES) * side.steps_per_minute)
        train = [sys.executable, "-m", "cmm_dist", "train", f"--config={side.config}"]
        settings = [f"data.path={args.shards}", f"optim.lr={rate}", f"train.max_steps={steps}"]
        quiet = ["eval.limit=0", "run.compare_with=null", f"run.dir={run}"]
        if run.exists():
            sys.exit(f"{run} was interrupted, so its time is unknown; delete it")
        spent = on_one_cold_core([*train, *settings, *quiet])[1]
        cmm_dist.load_config(side.config)  # which loads its plugins
        scores = cmm_dist.evaluate(run, args.shards, split=split, limit=puzzles)
        found = scores | {"minutes": spent, "steps": steps}
    else:
        command = [*shlex.split(args.rival), "fit", args.shards, rate, minutes, split, puzzles]
        found = json.loads(on_one_cold_core(command)[0].splitlines()[-1])
    kept = ("parameters", "steps", "minutes", "exact", "blank_cell")
    point = {"rate": rate, "puzzles": puzzles} | {key: found[key] for key in kept}
    file.write_text(json.dumps(point))
    print(f"{side.label}, {split}: {point}", flush=True)
    return point


def compare(name: str, args: argparse.Namespace) -> dict[str, Any]:
    """Use the rate whose short run solves the most puzzles. The right cells break a tie."""
    side = SIDES[name]
    search = [measure(name, rate, SEARCH_MINUTES, "validation", args) for rate in side.rates]
    rate = max(search, key=lambda point: (point["exact"], point["blank_cell"]))["rate"]
    lengths = args.peer_minutes if name in PEERS else args.minutes
    # A longer run wants a lower rate, and every side gets the same rule.
    rates = [float(f"{rate * (SEARCH_MINUTES / minutes) ** (1 / 3):.2g}") for minutes in lengths]
    points = [measure(name, *run, "test", args) for run in zip(rates, lengths, strict=True)]
    return {"label": side.label, "search": search, "points": points}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    add = parser.add_argument
    add("shards", type=Path, help="9x9 Sudoku, with a validation and a test split")
    add("--rival", help="a command that trains TRM; see docs/speed.md")
    add("--only", nargs="+", choices=SIDES, default=list(SIDES))
    add("--minutes", nargs="*", type=float, default=[2.5, 5, 10, 40], help="of our runs")
    add("--peer-minutes", nargs="*", type=float, default=[40], help="of the peers' runs")
    add("--out", type=Path, default=Path("runs/bench-accuracy"))
    args = parser.parse_args()
    if "trm" in args.only and not args.rival:
        parser.error("TRM runs in its own code, so give --rival, or leave it out with --only")
    args.out.mkdir(parents=True, exist_ok=True)
    tune_cpu(threads=1)
    sides = [compare(name, args) for name in args.only]
    (args.out / "time-to-accuracy.json").write_text(json.dumps(sides, indent=1) + "\n")
    draw(sides).savefig(args.out / "time-to-accuracy.png", dpi=110)


if __name__ == "__main__":
    main()
