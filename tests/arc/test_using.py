"""A model that has learned tasks: its scores, its answers, and more tasks."""

import json

import pytest

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.errors import UserError
from cmm_dist.evaluation import evaluate as evaluation
from cmm_dist.evaluation.options import EvalOptions
from cmm_dist.storage.model_folder import load_with_embeddings
from cmm_dist.tasks.arc.puzzle_table import embeddings_from
from cmm_dist.tasks.arc.shards import read_problems
from cmm_dist.tools.sweep.plan import Scoring
from cmm_dist.tools.sweep.scoring import measure
from tests import runs
from tests.arc import tasks
from tests.ranks import Job

LEARNING = [
    *("train.batch_size=32", "train.max_steps=500", "optim.lr=1e-2", "optim.warmup_steps=20"),
    *("optim.schedule=cosine", "optim.puzzle_emb_lr=0.03", "ema.decay=0.9"),
    *("act.max_segments=1", "run.log_every=100", "run.eval_every=200", "eval.segments=1"),
    "solve.segments=1",
]


@pytest.fixture(scope="module")
def run(paintings, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    tasks.train(paintings / "shards", folder, *LEARNING)
    return folder


def test_it_learns_each_tasks_rule_and_only_through_the_embeddings(paintings, run, tmp_path):
    tasks.train(paintings / "shards", tmp_path, *LEARNING, "optim.puzzle_emb_lr=0")

    with_them, without = (
        cmm_dist.evaluate(model, paintings / "shards", segments=1) for model in (run, tmp_path)
    )

    print(with_them, without)
    assert with_them["pass@2"] >= 0.9 and without["pass@2"] <= 0.2
    assert with_them["pass@2"] == runs.metrics(run)[-1]["eval/pass@2"]


def test_two_ranks_give_one_ranks_submission_also_from_the_tasks_files(paintings, run, tmp_path):
    options = {"segments": 1, "batch_size": 7}
    cmm_dist.evaluate(run, paintings / "shards", submission=tmp_path / "one.json", **options)

    flags = ["--segments=1", "--batch-size=7", f"--submission={tmp_path / 'two.json'}"]
    result = Job(["eval", run, paintings / "test", *flags], 2).finish()

    assert result.status == 0 and "of this checkpoint alone" in result.output, result.output
    assert (tmp_path / "one.json").read_text() == (tmp_path / "two.json").read_text()


def test_votes_are_pooled_with_the_runs_earlier_ones_on_request(paintings, run):
    alone, pooled = (
        cmm_dist.evaluate(run, paintings / "shards", segments=1, pool_votes=pool)
        for pool in (False, True)
    )

    assert (alone["pooled_steps"], pooled["pooled_steps"]) == ([], [200, 400])
    assert pooled["exact"] < alone["exact"]
    with pytest.raises(UserError, match="no earlier votes on these tasks"):
        cmm_dist.evaluate(run, paintings / "train", pool_votes=True)


def test_a_score_on_outputs_that_were_trained_on_says_so(paintings, run):
    report = cmm_dist.evaluate(run, paintings / "train", segments=1, limit=2)

    assert report["trained_on_test_outputs"] == ["task0", "task1"]


def test_solve_and_the_report_draw_the_attempts(paintings, run, tmp_path, capsys):
    file, picture = paintings / "test/task11.json", tmp_path / "p.png"
    solve = ["solve", str(file), f"--model={run}", "--segments=1"]

    assert main([*solve, "--json"]) == 0
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [line["answer"] for line in lines] == [p["output"] for p in tasks.painting(11)["test"]]
    assert [s.to_json() for s in cmm_dist.load(run).solve(file, segments=1)] == lines
    assert main([*solve, f"--picture={picture}"]) == 0
    assert "attempt 2" in capsys.readouterr().out and picture.read_bytes()[1:4] == b"PNG"
    assert main(["report", str(run), f"--out={tmp_path}/r.html", "--puzzles=2"]) == 0
    page = (tmp_path / "r.html").read_text()
    assert "task11: solved" in page and "<th>pass@2</th>" in page


def test_a_new_task_is_refused_with_the_way_to_add_it_and_that_way_works(paintings, run, tmp_path):
    new = tasks.write_paintings(tmp_path / "new", [21, 22])
    with pytest.raises(UserError, match=r"no embedding for task21, task22.*run\.init_from"):
        cmm_dist.evaluate(run, new)

    old = paintings / "shards"
    shards = cmm_dist.build_shards(
        tmp_path / "s", task="arc", train=old, test=new, size=5, augment=3
    )
    more = [f"run.init_from={run}", "train.max_steps=200", "optim.lr=3e-3"]
    result = tasks.train(shards, tmp_path / "run", *LEARNING, *more)

    assert "80 puzzle embeddings come from" in result.output and "8 are new" in result.output
    before, carried = load_with_embeddings(run)[2], embeddings_from(run, read_problems(shards)[0])
    assert before.vectors.any() and (carried.of(before.ids) == before.vectors).all()
    for data in (new, paintings / "test"):
        assert cmm_dist.evaluate(tmp_path / "run", data, segments=1)["pass@2"] >= 0.75


def test_flags_of_the_other_kind_of_model_are_refused(paintings, run, tiny_shards):
    with pytest.raises(UserError, match="leave out --restarts"):
        cmm_dist.evaluate(run, paintings / "shards", restarts=2)
    with pytest.raises(UserError, match="leave out --submission"):
        cmm_dist.evaluate("sudoku-grid", tiny_shards, submission="s.json")


def test_a_stopped_evaluation_goes_on_where_it_was(paintings, run, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    options, passes = EvalOptions(segments=1, batch_size=10), []

    def evaluate(stop_at=None):
        def count():
            passes.append(None)
            if len(passes) == stop_at:
                raise KeyboardInterrupt

        passes.clear()
        how = {"fingerprint": {"weights": "the same"}, "on_segment": count}
        found = evaluation.evaluate(cmm_dist.load(run), paintings / "shards", options, **how)
        found.journal.remove()
        return found.report(), len(passes)

    whole, every = evaluate()
    with pytest.raises(KeyboardInterrupt):
        evaluate(stop_at=4)

    assert evaluate() == (whole, every - 3)


def test_a_sweep_scores_a_run_by_its_votes(paintings, run):
    score = measure(run, paintings / "shards", Scoring(split="test", segments=1))

    assert score["test"]["pass@2"] == runs.metrics(run)[-1]["eval/pass@2"]


def test_a_submission_replaces_an_earlier_one_of_ours_and_nothing_else(paintings, run, tmp_path):
    task, ours, theirs = paintings / "test/task11.json", tmp_path / "s.json", tmp_path / "t.json"
    for _ in range(2):
        cmm_dist.evaluate(run, task, segments=1, submission=ours)
    theirs.write_text(json.dumps(json.loads(ours.read_text())))  # as another program writes it
    for path, cause in ((task, "would replace the input"), (theirs, "left alone")):
        before = path.read_bytes()
        with pytest.raises(UserError, match=cause):
            cmm_dist.evaluate(run, task, segments=1, submission=path)
        assert path.read_bytes() == before
