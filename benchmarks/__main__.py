"""Print the benchmark's table, and write it as JSON."""

import argparse
import json
import os
import shlex
import subprocess
import tempfile
from dataclasses import asdict
from pathlib import Path

import torch

from benchmarks import counts, grid, machines, precision, puzzles, training
from cmm_dist.errors import UserError
from cmm_dist.model.hardware import choose_precision, describe_device, tune_cpu
from cmm_dist.utils.outputs import OutputFile

RESULTS = OutputFile("make bench", rb'\{\n  "hardware": [^\n]*\n  "rows": ')
CASES = {
    case.__name__: case
    for case in (
        training.trm_128,
        training.trm_512,
        training.trm_maze,
        training.compiling,
        training.cmm,
        training.balance,
        training.ranks,
        grid.grid,
        machines.hosts,
        machines.busy,
        counts.counts,
        precision.precision,
        puzzles.early_stop,
        puzzles.builder,
        puzzles.memory,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--rival", default="", help="a command to time too; see docs/speed.md")
    parser.add_argument(
        "--baseline", type=Path, help="another checkout, whose TRM step to time too"
    )
    parser.add_argument("--slots", type=int, default=training.SLOTS, help="of a rank in training")
    parser.add_argument(
        "--cpu-time", action="store_true", help="time steps so, for a CPU that others use too"
    )
    parser.add_argument("--out", type=Path, default=Path("runs/bench.json"))
    args = parser.parse_args()
    args.out.parent.mkdir(parents=True, exist_ok=True)
    try:
        RESULTS.check(args.out)
    except UserError as error:
        parser.error(str(error))

    os.environ["OMP_NUM_THREADS"] = "1"
    tune_cpu(threads=1)
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if args.cpu_time and device.type == "cuda":
        parser.error("--cpu-time says nothing of a GPU")
    if args.baseline and not (args.baseline / "benchmarks/worker.py").is_file():
        parser.error(f"--baseline {args.baseline} is not a checkout of this project")
    processor = torch.cpu.get_capabilities().get("cpu_name", "CPU")
    hardware = (
        f"{describe_device(device) if device.type == 'cuda' else processor}, one thread a rank, "
        f"{choose_precision('auto', device)}, torch {torch.__version__}"
    )
    print(f"{hardware}\n\n| Work | Median | Range |\n|---|---|---|", flush=True)
    rows, rivals = [], (shlex.split(args.rival), args.baseline and args.baseline.resolve())
    with tempfile.TemporaryDirectory() as folder:
        bench = training.Bench(
            Path(folder), device, args.rounds, *rivals, args.cpu_time, args.slots
        )
        for task, count in (("sudoku", 1000), ("maze", 32)):
            sizes = [f"--count={count}", "--test-count=1", "--augment=0", f"--out={folder}/{task}"]
            # An older checkout cannot read newer shards, so the baseline builds them for both.
            words = [*puzzles.CMM, "shards", "--generate", f"--task={task}", *sizes]
            subprocess.run(words, cwd=args.baseline, check=True, stdout=subprocess.DEVNULL)
        for name in args.only:
            for row in CASES[name](bench):
                print(row, flush=True)
                rows.append(asdict(row) | {"median": row.median})
    RESULTS.write(args.out, json.dumps({"hardware": hardware, "rows": rows}, indent=2) + "\n")


main()
