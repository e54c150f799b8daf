"""Slow: the presets on the benchmark's puzzles, and scaled down until they learn on two cores."""

import json
import math

import pytest

from cmm_dist.cli import main
from cmm_dist.config_loader import presets
from tests import runs
from tests.ranks import Job

pytestmark = pytest.mark.slow


def shards(folder, *arguments):
    assert main(["shards", *map(str, arguments), f"--out={folder}"]) == 0
    return folder


@pytest.fixture(scope="module")
def real(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("real")
    for task, source in (("sudoku", "sudoku-extreme"), ("maze", "maze-hard")):
        shards(folder / task, "--train", shared / "data" / source, "--augment=1")
    return folder


def train(preset, data, folder, *settings):
    result = Job(
        ["train", f"--config={preset}", f"data.path={data}", f"run.dir={folder}", *settings], 2
    ).finish(1800)
    assert result.status == 0, result.output


@pytest.mark.parametrize("preset", presets())
def test_every_preset_steps_at_full_width_on_real_puzzles(real, tmp_path, preset):
    small = ["train.batch_size=2", "train.segments_per_batch=1", "train.segments_per_step=1"]
    short = ["train.max_steps=3", "run.log_every=1", "eval.limit=2", "eval.segments=1"]
    data = real / ("maze" if "maze" in preset else "sudoku")

    train(preset, data, tmp_path, *small, *short, "engine.compile=false")

    rows = runs.metrics(tmp_path)
    assert [row["step"] for row in rows] == [1, 2, 3] and rows[-1]["eval/puzzles"] == 2
    assert all(math.isfinite(row["loss/total"]) and not row["skipped_steps"] for row in rows)


SCALED_DOWN = [
    "model.hidden_size=64",
    "model.h_cycles=2",
    "model.l_cycles=2",
    "model.prefix_len=1",
    "act.max_segments=8",
    "train.batch_size=64",
    "train.segments_per_batch=1",
    "train.segments_per_step=1",
    "optim.lr=3e-3",
    "optim.warmup_steps=20",
    "optim.weight_decay=0.1",
    "engine.activation_checkpointing=false",
    "eval.limit=0",
]


def score(capsys, run, data):
    capsys.readouterr()
    assert main(["eval", str(run), str(data), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    print({key: found.get(key) for key in ("puzzles", "exact", "shortest_path")})
    return found


@pytest.mark.parametrize(
    ("preset", "settings"),
    [
        (
            "hrm_sudoku",
            ["model.layers=1", "model.h_layers=1", "model.heads=4", "train.max_steps=600"],
        ),
        ("trm_sudoku", ["train.max_steps=300"]),
        ("sudoku_512_node", ["train.max_steps=300"]),
        ("sudoku_512", ["train.max_steps=300"]),
    ],
)
def test_scaled_down_each_method_learns_the_demos_sudoku(tmp_path, capsys, preset, settings):
    data = shards(tmp_path / "data", "--generate", "--size=4", "--count=2000", "--test-count=500")

    train(preset, data, tmp_path / "run", *SCALED_DOWN, *settings)

    assert score(capsys, tmp_path / "run", data)["exact"] >= 0.9


def test_scaled_down_a_cmm_learns_shortest_paths_in_small_mazes(tmp_path, capsys):
    sizes = ["--task=maze", "--size=6", "--count=3000", "--test-count=500"]
    data = shards(tmp_path / "data", "--generate", *sizes)
    settings = ["model.heads=4", "train.batch_size=32", "train.max_steps=600"]

    train("maze_128", data, tmp_path / "run", *SCALED_DOWN, *settings)

    assert score(capsys, tmp_path / "run", data)["shortest_path"] >= 0.9
