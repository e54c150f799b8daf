"""What a plugin made is not used with other code, unless the user says so."""

import json
import sys

import pytest

import cmm_dist
from cmm_dist import plugins
from cmm_dist.cli import main
from cmm_dist.errors import CmmError, UserError
from cmm_dist.evaluation.journal import Journal
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tools.sweep.plan import Scoring
from cmm_dist.tools.sweep.scoring import score_run, stored_score
from tests import runs
from tests.ranks import Job

PLUGIN = '''
import os
import numpy as np
import cmm_dist
from cmm_dist.tasks import Task
from beside import STEP

LIMIT = 3

def following(tokens):
    """The next symbol."""
    return (tokens + STEP - 1) % LIMIT + 1

class Shift(Task):
    name, symbols, metrics = "shift", "abc", ["first"]

    def generate(self, count, rng):
        questions = rng.integers(1, 4, (count, self.seq_len))
        return questions, following(questions)

    def first(self, questions, labels, answers):
        if os.environ.get("FAILING_RANK") == os.environ.get("RANK", "") and len(labels) != 7:
            raise ValueError("a bad metric")
        return labels[:, 0] == answers[:, 0]

@cmm_dist.register("loss", "small")
def small(segment):
    return segment.logits.square().mean((1, 2))

@cmm_dist.register("loss", "kinked")
def kinked(segment):
    return (0 * segment.x).sqrt().mean((1, 2))
'''
BESIDE = "STEP = 1\nUNUSED = 1\n"


def load(folder, old="", new=""):
    """As a new process would, after that edit."""
    (folder / "mine.py").write_text(PLUGIN.replace(old, new))
    (folder / "beside.py").write_text(BESIDE.replace(old, new))
    plugins._loaded.clear()
    for module in ("cmm_plugin_mine", "beside"):
        sys.modules.pop(module, None)
    plugins.load([str(folder / "mine.py")])


def train(folder, run, *more, ranks=1, **options):
    words = ["--config=demo", f"--plugin={folder}/mine.py", f"data.path={folder}/shards"]
    words += [f"run.dir={run}", "model.hidden_size=16", "train.batch_size=4", "train.max_steps=2"]
    words += ["eval.segments=1", "eval.batch_size=4", "engine.compile=false", "loss.terms.small=1"]
    return Job(["train", *words, *more], ranks, **options).finish()


@pytest.fixture(autouse=True)
def not_accepted(monkeypatch):
    monkeypatch.setenv(plugins.ACCEPT, "")


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("edits")
    load(folder)
    sizes = {"size": 4, "count": 20, "test_count": 8}
    cmm_dist.build_shards(folder / "shards", task="shift", generate=True, **sizes)
    result = train(folder, folder / "run")
    assert result.status == 0, result.output
    (folder / "output").write_text(result.output)
    return folder


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("LIMIT = 3", "LIMIT = 2", True),
        ("LIMIT + 1", "LIMIT + 2", True),
        ("STEP = 1", "STEP = 2", True),
        ("labels[:, 0]", "labels[:, 1]", True),
        ("LIMIT = 3", "LIMIT  =  3  # of the symbols\n", False),
        ("The next symbol.", "Another text.", False),
        ("UNUSED = 1", "UNUSED = 2", False),
        ("import os\n", "import os, sys\n", False),
        (".square()", ".abs()", False),
    ],
)
def test_a_fingerprint_follows_what_the_part_uses_and_nothing_else(tmp_path, old, new, counts):
    load(tmp_path)
    before = plugins.fingerprint_of("task", "shift")
    load(tmp_path, old, new)
    assert (plugins.fingerprint_of("task", "shift") != before) == counts


def test_other_symbols_are_refused_even_if_edits_are_accepted(trained, monkeypatch):
    load(trained, '"abc"', '"bac"')
    monkeypatch.setenv(plugins.ACCEPT, "1")
    with pytest.raises(UserError, match="made with the symbols 'abc', and the task now has 'bac'"):
        cmm_dist.load(trained / "run")
    assert main(["inspect", str(trained / "shards"), "--puzzles"]) == 2


