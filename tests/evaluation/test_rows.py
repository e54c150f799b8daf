"""`cmm eval --rows` writes the puzzles whose means it prints."""

import csv
import json

import numpy as np
import pytest

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.storage.model_folder import export_model, load_network
from cmm_dist.tasks import Task, get_task
from tests.evaluation.stand_ins import (
    SUDOKU,
    Scripted,
    evaluated,
    make_puzzles,
    tiny_network,
    write_csv,
)
from tests.ranks import Job

PUZZLES = make_puzzles(11)


@pytest.fixture
def words(tmp_path, monkeypatch):
    """A model that solves some: the shipped weights fit any size of Sudoku."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    trained = load_network("sudoku-lean")
    config = trained.config.model_copy(update={"h_cycles": 2})
    export_model(tmp_path / "model", config, SUDOKU, trained.state_dict(), {})
    data = write_csv(tmp_path / "puzzles.csv", PUZZLES, ratings=["", *range(10)])
    flags = ["--segments=2", "--noise=0.7", "--precision=fp32", "--batch-size=4", "--json"]
    return ["eval", str(tmp_path / "model"), str(data), *flags]


def test_the_means_of_the_rows_are_the_printed_figures_on_one_rank_and_on_two(
    words, tmp_path, capsys
):
    assert main([*words, "--rows", str(tmp_path / "one.csv")]) == 0
    alone = json.loads(capsys.readouterr().out)
    cache = {"XDG_CACHE_HOME": str(tmp_path)}
    job = Job([*words, "--rows", str(tmp_path / "two.jsonl")], 2, None, cache)
    shared = json.loads(job.finish().output)
    with (tmp_path / "one.csv").open() as file:
        one = list(csv.DictReader(file))
    two = [json.loads(line) for line in (tmp_path / "two.jsonl").read_text().splitlines()]

    assert one == [{key: "" if v is None else str(v) for key, v in row.items()} for row in two]
    assert [(row["puzzle"], row["rating"]) for row in two[:3]] == [(1, None), (2, 0), (3, 1)]
    for report in (alone, shared):
        assert 0 < report["exact"] < 1 and len(two) == report["puzzles"] == 11
        for name in ("exact", "valid", "cell"):
            assert np.mean([row[name] for row in two]) == pytest.approx(report[name])
        shares, blanks = ([row[name] for row in two] for name in ("blank_cell", "blanks"))
        assert np.average(shares, weights=blanks) == pytest.approx(report["blank_cell"])
        halting = np.mean([row["halting_exact"] for row in two])
        assert halting == pytest.approx(report["scores"]["halting"]["exact"])


@pytest.mark.parametrize("early_stop", [False, True])
@pytest.mark.parametrize("checker", [True, False])
def test_a_row_tells_when_its_puzzle_was_first_solved_and_when_it_halted(checker, early_stop):
    class Unchecked(Task):
        name, symbols = "unchecked", ".1234"

    puzzles = Puzzles(SUDOKU if checker else Unchecked(4), PUZZLES.inputs[:3], PUZZLES.labels[:3])
    right, halts = [(2, 3), (1, 2, 3, 4), ()], [3, 9, 1]
    network = Scripted(puzzles, lambda n, at, luck: (at in right[n], 1 if at >= halts[n] else -1))

    rows = evaluated(network, [puzzles], segments=4, early_stop=early_stop, batch_size=2).columns()

    found = list(zip(rows["solved_at"], rows["halted_at"], rows["exact"], strict=True))
    assert found == [(2, 3, early_stop), (1, None, 1), (None, 1, 0)]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("puzzles.csv", "would replace the input"),
        ("a.txt", "must end in"),
        ("no/a.csv", "no folder"),
    ],
)
def test_a_slip_in_the_name_overwrites_nothing(words, tmp_path, capsys, name, cause):
    before = (tmp_path / "puzzles.csv").read_bytes()

    assert main([*words, "--rows", str(tmp_path / name)]) == 2

    assert cause in capsys.readouterr().err and (tmp_path / "puzzles.csv").read_bytes() == before


def test_without_labels_exact_is_the_checkers_in_every_column(tmp_path):
    task = get_task("groups", 2, {"cells": 2, "memberships": 2})
    network = tiny_network(task, mixer="groups")
    export_model(tmp_path / "model", network.config, task, network.state_dict(), {})
    puzzles = [{"values": 3, "input": [clue, 0], "groups": [[0, 1]]} for clue in (1, 2, 3)]
    puzzles.append({"values": 2, "input": [0] * 12, "groups": [[n, n + 1] for n in range(11)]})
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, puzzles)))

    report = cmm_dist.evaluate(tmp_path / "model", tmp_path / "a.jsonl", rows=tmp_path / "r.jsonl")

    rows = [json.loads(line) for line in (tmp_path / "r.jsonl").read_text().splitlines()]
    assert len({row["key"] for row in rows}) == 4 and not rows[-1]["exact"]
    for name, figure in (("exact", "paper"), ("checker_exact", "checker")):
        assert np.mean([row[name] for row in rows]) == report["scores"][figure]["exact"]
