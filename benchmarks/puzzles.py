"""Building, loading and evaluating puzzles: speed, and memory at ten times the puzzles."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from benchmarks.training import Bench
from benchmarks.turns import Row, ratio, take_turns
from cmm_dist.config.schema import ModelConfig
from cmm_dist.data.shards.tars import read_split
from cmm_dist.evaluation.evaluate import evaluate
from cmm_dist.evaluation.model import Model
from cmm_dist.evaluation.options import EvalOptions
from cmm_dist.model.network import Network
from cmm_dist.storage.model_folder import export_model
from cmm_dist.tasks import get_task

CMM = [sys.executable, "-m", "cmm_dist"]
_READ_ALL = """
import sys
from pathlib import Path
from cmm_dist.data.shards.stream import BatchStream
with BatchStream(Path(sys.argv[1]), 1000, 0) as stream:
    for _ in range(int(sys.argv[2])):
        next(stream)
"""
# A child's ru_maxrss starts at its parent's size, so a small process stands in between.
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run(*command: object) -> str:
    words = [os.fspath(w) if isinstance(w, os.PathLike) else str(w) for w in command]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout


def _seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def _build(bench: Bench, variants: int) -> list[object]:
    out = bench.scratch / f"variants-{variants}"
    return [*CMM, "shards", "--train", _csv(bench), "--augment", variants, "--out", out]


def _csv(bench: Bench) -> object:
    """The scratch folder's 1,000 generated Sudoku, in the official CSV form."""
    path = bench.scratch / "train.csv"
    if not path.exists():
        rows = [
            f"generated,{block.task.to_text(question)},{block.task.to_text(answer)},0\n"
            for block in read_split(bench.scratch / "sudoku", "train")
            for question, answer in zip(block.inputs, block.labels, strict=True)  # type: ignore[arg-type]
        ]
        path.write_text("source,question,answer,rating\n" + "".join(rows))
    return path


def builder(bench: Bench) -> Iterator[Row]:
    commands = {"ours": _build(bench, 1000)}
    if bench.rival:
        commands["rival"] = [*bench.rival, "build", _csv(bench), 1000, bench.scratch / "rival"]
    rivals = {name: partial(_seconds, partial(run, *words)) for name, words in commands.items()}
    seconds = take_turns(rivals, 1 if bench.rival else bench.rounds)
    yield Row("Building 1,000 x 1,000 Sudoku variants", "s", seconds["ours"])
    if bench.rival:
        yield ratio("Building variants, against the rival", seconds["rival"], seconds["ours"])


def early_stop(bench: Bench) -> Iterator[Row]:
    folder = bench.scratch / "easy"
    run(
        *CMM, "shards", "--generate", "--clues=32", "--count=1", "--test-count=128", "--out", folder
    )
    model, blocks = Model.load("sudoku-grid"), list(read_split(folder, "test"))

    def score(early_stop: bool) -> dict[str, Any]:
        options = EvalOptions.of(segments=16, early_stop=early_stop, compile=False)
        return evaluate(model, blocks, options).report()

    solved = score(early_stop=True)["exact"]
    rivals = {
        str(early): partial(_seconds, partial(score, early_stop=bool(early))) for early in (0, 1)
    }
    seconds = take_turns(rivals, bench.rounds)
    name = f"Early stop against 16 fixed segments, sudoku-grid, 32 clues, {solved:.0%} solved"
    yield ratio(name, seconds["0"], seconds["1"])


def memory(bench: Bench) -> Iterator[Row]:
    def growth(name: str, small: Sequence[object], large: Sequence[object]) -> Row:
        low, high = ([float(run(sys.executable, "-c", _PEAK, *words))] for words in (small, large))
        return ratio(f"Peak memory at ten times the puzzles: {name}", high, low)

    yield growth("builder", _build(bench, 500), _build(bench, 5000))
    read = [
        [sys.executable, "-c", _READ_ALL, bench.scratch / f"variants-{n}", n] for n in (500, 5000)
    ]
    yield growth("loader", *read)
    # The smallest model, so that the puzzles are as large a part of the memory as they can be.
    config, task = (
        ModelConfig(hidden_size=8, layers=1, h_cycles=1, l_cycles=1),
        get_task("sudoku", 9),
    )
    model = bench.scratch / "tiny"
    export_model(model, config, task, Network(config, task).state_dict(), {})
    score = [*CMM, "eval", model, bench.scratch / "variants-500", "--split=train", "--segments=1"]
    yield growth(
        "evaluation", *([*score, "--compile=false", f"--limit={n}"] for n in (5000, 50000))
    )