def test_a_model_and_shards_of_an_edited_task_are_used_only_knowingly(trained, capsys):
    load(trained, "labels[:, 0]", "labels[:, 1]")
    solve = ["solve", "--model", str(trained / "run"), "abc" * 5 + "a", "--segments=1"]
    for words in (solve, ["inspect", str(trained / "shards"), "--puzzles"]):
        assert main(words) == 2
        assert "the task shift changed after" in capsys.readouterr().err
    assert main([*solve, "--accept-edits"]) == 0
    assert "going on, as asked" in capsys.readouterr().err


def test_a_run_does_not_resume_with_an_edited_term(trained):
    from cmm_dist.training.resume import checkpoint_to_resume

    load(trained, ".square()", ".abs()")
    run = RunFolder(trained / "run")
    with pytest.raises(UserError, match=r"the loss small changed after .*--accept-edits"):
        checkpoint_to_resume(run, run.config(), run.facts()["data"]["checksum"])


def test_cached_scores_are_computed_again_after_an_edit(trained, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(Journal, "remove", lambda _: None)  # as after a kill
    run, scoring = RunFolder(trained / "run"), Scoring(split="test", segments=1, dynamics=0)

    def first(share):
        load(trained, "labels[:, 0] == answers[:, 0]", f"np.full(len(labels), {share})")
        return cmm_dist.evaluate(run.path, trained / "shards", segments=1)["first"]

    monkeypatch.setenv(plugins.ACCEPT, "1")
    assert first(0.5) == 0.5
    score_run(run, trained / "shards", scoring)
    assert stored_score(run, scoring)["test"]["first"] == 0.5
    assert first(0.25) == 0.25 and stored_score(run, scoring) is None


def test_a_sweep_does_not_keep_a_run_whose_start_was_replaced(trained, tmp_path):
    from cmm_dist.config.loader import config_from, settings_of
    from cmm_dist.data.shards.manifest import read_manifest
    from cmm_dist.tools.sweep.plan import Job, Member
    from cmm_dist.tools.sweep.prepare import State, state_of
    from cmm_dist.training.resume import start_of

    load(trained)
    done = RunFolder(trained / "run")

    def starting_from(model):
        changes = {"run.dir": str(tmp_path), "run.init_from": model}
        return config_from(settings_of(done.config()) | changes)

    run, manifest = RunFolder(tmp_path), read_manifest(trained / "shards")
    run.write_config(config := starting_from(str(done.path)))
    job = Job(Member(variant="a", seed=0, folder="a"), config)
    run.write_facts(done.facts() | {"began_with": start_of(config)})
    assert state_of(job, manifest) is State.FINISHED
    run.write_facts(done.facts() | {"began_with": start_of(starting_from("sudoku-lean"))})
    with pytest.raises(UserError, match=r"run\.init_from changed after"):
        state_of(job, manifest)


def test_a_run_that_stays_at_chance_says_so_unless_it_is_a_mere_trial(
    trained, tiny_shards, tmp_path
):
    words = ["optim.lr=1e-9", "train.max_steps=50", "train.segments_per_step=1", "eval.limit=30"]

    output = runs.train(tiny_shards, tmp_path, *words, ranks=1).output

    assert "after 50 steps the model is at chance" in output
    assert "at chance" not in (trained / "output").read_text()


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_failure_in_evaluation_keeps_the_training(trained, tmp_path, ranks):
    load(trained)
    failing = {"FAILING_RANK": str(ranks - 1)}
    result = train(trained, tmp_path, ranks=ranks, environment=failing)
    assert result.status == 1 and "a bad metric" in result.output, result.output
    (checkpoint,) = RunFolder(tmp_path).checkpoints()
    assert json.loads((checkpoint / "state.json").read_text())["progress"]["step"] == 2


def test_a_gradient_that_is_nan_names_its_term(trained, tmp_path):
    load(trained)
    result = train(trained, tmp_path, "loss.terms.kinked=1", "engine.max_bad_steps=2")
    assert "the gradient is NaN or infinite in kinked." in result.output, result.output


def test_a_plugins_exit_is_no_success(tmp_path, capsys):
    (tmp_path / "early.py").write_text("import sys\nsys.exit(0)\n")
    with pytest.raises(CmmError, match=r"early\.py, line 2, called sys\.exit\(0\)"):
        plugins.load([str(tmp_path / "early.py")])
    load(tmp_path, "questions = rng", "raise SystemExit(0)\n        questions = rng")
    words = ["shards", "--task=shift", "--generate", "--size=4", f"--out={tmp_path}/s"]
    assert main(words) == 1 and "before the work was done" in capsys.readouterr().err
