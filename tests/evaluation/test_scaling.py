"""`cmm scaling` gives the figures of `cmm eval` for a whole grid, from fewer passes."""

import csv

import pytest

from cmm_dist.cli import main
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.evaluation import scaling
from cmm_dist.evaluation.model import Model
from cmm_dist.evaluation.options import ScalingOptions
from cmm_dist.evaluation.scorer import Scorer
from cmm_dist.tasks import Task
from tests.evaluation.stand_ins import (
    SUDOKU,
    Scripted,
    ScriptedModel,
    evaluated,
    make_puzzles,
    tiny_network,
    write_csv,
)

PUZZLES = make_puzzles(24)


def lucky(puzzle, segment, luck):
    """Right at some segments of some runs. The head is sometimes wrongly sure."""
    right = (luck > 0.3 or puzzle % 4 == 0) and segment >= 1 + (puzzle + int(7 * luck)) % 5
    return right, luck - 1 + 0.1 * segment


@pytest.fixture
def grid(monkeypatch):
    monkeypatch.setattr(scaling, "_with_cycles", lambda recursion, cycles: recursion)
    monkeypatch.setattr(scaling, "segment_flops", lambda *_: 10)

    def measure(scripted, **options):
        model, blocks = ScriptedModel(scripted), [scripted.puzzles]
        return scaling.measure_scaling(model, blocks, ScalingOptions.of(**options))[0]

    return measure


@pytest.mark.parametrize("kind", ["checked", "unchecked", "voted"])
def test_every_row_is_what_an_evaluation_with_its_settings_gives(grid, kind):
    class Twice(Scorer):
        def ask(self, question):
            return question[None].repeat(2, 0)

    own = {"name": "unchecked", "symbols": ".1234", "scorer": Twice if kind == "voted" else None}
    task = SUDOKU if kind == "checked" else type("Unchecked", (Task,), own)(4)
    puzzles = Puzzles(task, PUZZLES.inputs, PUZZLES.labels)
    together, apart = Scripted(puzzles, lucky), Scripted(puzzles, lucky)

    rows = grid(together, segments="1,2,5", restarts="1,2,4", noise="0.1")

    assert len(rows) == 3 * (2 + 2 + 1 + 1) and len({row["exact"] for row in rows}) > 5
    for row in rows:
        settings = {name: row[name] for name in ("segments", "restarts", "noise")}
        report = evaluated(
            apart, [puzzles], early_stop=row["answer"] != "fixed", **settings
        ).report()
        score = report["scores"][row["answer"]]
        for name in ("exact", "cell", "mean_segments"):
            assert row[name] == score[name], (row, name)
        assert row["flops"] == 10 * score["mean_segments"]
    assert sum(together.batches) < sum(apart.batches) / 2


def test_no_run_is_computed_twice_or_further_than_a_setting_needs(grid):
    never, at_two = (
        Scripted(PUZZLES, s) for s in (lambda *_: (False, 0.0), lambda _, at, luck: (at >= 2, 0.0))
    )

    for scripted in (never, at_two):
        grid(scripted, segments="1,4,8", restarts="2,3")

    assert sum(never.batches) == 24 * 3 * 8
    assert sum(at_two.batches) == 24 * (8 + 1 + 1)  # only runs of one segment need restarts


def test_the_command_writes_a_table_of_flops_and_a_figure_and_replaces_only_its_own(
    tmp_path, capsys
):
    model = Model(tiny_network(expansion=3, inner_multiple=1)).save(tmp_path / "model")
    data, out = write_csv(tmp_path / "a.csv", PUZZLES[:4]), tmp_path / "out"
    words = ["scaling", str(model), str(data), "--segments=1,2", "--cycles=1,3", f"--out={out}"]

    assert main(words) == 0

    with (out / "scaling.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["answer"] == "fixed"]
    # A block has a SwiGLU over 17 tokens and one over 8 channels, each twice as wide inside.
    call, heads = 2 * 3 * (17 * 34 * 8 + 8 * 16 * 17), 2 * 8 * (16 * 6 + 2)
    expected = [segments * (cycles * 3 * call + heads) for cycles in (1, 3) for segments in (1, 2)]
    assert [float(row["flops"]) for row in rows] == expected
    assert (out / "scaling.pdf").read_bytes().startswith(b"%PDF")
    assert "4 puzzles from file:a.csv" in capsys.readouterr().out
    assert scaling.check_outputs(out, [])
    (out / "scaling.csv").write_text("mine")
    assert main(words) == 2 and (out / "scaling.csv").read_text() == "mine"
