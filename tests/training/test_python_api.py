"""`cmm_dist.train`, called again and again in this process."""

import json
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from safetensors.numpy import load_file

import cmm_dist
from cmm_dist.errors import CmmError, UserError
from cmm_dist.storage.run_folder import RunFolder
from tests import runs
from tests.ranks import wait_until


@pytest.fixture
def settings(tiny_shards, tmp_path):
    given = dict(word.split("=") for word in runs.TINY)
    return given | {"data.path": tiny_shards, "run": {"dir": tmp_path / "run"}}


def test_ctrl_c_saves_and_a_second_call_ends_the_run_as_the_command_would(
    settings, tiny_shards, tmp_path, capsys
):
    folder = RunFolder(tmp_path / "run")
    settings |= {"optim.betas": (0.8, 0.9), "train.micro_batch_size": None}

    def interrupt():
        wait_until(folder.metrics)
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        cmm_dist.train("demo", settings | {"train.max_steps": 10**6})
    assert folder.facts()["status"] == "stopped"
    steps = folder.facts()["step"] + 2

    run = cmm_dist.train("demo", settings | {"train.max_steps": steps})

    assert "resuming from" in capsys.readouterr().err  # sys.stderr is no file, as in a notebook
    assert (run.status, run.step, run.config.optim.betas) == ("finished", steps, (0.8, 0.9))
    assert [row["step"] for row in run.metrics] == list(range(1, steps + 1))
    assert run.model.notes["step"] == steps
    assert run.model.notes["scores"]["cell"] == run.metrics[-1]["eval/cell"]
    report = cmm_dist.evaluate(
        run, tiny_shards, split="validation", limit=11, segments=2, precision="fp32"
    )
    assert report["cell"] == run.metrics[-1]["eval/cell"]
    words = [f"train.max_steps={steps}", "optim.betas=[0.8,0.9]"]
    runs.train(tiny_shards, tmp_path / "command", *words, ranks=1)
    runs.assert_identical(run.path, tmp_path / "command")


@pytest.mark.parametrize(
    ("change", "ranks", "message"),
    [
        ({"optim.rl": 1}, 1, "^command line: unknown setting optim.rl"),
        ({"data.path": "nowhere"}, 2, "^there are no shards"),
        ({}, 0, "ranks must be"),
    ],
)
def test_a_mistake_arrives_as_a_user_error(settings, capsys, change, ranks, message):
    with pytest.raises(UserError, match=message):
        cmm_dist.train("demo", settings | change, ranks)

    assert capsys.readouterr().err == ""


@pytest.mark.slow
def test_a_run_that_diverges_on_two_ranks_raises_its_error_in_any_thread(settings):
    settings |= {"optim.lr": 1e30, "optim.name": "adamw", "engine.max_bad_steps": 1}

    with ThreadPoolExecutor() as pool, pytest.raises(CmmError, match="diverged") as caught:
        pool.submit(cmm_dist.train, "demo", settings, 2).result()

    assert type(caught.value) is CmmError


SCRIPT = """
import json, sys, torch, cmm_dist

@cmm_dist.register("mixer", "mine")
class Mine(torch.nn.Module):
    def __init__(self, width):
        super().__init__()
        self.mix = torch.nn.Linear(width, width)

    def forward(self, state):
        return torch.tanh(self.mix(state))

settings = json.loads(sys.argv[1]) | {"model.mixer": "mine", "train.max_steps": 1}
run = cmm_dist.train("demo", settings, ranks=2)
as_in_training = dict(split="validation", limit=11, segments=2, precision="fp32")
report = cmm_dist.evaluate(run, settings["data.path"], 2, **as_in_training)
print(json.dumps([run.metrics[-1]["eval/cell"], report["cell"]]))
"""


@pytest.mark.slow
def test_a_part_defined_where_there_is_no_file_as_in_a_notebook_reaches_every_rank(
    settings, tmp_path
):
    command = [sys.executable, "-c", SCRIPT, json.dumps(settings, default=str)]

    in_training, afterwards = json.loads(subprocess.check_output(command))

    assert in_training == afterwards
    weights = load_file(tmp_path / "run/model/model.safetensors")
    assert any(name.endswith("mix.weight") for name in weights)
