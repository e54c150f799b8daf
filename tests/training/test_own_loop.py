"""`new_model`, `batches` and `Objective`, in a loop of the user's own."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.config.loader import load_config
from cmm_dist.errors import UserError
from tests import runs

ROOT = Path(__file__).parents[2]
# With these, `cmm train` updates the weights as torch.optim.AdamW does with its defaults.
PLAIN_ADAMW = ["optim.name=adamw", "optim.betas=[0.9,0.999]", "optim.weight_decay=0.01"]
PLAIN_ADAMW += ["optim.warmup_steps=0", "optim.clip_norm=0", "train.freeze_embedding_after=null"]


def config_of(shards, folder, *words):
    _, preset, *words = runs.train_arguments(shards, folder, *words)
    chosen = [word.removeprefix("--config=") for word in words if word.startswith("--")]
    return load_config([preset, *chosen][-1], [word for word in words if not word.startswith("--")])


@pytest.mark.parametrize(
    ("shards", "words"),
    [
        ("tiny_shards", [*runs.LAPTOP, "train.segments_per_step=1"]),
        ("tiny_shards", [*runs.LEARNED_GROUPS, "train.segments_per_step=1"]),
        ("tiny_shards", ["loss.balance.segment=random"]),  # AlgGradNorm, and three segments a step
        ("tiny_mazes", runs.NEIGHBOURS),
    ],
)
def test_an_own_loop_with_the_same_optimizer_gives_the_losses_of_cmm_train(
    shards, words, tmp_path, request
):
    shards, words = request.getfixturevalue(shards), [*words, *PLAIN_ADAMW, "ema.decay=0"]
    runs.train(shards, tmp_path / "run", *words, ranks=1)
    config = config_of(shards, tmp_path / "unused", *words)

    model = cmm_dist.new_model(config, device="cpu")
    objective = cmm_dist.Objective(config)
    optimizer = torch.optim.AdamW(model.network.parameters())
    carry, figures, per_step = None, [], config.train.segments_per_step
    for number, batch in enumerate(cmm_dist.batches(config), 1):
        out = objective(model.network, batch, carry)
        (out.loss / per_step).backward()
        if number % per_step == 0:
            optimizer.step()
            optimizer.zero_grad()
        carry = out.carry
        figures.append(torch.stack([out.loss, *out.terms.values()]).detach())

    names = [f"loss/{name}" for name in ("total", *out.terms)]
    logged = torch.tensor([[row[name] for name in names] for row in runs.metrics(tmp_path / "run")])
    by_step = torch.stack(figures).view(6, per_step, -1).mean(1)
    torch.testing.assert_close(by_step, logged, rtol=1e-4, atol=1e-6)
    balance = runs.last_state(tmp_path / "run")["balance"]
    assert objective.balance.lambdas == pytest.approx(balance["lambdas"], rel=1e-3)
    assert config.loss.balance.enabled == (balance["lambdas"] != config.loss.active)
    ours, theirs = cmm_dist.load(model.save(tmp_path / "mine")), cmm_dist.load(tmp_path / "run")
    assert (ours.task, ours.config) == (theirs.task, theirs.config)


def test_a_new_model_follows_run_seed_and_leaves_the_global_generator_alone(tiny_shards, tmp_path):
    before = torch.get_rng_state()

    first, again, other = (
        cmm_dist.new_model(config_of(tiny_shards, tmp_path, f"run.seed={seed}")).network.ends.head
        for seed in (1, 1, 2)
    )

    assert first.equal(again) and not first.equal(other)
    assert torch.get_rng_state().equal(before)


def test_each_mistake_in_an_own_loop_is_named(tiny_shards, tmp_path):
    config = config_of(tiny_shards, tmp_path)
    model, batch = cmm_dist.new_model(config), next(cmm_dist.batches(config))
    objective = cmm_dist.Objective(config)

    def changed(word):
        return cmm_dist.Objective(load_config(config, [word]))(model.network, batch)

    for message, mistake in {
        "load_config": lambda: cmm_dist.new_model("demo"),
        "no shards": lambda: cmm_dist.batches(config_of(tmp_path / "nothing", tmp_path)),
        "takes `model.network`": lambda: objective(model, batch),
        "from cmm_dist.batches": lambda: objective(model.network, (batch.inputs, batch.labels)),
        "train.batch_size": lambda: changed("train.batch_size=8"),
        "loss scaling": lambda: changed("engine.precision=fp16"),
    }.items():
        with pytest.raises(UserError, match=message):
            mistake()


def test_the_notebook_runs_without_deepspeed_or_linux_and_saves_a_model_that_solve_loads(
    tmp_path, capsys
):
    cells = json.loads((ROOT / "examples/own_loop.ipynb").read_text())["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    script = "\n".join(["from tests.evaluation.elsewhere import hide", "hide()", *code])
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}

    printed = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True
    )

    right, wrong = map(int, re.search(r"(\d+) right and (\d+) wrong", printed).groups())
    assert right >= 10 and wrong >= 1 and right + wrong == 100
    assert (tmp_path / "residuals.png").read_bytes().startswith(b"\x89PNG")
    main(["inspect", str(tmp_path / "data/own_loop"), "--puzzles", "--split=test"])
    (tmp_path / "test.txt").write_text(capsys.readouterr().out)
    main(["solve", "--model", str(tmp_path / "my-model"), str(tmp_path / "test.txt"), "--json"])
    statuses = [json.loads(line)["status"] for line in capsys.readouterr().out.splitlines()]
    exact = float(re.search(r"exact on new puzzles: ([\d.]+)%", printed)[1])
    assert len(statuses) == 200 and statuses.count("solved") / 2 >= max(30, exact - 5)
