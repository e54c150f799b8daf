"""What our own parts can do, a user's can."""

import inspect
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import cmm_dist
from cmm_dist import plugins
from cmm_dist.cli import main
from cmm_dist.config.loader import load_config
from cmm_dist.config.schema import ActConfig, ModelConfig, OptimConfig
from cmm_dist.config.slots import lay_out
from cmm_dist.errors import UserError
from cmm_dist.model import halting
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Recursion
from cmm_dist.objective import terms
from cmm_dist.objective.balance import Balance
from cmm_dist.objective.segment import DryRun
from cmm_dist.storage.model_folder import export_model
from cmm_dist.tasks import get_task
from cmm_dist.tasks.sudoku import mixer as grid
from cmm_dist.tools.plan.estimate import Estimator
from cmm_dist.training.optimizer import build_optimizer
from tests import runs

EXAMPLES = Path(__file__).parents[1] / "examples"
SMALL = ModelConfig(hidden_size=16, h_cycles=1, l_cycles=1, prefix_len=1)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_examples_block_rule_loss_and_scorer_train_on_two_ranks_and_resume(
    tmp_path, compiled, capsys
):
    sys.modules.pop("life", None)
    plugin, data = f"--plugin={EXAMPLES / 'own_parts.py'}", tmp_path / "data"
    sizes = ["--size=4", "--count=40", "--test-count=11", f"--out={data}"]
    assert main(["shards", plugin, "--task=voted_life", "--generate", *sizes]) == 0
    own = [f"{key}={v}" for key, v in sys.modules["cmm_plugin_own_parts"].SETTINGS.items()]
    own += [plugin, "act.options.below=0.5", f"engine.compile={compiled}", "run.eval_every=3"]

    runs.train(data, tmp_path / "whole", *own)
    runs.train(data, tmp_path / "parts", *own, "train.max_steps=3")
    runs.train(data, tmp_path / "parts", *own)

    runs.assert_identical(tmp_path / "parts", tmp_path / "whole")
    rows = runs.metrics(tmp_path / "whole")
    assert rows[-1]["loss/come_to_rest"] > 0
    assert min(row.get("train/mean_segments", 3) for row in rows) < 3
    capsys.readouterr()
    assert (
        main(
            [
                "eval",
                str(tmp_path / "whole"),
                str(data),
                "--split=validation",
                "--segments=2",
                "--json",
            ]
        )
        == 0
    )
    report = json.loads(capsys.readouterr().out)
    assert report["computed_segments"] == 4 * 2 and report["cell"] == rows[-1]["eval/cell"]


def test_a_copy_of_lean_grid_as_a_plugin_gives_the_shipped_logits(tmp_path):
    source = (
        inspect.getsource(grid).replace('"grid")', '"mine")').replace('"lean_grid")', '"thin")')
    )
    (tmp_path / "copy.py").write_text(source)
    plugins.load([str(tmp_path / "copy.py")])
    folder = shutil.copytree(Path(cmm_dist.__file__).parent / "shipped/sudoku-lean", tmp_path / "m")
    card = folder / "config.yaml"
    card.write_text(card.read_text().replace("mixer: lean_grid", "mixer: thin"))
    ours, theirs = cmm_dist.load("sudoku-lean"), cmm_dist.load(folder)
    tokens = torch.randint(1, 11, (2, 81), generator=torch.Generator().manual_seed(0))

    assert type(theirs.network.low[0]).__module__ == "cmm_plugin_copy"
    assert torch.equal(theirs.logits(tokens, 1), ours.logits(tokens, 1))


def test_a_mixer_that_names_inputs_gets_each_puzzles_own_tokens_also_in_sampled_terms(
    tiny_shards, tmp_path
):
    (tmp_path / "sees.py").write_text(
        "import cmm_dist, torch\n"
        "@cmm_dist.register('mixer', 'alike')\n"
        "class Alike(torch.nn.Module):\n"
        "    def forward(self, h, inputs):\n"
        "        same = (inputs[:, None] == inputs[..., None]).to(h.dtype) / 16\n"
        "        return torch.cat([h[:, :1], same @ h[:, 1:]], 1)\n"
    )
    words = [f"--plugin={tmp_path / 'sees.py'}", "model.mixer=alike", "train.max_steps=2"]
    runs.train(tiny_shards, tmp_path / "run", *words, *runs.OURS, ranks=1)
    plugins.load([str(tmp_path / "sees.py")])
    model, tokens = cmm_dist.load(tmp_path / "run"), torch.randint(1, 6, (3, 16))

    torch.testing.assert_close(model.logits(tokens, 2)[:, 1:2], model.logits(tokens[1:2], 2))
    assert cmm_dist.evaluate(tmp_path / "run", tiny_shards, limit=3, segments=1, dynamics=True)
    recursion = Recursion(model.network)
    x = recursion.embed(tokens)
    assert not torch.equal(recursion.seeing(tokens).low(x), recursion.seeing(0 * tokens).low(x))


def exported(folder, task, act, halting_logits):
    network = Network(SMALL, task)
    network.ends.halt_bias.data = torch.tensor(halting_logits)
    export_model(folder, SMALL, task, network.state_dict(), {}, act=act)
    return folder


@pytest.mark.parametrize(
    ("rule", "logits", "segments"),
    [
        ("bce", [-1.0, -2.0], 5),
        ("q_learning", [-1.0, -2.0], 1),
        ("bce", [2.0, 3.0], 1),
        ("q_learning", [2.0, 3.0], 5),
        ("confident", [2.0, 0.0], 5),
        ("confident", [5.0, 0.0], 1),
    ],
)
def test_a_model_halts_at_test_time_by_its_own_rule(tiny_shards, tmp_path, rule, logits, segments):
    model = exported(tmp_path / "model", get_task("sudoku", 4), ActConfig(halting=rule), logits)

    report = cmm_dist.evaluate(model, tiny_shards, limit=4, segments=5)

    assert report["scores"]["halting"]["mean_segments"] == segments


