"""The examples' own task, mixer and loss term, named as plugins on the command line."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from cmm_dist import plugins
from cmm_dist.cli import main
from cmm_dist.config.loader import load_config
from cmm_dist.errors import UserError
from tests import runs

EXAMPLES = Path(__file__).parents[1] / "examples"
LIFE, PARTS = EXAMPLES / "life.py", EXAMPLES / "mixer_and_loss.py"
OWN = [f"plugins={PARTS}", "model.mixer=window", "model.options.reach=2"]
OWN += ["loss.terms.small_logits=5", "loss.options.small_logits.limit=0.1", "run.eval_every=3"]


def cmm(*words):
    """In a process of its own, which has seen no plugin."""
    command = [sys.executable, "-m", "cmm_dist", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture(scope="module")
def shards(tmp_path_factory):
    folder = tmp_path_factory.mktemp("life") / "shards"
    sizes = ["--size=4", "--count=40", "--test-count=30"]
    result = cmm("shards", "--plugin", LIFE, "--task=life", "--generate", *sizes, "--out", folder)
    assert result.returncode == 0, result.stderr
    return folder


@pytest.fixture(scope="module")
def reference(shards, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    runs.train(shards, folder, *OWN, ranks=1, prepare=runs.halt_at_random)
    return folder


@pytest.mark.parametrize(
    "engine",
    [
        ["engine.zero_stage=3", "engine.activation_checkpointing=true"],
        pytest.param(["engine.compile=true"], marks=pytest.mark.slow),
    ],
)
def test_own_parts_give_one_ranks_result_on_two_ranks_that_resume(
    shards, reference, tmp_path, engine
):
    for length in ("train.max_steps=3", "train.max_steps=6"):
        result = runs.train(shards, tmp_path, *OWN, *engine, length, prepare=runs.halt_at_random)

    assert "resuming from" in result.output
    runs.assert_close(tmp_path, reference)


def test_own_options_take_effect_and_alggradnorm_adapts_an_own_term(reference):
    first, *_, last = runs.metrics(reference)

    assert runs.last_tensors(reference)["weights/low.0.mixer.hear.weight"].shape == (16, 1, 5, 5)
    assert first["loss/small_logits"] > 0 and last["weight/small_logits"] < 5
    assert "eval/valid" in last and "eval/blank_cell" not in last


def test_loading_a_model_runs_no_code_and_names_the_plugin(reference, tmp_path, capsys):
    board = "....###........."

    assert main(["solve", "--model", str(reference), board]) == 2
    assert "needs the task life, from the plugin life" in capsys.readouterr().err
    assert "window" not in plugins.names("mixer")
    solved = cmm("solve", "--plugin", PARTS, "--model", reference, board, "--json")
    assert json.loads(solved.stdout)["status"] == "unsolved"


def test_a_csv_of_a_named_task_is_read_and_its_answers_checked(tmp_path, capsys):
    file = tmp_path / "life.csv"
    file.write_text("question,answer\n....###.........,.#...#...#......\n")
    words = ["shards", f"--plugin={shutil.copy(LIFE, tmp_path)}", "--task=life", f"--train={file}"]

    assert main([*words, f"--out={tmp_path / 'a'}"]) == 0
    assert "4x4 life" in capsys.readouterr().out
    file.write_text("question,answer\n....###.........,................\n")
    assert main([*words, f"--out={tmp_path / 'b'}"]) == 2
    assert "line 2: the checker of life refuses the answer" in capsys.readouterr().err


def test_tokens_alone_make_a_task_and_each_missing_member_is_named(tmp_path, capsys):
    (plugin := tmp_path / "bare.py").write_text(
        "from cmm_dist.tasks import Task\nclass Bare(Task):\n    name, symbols = 'bare', 'ab'\n"
    )
    (tmp_path / "p.csv").write_text(f"question,answer\n{4 * 'abba'},{4 * 'baab'}\n")
    (tmp_path / "q.csv").write_text(f"question\n{4 * 'abba'}\n")
    words = ["shards", f"--plugin={plugin}", "--task=bare", f"--out={tmp_path / 's'}"]

    assert main([*words, f"--train={tmp_path / 'p.csv'}"]) == 0
    (tmp_path / "grids.txt").write_text("abba\nbbba\naaab\nabab\n\n" * 2)
    assert main(["inspect", str(tmp_path / "grids.txt"), *words[1:3], "--puzzles"]) == 0
    assert capsys.readouterr().out.endswith(2 * "abbabbbaaaababab\n")
    assert (
        main([*words, "--generate", "--size=2"])
        == main([*words, f"--train={tmp_path / 'q.csv'}"])
        == 2
    )
    errors = capsys.readouterr().err
    assert "bare has no generator" in errors and "bare has no solver" in errors


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("model.options.raech=1", "not an option of the mixer window; its options are reach"),
        ("loss.options.small_logits.limit=high", "valid number"),
        ("loss.terms.small_logit=1", "Did you mean loss.terms.small_logits"),
        ("plugins=absent.py", "the plugin absent.py does not exist"),
    ],
)
def test_a_mistake_in_a_plugins_settings_is_named(word, cause):
    with pytest.raises(UserError, match=cause):
        load_config("demo", [*OWN, word])


def test_an_installed_package_needs_no_flag(tmp_path, monkeypatch):
    shutil.copy(LIFE, tmp_path)
    (info := tmp_path / "life-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: life\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[cmm_dist.plugins]\nlife = life\n")
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}:{EXAMPLES.parent}")

    result = cmm("shards", "--task=life", "--generate", "--size=5", "--out", tmp_path / "shards")

    assert "5x5 life" in result.stdout
