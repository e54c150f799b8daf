"""`cmm eval` gives the same figures on any number of ranks, and after a kill."""

import json
import os
import signal

import pytest

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.errors import UserError
from cmm_dist.evaluation.scorer import Scorer
from cmm_dist.storage.model_folder import export_model
from tests.evaluation.stand_ins import make_puzzles, tiny_network, write_csv
from tests.ranks import Job

PUZZLES = make_puzzles(37)
FLAGS = ["--segments=3", "--precision=fp32", "--json"]


@pytest.fixture(autouse=True)
def journals(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "cmm-dist/evaluations"


@pytest.fixture
def words(tmp_path):
    network = tiny_network()
    export_model(tmp_path / "model", network.config, network.task, network.state_dict(), {})
    csv = write_csv(tmp_path / "puzzles.csv", PUZZLES, ratings=list(range(37)))
    return [str(tmp_path / "model"), str(csv)]


def figures(report):
    return {key: value for key, value in json.loads(json.dumps(report)).items() if key != "seconds"}


def on_ranks(arguments, ranks, prepare=None):
    cache = {"XDG_CACHE_HOME": os.environ["XDG_CACHE_HOME"]}
    return Job(["eval", *arguments], ranks, prepare, cache).finish()


def alone(arguments, capsys):
    assert main(["eval", *arguments]) == 0
    return figures(json.loads(capsys.readouterr().out))


@pytest.mark.parametrize("flags", ["--batch-size=4", "--batch-size=1 --restarts=2 --early-stop"])
def test_three_ranks_count_each_puzzle_once_and_give_one_ranks_figures(words, flags, capsys):
    arguments = [*words, *FLAGS, *flags.split()]

    report = figures(json.loads(on_ranks(arguments, 3).output))

    assert report["puzzles"] == 37 and 0 < report["cell"] < 1
    assert report == alone(arguments, capsys)


def die_in_the_third_round(rank):
    real, calls = Scorer.judge, []

    def score(*arguments):
        calls.append(None)
        if len(calls) == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        return real(*arguments)

    Scorer.judge = score


@pytest.mark.parametrize(("change", "scored"), [(None, 21), ("puzzles", 25), ("flags", 37)])
def test_a_killed_evaluation_goes_on_where_it_was_and_reuses_nothing_that_has_changed(
    words, journals, capsys, monkeypatch, tmp_path, change, scored
):
    arguments = [*words, *FLAGS, "--batch-size=4"]
    assert on_ranks(arguments, 2, die_in_the_third_round).status == -signal.SIGKILL
    (journal,) = journals.iterdir()
    journal.write_text(journal.read_text() + '\n["cut sho')
    if change == "puzzles":
        write_csv(tmp_path / "puzzles.csv", PUZZLES[[1, 0, *range(2, 37)]], list(range(37)))
    arguments += ["--segments=2"] * (change == "flags")
    real, seen = Scorer.judge, []

    def score(scorer, part, attempts):
        seen.append(len(part))
        return real(scorer, part, attempts)

    monkeypatch.setattr(Scorer, "judge", score)

    resumed = alone(arguments, capsys)

    assert sum(seen) == scored and journal.exists() == (change == "flags")
    assert resumed == alone(arguments, capsys) and sum(seen) == scored + 37


def test_a_cache_that_cannot_be_written_costs_a_warning_and_no_result(words, tmp_path, capsys):
    (tmp_path / "cmm-dist").touch()

    assert main(["eval", *words, *FLAGS, "--batch-size=4"]) == 0

    out, err = capsys.readouterr()
    assert json.loads(out)["puzzles"] == 37 and err.count("it will begin anew") == 1


def test_the_function_gives_the_commands_report_on_ranks_of_its_own(words, capsys):
    report = cmm_dist.evaluate(*words, ranks=2, segments=3, precision="fp32", batch_size=8)

    assert figures(report) == alone([*words, *FLAGS, "--batch-size=8"], capsys)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"limt": 3}, "unknown option limt"), ({"limit": 0}, "limit"), ({"ranks": 0}, "ranks must")],
)
def test_the_function_refuses_a_bad_option(words, options, message):
    with pytest.raises(UserError, match=message):
        cmm_dist.evaluate(*words, **options)
