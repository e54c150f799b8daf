"""The benchmark of time to accuracy, at toy size."""

import json
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.nn import functional as F

import cmm_dist
from benchmarks.accuracy import __main__ as benchmark
from cmm_dist.tasks import get_task

# The middle rate does best, and each call leaves its arguments in a file.
RIVAL = """
import json, sys
_, shards, rate, minutes, split, puzzles = sys.argv[1:]
print(rate, minutes, split, file=open(shards + "/calls", "a"))
figures = {"parameters": 1, "steps": 1, "minutes": float(minutes), "exact": 0.5}
print(json.dumps(figures | {"blank_cell": float(rate == "0.001")}))
"""


def run(monkeypatch, shards, out, *words):
    monkeypatch.setattr(sys, "argv", ["accuracy", str(shards), f"--out={out}", *words])
    benchmark.main()
    return json.loads((out / "time-to-accuracy.json").read_text())


def test_the_rate_is_chosen_on_validation_puzzles_and_no_run_is_repeated(monkeypatch, tmp_path):
    words = [
        "--only=trm",
        "--peer-minutes=16",
        "--rival",
        shlex.join([sys.executable, "-c", RIVAL]),
    ]

    first, again = (run(monkeypatch, tmp_path, tmp_path / "out", *words) for _ in range(2))

    *search, last = (tmp_path / "calls").read_text().splitlines()
    assert search == [f"{rate} 2 validation" for rate in (0.0003, 0.001, 0.003)]
    assert last == "0.0005 16.0 test"  # eight times as long, so half the rate
    assert first == again and (tmp_path / "out" / "time-to-accuracy.png").exists()


def test_the_count_term_is_zero_for_a_solution_and_not_for_a_board_with_two_cells_swapped():
    from benchmarks.accuracy.priml import digit_counts

    solution = torch.from_numpy(get_task("sudoku", 9).generate(1, np.random.default_rng(0))[1][0])
    boards = torch.stack([solution, solution[[1, 0, *range(2, 81)]]]).long()

    values = digit_counts(SimpleNamespace(logits=100.0 * F.one_hot(boards, 11)))

    # The swap stays within a row and a box, and miscounts two digits in each of two columns.
    torch.testing.assert_close(values, torch.tensor([0, 4 / (27 * 9)]))


@pytest.mark.parametrize("preset", ["sudoku_laptop", "sudoku_cells"])
def test_a_preset_is_its_longest_run_in_the_results(preset):
    results = Path(__file__).parents[1] / "results" / "time-to-accuracy.json"
    point = {side["label"]: side for side in json.loads(results.read_text())}[preset]["points"][-1]

    config = cmm_dist.load_config(preset)

    assert (config.train.max_steps, config.optim.lr) == (point["steps"], point["rate"])


@pytest.mark.slow
def test_a_side_in_our_trainer_is_trained_timed_and_scored(monkeypatch, tmp_path):
    monkeypatch.chdir(Path(__file__).parents[1])
    shards = cmm_dist.build_shards(
        tmp_path / "data", generate=True, count=4, test_count=2, augment=0
    )
    side = benchmark.SIDES["priml"]
    (config := tmp_path / "eager.yaml").write_text(f"base: {side.config}\nengine.compile: false\n")
    small = side._replace(rates=side.rates[:1], config=str(config), steps_per_minute=2)
    monkeypatch.setitem(benchmark.SIDES, "priml", small)

    (found,) = run(monkeypatch, shards, tmp_path / "out", "--only=priml", "--peer-minutes=3.25")

    (point,) = found["points"]
    assert (point["steps"], point["exact"]) == (5, 0) and 0 < point["minutes"] < 3
    assert 100_000 < point["parameters"] < 140_000