def test_with_no_checker_solve_stops_where_the_rule_says(tmp_path):
    cmm_dist.register("halting", "after")(lambda segment, n=1: segment.segments >= n)
    act = ActConfig.model_validate({"halting": "after", "options": {"n": 3}})
    task = get_task("pairs", 4, {"values": [0, 1]})
    model = cmm_dist.load(exported(tmp_path / "model", task, act, [0.0, 0.0]))

    assert [s.segments for s in model.solve([[0, 1, 1, 0]], segments=9)] == [3]


def test_a_rule_that_gives_no_bool_a_puzzle_is_named(tiny_shards, tmp_path):
    cmm_dist.register("halting", "odd")(lambda segment: segment.halting[:, 0])
    model = exported(tmp_path / "m", get_task("sudoku", 4), ActConfig(halting="odd"), [0.0, 0.0])

    with pytest.raises(UserError, match="halting rule odd must return one bool for each puzzle"):
        cmm_dist.evaluate(model, tiny_shards)


def test_a_scorer_that_votes_overrules_a_minority(tiny_shards, tmp_path):
    class Outvoting(cmm_dist.Scorer):
        def ask(self, question):
            return np.stack([question] * 3)

        def choose(self, question, answers):
            assert answers.shape == (3, 16)
            return self.task.solve(question[None])[0][0]

    task = get_task("sudoku", 4)
    model = exported(tmp_path / "model", task, ActConfig(), [0.0, 0.0])
    assert cmm_dist.evaluate(model, tiny_shards, segments=2)["exact"] == 0

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(task), "scorer", Outvoting)
        scores = cmm_dist.evaluate(model, tiny_shards, segments=2)["scores"]
        (solution,) = cmm_dist.load(model).solve("231.........1.2.", segments=2)

    assert {score["exact"] for score in scores.values()} == {1} and solution.solved


@pytest.mark.parametrize(("role", "capped"), [("task", False), ("auxiliary", True)])
def test_a_term_of_the_task_is_not_capped_against_lm(role, capped):
    cmm_dist.register("loss", "mine", role=role)(lambda segment: segment.z_h.mean((1, 2)))
    balance = Balance(load_config("demo", ["loss.terms.mine=1"]).loss)
    ones = dict.fromkeys(balance.weights, 1.0)

    balance.update(ones, ones | {"mine": 100.0})

    assert (balance.weights["mine"] < 1) == capped


def test_a_role_that_does_not_exist_is_refused():
    with pytest.raises(UserError, match="task, halting or auxiliary"):
        cmm_dist.register("loss", "mine", role="main")


def test_an_optimizers_own_rates_keep_their_ratio_under_the_schedule(tiny_shards, tmp_path):
    (tmp_path / "rates.py").write_text(
        "import cmm_dist, torch\n"
        "@cmm_dist.register('optimizer', 'rates')\n"
        "def rates(groups, lr, factor=1.0):\n"
        "    own = [g | {'lr': lr * (factor if g['embedding'] else 1)} for g in groups]\n"
        "    return torch.optim.SGD(own)\n"
    )
    words = [f"--plugin={tmp_path / 'rates.py'}", "optim.name=rates", "train.max_steps=1"]
    embeddings = []
    for factor in (0, 1, 3):
        folder = tmp_path / str(factor)
        own = [f"optim.options.factor={factor}", "optim.lr=1", "eval.limit=0"]
        runs.train(tiny_shards, folder, *words, *own, ranks=1)
        embeddings.append(runs.last_tensors(folder)["weights/ends.embedding"])

    still, once, thrice = embeddings
    assert np.abs(once - still).max() > 1e-3
    np.testing.assert_allclose(thrice - still, 3 * (once - still), atol=1e-5)


def test_an_optimizer_that_names_no_rate_runs_at_the_schedules():
    cmm_dist.register("optimizer", "plain")(lambda groups: torch.optim.SGD(groups, lr=0.5))

    optimizer, _ = build_optimizer(nn.Linear(2, 2), OptimConfig(name="plain"), torch.device("cpu"))

    assert [group["share"] for group in optimizer.param_groups] == [1]


def test_a_copy_of_q_learning_teaches_the_value_of_going_on():
    cmm_dist.register("halting", "mine", looks_ahead=True)(lambda s: halting.q_learning(s))
    network = Network(SMALL, get_task("sudoku", 4))

    def bce(rule):
        config, cpu = load_config("trm_sudoku", [f"act.halting={rule}"]), torch.device("cpu")
        dry_run = DryRun(config, lay_out(config, 1), range(2), network, torch.float32, cpu)
        return dry_run.run(Recursion(network)).terms["bce"].item()

    assert bce("mine") == bce("q_learning") > bce("bce")


def test_the_plan_counts_what_a_copy_of_the_repulsion_sends():
    traits = {"reads": ["loss.repulsion_group"], "gathers": "state"}
    cmm_dist.register("loss", "mine", **traits)(lambda segment: terms.rep_z(segment))
    words = ["loss.terms.rep_x=0", "loss.terms.rep_z=0", "loss.terms.mine=1"]
    config = load_config("sudoku_512", [*words, "loss.repulsion_group=null"])

    traffic, _ = Estimator(config, get_task("sudoku", 9), "fp16").traffic(2)

    assert traffic.repulsion == 64 * 125 * 97 * 512 * 2  # segments, slots, tokens, width, bytes
