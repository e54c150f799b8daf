"""The mixers that know groups, on 9x9 Sudoku, by calls of the block on one puzzle."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np

from benchmarks.training import SLOTS, Bench
from benchmarks.turns import Row, ratio, take_turns
from cmm_dist.config.loader import load_config
from cmm_dist.config.shapes import calls_per_segment
from cmm_dist.data.shards.tars import read_split
from cmm_dist.evaluation.model import Model
from cmm_dist.evaluation.pool import RUN, Pool
from cmm_dist.evaluation.protocol import choose_protocol
from cmm_dist.evaluation.runtime import default_slots, variant
from cmm_dist.tasks import get_task
from cmm_dist.tasks.groups import Groups
from cmm_dist.tasks.groups.puzzle import Puzzle

_LEAN, _GRID, _GROUPS = _PRESETS = ("sudoku_lean", "sudoku_grid", "groups")


def _seconds_a_call(name: str, questions: np.ndarray) -> Callable[[], float]:
    """In a full batch of restarts, with the noise that the model recommends."""
    model = Model.load(name)
    task = model.network.task
    if isinstance(task, Groups):
        task, groups = Groups(9, kinds="sudoku"), get_task("sudoku", 9).groups()
        questions = np.stack([task.encode(Puzzle(9, row - 1, groups))[0] for row in questions])
    recursion = variant(model.recursion(task), compile=True)
    slots, protocol = (
        default_slots(recursion),
        choose_protocol(model.config, model.defaults_for(task)),
    )
    pool, runs = Pool(recursion, protocol, slots, questions), np.zeros(slots, RUN)
    runs["slot"] = np.arange(slots)
    runs["puzzle"], runs["number"] = runs["slot"] % len(questions), 1

    def segment() -> float:
        started = time.perf_counter()
        pool.advance(runs)
        runs["segments"] += 1
        return (time.perf_counter() - started) / slots / calls_per_segment(recursion.config)

    segment()  # which compiles
    return segment


def _rows(work: str, seconds: dict[str, list[float]]) -> Iterator[Row]:
    for preset in _PRESETS:
        yield Row(f"{work} {preset}", "block calls/s", [1 / call for call in seconds[preset]])
    for other in (_GRID, _GROUPS):
        yield ratio(f"{work} {_LEAN} against {other}", seconds[other], seconds[_LEAN])


def grid(bench: Bench) -> Iterator[Row]:
    with ExitStack() as stack:
        seconds = bench.turns({p: stack.enter_context(bench.ours(p)) for p in _PRESETS}, 12)
    for preset in _PRESETS:
        flops, calls = bench.step_flops(preset), calls_per_segment(load_config(preset).model)
        peaks = zip(seconds[preset], seconds["peak"], strict=True)
        shares = [100 * flops / step / peak for step, peak in peaks]
        yield Row(f"Training {preset}, of the matmul peak", "%", shares)
        seconds[preset] = [step / SLOTS / calls for step in seconds[preset]]
    yield from _rows("Training", seconds)
    questions = next(iter(read_split(bench.scratch / "sudoku", "train"))).inputs
    rivals = {preset: _seconds_a_call(preset.replace("_", "-"), questions) for preset in _PRESETS}
    yield from _rows("Solving with", take_turns(rivals, bench.rounds, 4))
