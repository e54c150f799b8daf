"""Time each feature through the command, Python and ONNX, on a small and a large input.

A command is timed whole, with its imports. In Python and ONNX, only the call is timed. All times
are CPU seconds on one thread. The inputs are generated, and some cases read earlier cases' files.
"""

import argparse
import json
import os
import re
import shlex
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

from benchmarks.puzzles import CMM
from benchmarks.turns import on_one_thread

ROOT = Path(__file__).parent.parent
_EXAMPLES = shlex.quote(str(ROOT / "examples"))
_ONE_STEP = "train --config demo data.path=sudoku4 train.max_steps=1 eval.limit=0"
# These make the inputs, so they run even if --only leaves them out.
BUILDING = {
    "shards, 500 4x4 boards": "shards --generate --size 4 --count 500 --out sudoku4",
    "shards, 1,000 9x9 boards": "shards --generate --count 1000 --test-count 1000 --out sudoku",
    "shards, 40 mazes": "shards --generate --task maze --count 8 --test-count 32 --out mazes",
    "shards, two 25x25 boards": "shards --generate --task groups --option kinds=sudoku:25 "
    "--clues 330 --count 1 --validation 0 --test-count 1 --augment 0 --out large",
    "shards, pairs": "shards --task pairs --train pairs/sorting/train.jsonl --out sorting",
    "train, one step": f"{_ONE_STEP} engine.compile=false run.dir=run",
}
COMMANDS = {
    "train, one step, compiled from cold": f"{_ONE_STEP} engine.compile=true run.dir=cold",
    "train, one step, compiled from the cache": f"{_ONE_STEP} engine.compile=true run.dir=warm",
    "train, all of demo on two ranks": "train --config demo --ranks 2 data.path=sudoku4",
    "train, 300 steps of sequence": "train --config sequence data.path=sorting train.max_steps=300",
    "inspect": "inspect sudoku",
    "solve, one Sudoku": "solve one.txt",
    "solve, 1,000 Sudoku": "solve sudoku.txt",
    "solve, one 16x16 Sudoku": f"solve {_EXAMPLES}/sudoku16.txt",
    "solve, one maze": f"solve {_EXAMPLES}/maze.txt",
    "eval, 16 Sudoku": "eval sudoku-cmm sudoku --limit 16",
    "eval, 1,000 Sudoku": "eval sudoku-cmm sudoku",
    "eval, 32 mazes": "eval maze-neighbours mazes",
    "eval, 16 segments of one 25x25 Sudoku": "eval groups large --segments 16",
    "scaling, 64 Sudoku": "scaling sudoku-cmm sudoku --limit 64 --segments 1,4 --restarts 1,4",
    "report, a one-step run": "report run",
    "report, sudoku-cmm": "report sudoku-cmm",
    "table": "table run",
    "plan, demo": "plan --config demo data.path=sudoku4",
    "plan, sudoku_512": "plan --config sudoku_512 --task sudoku --ranks 8",
    "check": "check",
    "export, a one-step run": "export run --onnx run.onnx",
    "export, sudoku-cmm": "export sudoku-cmm --onnx sudoku-cmm.onnx --segments 2",
    "export, sudoku-lean": "export sudoku-lean --onnx sudoku-lean.onnx --segments 2",
}
_SCRIPT = """
import time, cmm_dist, numpy as np, onnxruntime, torch
model, lines = cmm_dist.load("{model}"), open("sudoku.txt").read().split()
tokens = np.array([[".123456789".index(c) + 1 for c in line] for line in lines])
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
{setup}
started = time.process_time()
{call}
print(time.process_time() - started)
"""


def calls() -> Iterator[tuple[str, str]]:
    """The name and the script of each case in Python and ONNX."""
    for model in ("sudoku-cmm", "sudoku-lean"):
        session = f"onnx = onnxruntime.InferenceSession('{model}.onnx', options)"
        for count in (1, 256):
            cases = {
                "Python solve": ("", f"model.solve(lines[:{count}])"),
                "Python logits, 2 segments": ("", f"model.logits(tokens[:{count}], 2)"),
                "ONNX, 2 segments": (session, f"onnx.run(None, {{'tokens': tokens[:{count}]}})"),
            }
            for name, (setup, call) in cases.items():
                script = _SCRIPT.format(model=model, setup=setup, call=call)
                yield f"{name}, {model}, batch of {count}", script


def timings(only: str) -> Iterator[tuple[str, float]]:
    def cmm(words: str) -> tuple[str, float]:
        return on_one_thread([*CMM, *shlex.split(words)])

    on_one_thread([sys.executable, ROOT / "scripts" / "recipe_pairs.py", "pairs"])
    for name, words in BUILDING.items():
        yield f"cmm {name}", cmm(words)[1]
    puzzles = cmm("inspect sudoku --puzzles --split test")[0]
    Path("sudoku.txt").write_text(puzzles)
    Path("one.txt").write_text(puzzles.split()[0])
    for name, words in COMMANDS.items():
        if re.search(only, name):
            yield f"cmm {name}", cmm(words)[1]
    for name, script in calls():
        if re.search(only, name):
            yield name, float(on_one_thread([sys.executable, "-c", script])[0])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.interfaces", description=__doc__)
    parser.add_argument(
        "--only", default="", help="a regular expression for names, as 'export|ONNX'"
    )
    parser.add_argument("--checkout", type=Path, default=ROOT, help="the code to time")
    parser.add_argument("--out", type=Path, default=Path("runs/bench-interfaces.json"))
    args = parser.parse_args()
    out, checkout, found = args.out.absolute(), args.checkout.absolute(), {}
    out.parent.mkdir(parents=True, exist_ok=True)
    print("| Case | CPU seconds |\n|---|---|")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        os.environ |= {"TORCHINDUCTOR_CACHE_DIR": f"{folder}/cache", "TMPDIR": folder}
        os.environ["PYTHONPATH"] = str(checkout)
        for name, seconds in timings(args.only):
            found[name] = float(f"{seconds:.2g}")
            print(f"| {name} | {found[name]:g} |", flush=True)
    out.write_text(json.dumps(found, indent=1) + "\n")


if __name__ == "__main__":
    main()
