"""`sudoku_512_recipe`, scaled down. Its optimizer and its loss stay as they are."""

import json

import pytest

from cmm_dist.cli import main
from tests.ranks import Job, wait_until

SCALED_DOWN = [
    "--config=sudoku_512_recipe",
    "model.hidden_size=64",
    "model.inner_multiple=64",
    "model.layers=1",
    "model.h_cycles=2",
    "model.l_cycles=2",
    "act.max_segments=8",
    "train.batch_size=32",
    "train.micro_batch_size=null",
    "run.eval_every=0",
    "engine.compile=false",
]


def start(data, folder, *settings):
    return Job(["train", *SCALED_DOWN, f"data.path={data}", f"run.dir={folder}", *settings], 1)


def rows(folder):
    path = folder / "metrics.jsonl"
    return list(map(json.loads, path.read_text().split("\n")[:-1])) if path.exists() else []


def test_in_slices_its_rate_falls_to_zero_by_the_end_of_its_minutes(tiny_shards, tmp_path):
    settings = ["run.log_every=1", "eval.limit=0"]
    first = start(tiny_shards, tmp_path, *settings)
    wait_until(lambda: rows(tmp_path) or not first.alive)
    first.processes[0].terminate()
    assert "To resume" in first.finish().output
    stopped = rows(tmp_path)[-1]
    seconds = stopped["perf/seconds"] + 1

    second = start(tiny_shards, tmp_path, *settings, f"train.max_minutes={seconds / 60}").finish()

    *_, last = logged = rows(tmp_path)
    assert second.status == 0 and "resuming" in second.output
    assert [row["step"] for row in logged] == list(range(1, last["step"] + 1))
    assert last["step"] < 8000 and logged[-2]["perf/seconds"] < seconds <= last["perf/seconds"]
    assert stopped["lr"] == pytest.approx(0.02, rel=0.01) and last["lr"] == 0


@pytest.mark.slow
def test_it_learns_6x6_sudoku_and_keeps_its_answers(tmp_path):
    sizes = ["--size=6", "--clues=16", "--count=2000", "--validation=400", "--augment=20"]
    assert main(["shards", "--generate", *sizes, f"--out={tmp_path / 'data'}"]) == 0

    job = start(tmp_path / "data", tmp_path / "run", "train.max_steps=600", "eval.limit=400")

    assert job.finish().status == 0
    last = rows(tmp_path / "run")[-1]
    assert last["eval/exact"] >= 0.9 and last["eval/lost"] < 0.01
