"""All but training works without the training libraries, a compiler or Linux's own calls."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from packaging.requirements import Requirement

import cmm_dist
from tests.evaluation.stand_ins import make_puzzles, write_csv
from tests.handmade import row, tiny_config, write_run

HERE = Path(__file__).parent


def test_six_commands_work_elsewhere_and_training_says_what_it_needs(tiny_shards, tmp_path):
    small = ["model.l_cycles=1", "model.layers=1", "model.halting_head=doubt", "eval.segments=2"]
    run = write_run(tiny_config(tiny_shards, tmp_path / "run", *small), [row(1)], model=True)
    puzzles = make_puzzles(7)
    write_csv(tmp_path / "puzzles.csv", puzzles)
    works = [
        "shards --train puzzles.csv --augment 0 --out shards",
        "shards --train puzzles.csv --augment 0 --out shards",
        "inspect shards",
        "inspect run",
        "solve --model run 231.........1.2. --json",
        "eval run shards --split train --segments 2 --json",
        "report run --puzzles 1",
        "export run --onnx run.onnx --segments 3",
    ]
    refused = ["train --config demo", "check", "eval run puzzles.csv --ranks 2"]
    commands = json.dumps([command.split() for command in works + refused])

    done = subprocess.run(
        [sys.executable, HERE / "elsewhere.py", commands], cwd=tmp_path, capture_output=True
    )

    assert done.returncode == 0, done.stderr.decode()
    results = json.loads(done.stdout)
    expected = [int(command.startswith("solve")) for command in works]  # the model is untrained
    assert [status for status, _, _ in results] == expected + [2] * len(refused), results
    assert json.loads(results[4][1])["question"] == "231.........1.2."
    assert json.loads(results[5][1])["puzzles"] == 7
    assert 'data-key="residual"' in (run.path / "report.html").read_text()
    for _, _, err in results[len(works) :]:
        assert err.count("\n") == 1 and "needs Linux with DeepSpeed" in err
    session = onnxruntime.InferenceSession(tmp_path / "run.onnx")
    tokens = puzzles.inputs.astype(np.int64)
    for count in (2, 7):
        (logits,) = session.run(["logits"], {"tokens": tokens[:count]})
        expected = cmm_dist.load(run.path).logits(tokens[:count], 3)[-1]
        np.testing.assert_allclose(logits, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("system", ["linux", "darwin", "win32"])
def test_pip_asks_for_the_training_libraries_on_linux_alone(system):
    listed = tomllib.loads((HERE.parents[1] / "pyproject.toml").read_text())["project"]
    asked = {
        needed.name
        for needed in map(Requirement, listed["dependencies"])
        if not needed.marker or needed.marker.evaluate({"sys_platform": system})
    }
    training = {"deepspeed", "accelerate", "wandb"}

    assert asked & training == (training if system == "linux" else set())
