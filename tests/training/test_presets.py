"""Slow: the presets on the benchmark's puzzles, and scaled down until they learn on two cores."""

import functools
import json
import math
from pathlib import Path

import pytest

from cmm_dist.cli import main
from cmm_dist.config.loader import load_config, presets, settings_of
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


def train(preset, data, folder, *settings, ranks=2):
    result = Job(
        ["train", f"--config={preset}", f"data.path={data}", f"run.dir={folder}", *settings], ranks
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
    print({key: found[key] for key in ("puzzles", "exact", "shortest_path") if key in found})
    return found


# HRM's attention and one-step gradient, and mazes, take many more steps: smaller ones, on one rank.
LONGER = [
    "act.max_segments=4",
    "train.batch_size=32",
    "optim.schedule=cosine",
    "optim.final_ratio=0.05",
    "engine.compile=false",
]


def demo_puzzles(folder):
    return shards(folder / "data", "--generate", "--size=4", "--count=2000", "--test-count=500")


@pytest.mark.parametrize("preset", ["trm_sudoku", "sudoku_512_node", "sudoku_512"])
def test_scaled_down_trm_and_both_cmms_learn_the_demos_sudoku(tmp_path, capsys, preset):
    data = demo_puzzles(tmp_path)

    train(preset, data, tmp_path / "run", *SCALED_DOWN, "train.max_steps=300")

    assert score(capsys, tmp_path / "run", data)["exact"] >= 0.9


def test_scaled_down_hrm_learns_the_demos_sudoku(tmp_path, capsys):
    data = demo_puzzles(tmp_path)
    settings = ["model.layers=2", "model.h_layers=1", "model.heads=8", "model.expansion=2"]
    settings += ["model.positions=learned", "train.max_steps=1800"]

    train("hrm_sudoku", data, tmp_path / "run", *SCALED_DOWN, *LONGER, *settings, ranks=1)

    assert score(capsys, tmp_path / "run", data)["exact"] >= 0.9


def test_scaled_down_a_cmm_learns_shortest_paths_in_small_mazes(tmp_path, capsys):
    sizes = ["--task=maze", "--size=5", "--count=6000", "--test-count=500"]
    data = shards(tmp_path / "data", "--generate", *sizes)
    settings = ["model.hidden_size=32", "model.layers=2", "optim.lr=6e-3", "train.max_steps=3500"]

    train("sudoku_512", data, tmp_path / "run", *SCALED_DOWN, *LONGER, *settings, ranks=1)

    assert score(capsys, tmp_path / "run", data)["shortest_path"] >= 0.9


SMALL = Path(__file__).parents[2] / "sweeps" / "against-trm" / "small.yaml"


def objective_of(config):
    ours = ("loss.", "model.noise.", "model.initial_state")
    return tuple(
        f"{key}={'null' if value is None else value}"
        for key, value in settings_of(config).items()
        if key.startswith(ours)
    )


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    """The last evaluation of an objective on 6x6 Sudoku, after steps that bring TRM to 70%."""
    folder = tmp_path_factory.mktemp("objectives")
    sizes = ["--size=6", "--clues=16", "--count=2000", "--validation=400", "--augment=20"]
    data = shards(folder / "data", "--generate", *sizes)

    @functools.cache
    def last_row(objective):
        run = tmp_path_factory.mktemp("run")
        train(SMALL, data, run, *objective, "train.max_steps=500", "eval.limit=400", ranks=1)
        row = runs.metrics(run)[-1]
        print({key: row[key] for key in ("eval/exact", "eval/lost")})
        return row

    return lambda config: last_row(objective_of(config))


def finds_and_keeps_answers(row):
    return row["eval/exact"] >= 0.75 and row["eval/lost"] < 0.02


@pytest.mark.parametrize("preset", [name for name in presets() if load_config(name).loss.repels])
def test_scaled_down_each_cmm_presets_objective_finds_answers_and_keeps_them(learned, preset):
    assert finds_and_keeps_answers(learned(load_config(preset)))


def test_an_objective_with_strong_repulsion_and_a_weak_equilibrium_term_does_not(learned):
    terms = {"bce": 0.5, "rep_x": 4, "rep_z": 4, "equil_z": 0.004}
    loss = {"terms": terms, "repulsion_group": None, "aux_stride": 1}

    assert not finds_and_keeps_answers(learned(load_config("sudoku_512", {"loss": loss})))
