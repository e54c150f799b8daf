import weakref
from dataclasses import replace

import numpy as np
import pytest

from cmm_dist.evaluation.protocol import Protocol
from tests.evaluation.stand_ins import Scripted, evaluated, make_puzzles, solved_at

PUZZLES = make_puzzles(5)


DEFAULT = Protocol()


def evaluate(model, blocks, protocol=DEFAULT, **options):
    asked = {name: getattr(protocol, name) for name in ("segments", "restarts", "noise")}
    return evaluated(model, blocks, **asked, **options).report()


def five_fates(puzzle, segment, luck):
    return [
        (segment >= 2, 1.0 if segment >= 2 else -1.0),  # solved, and it knows
        (segment == 3, -1.0),  # solved unawares, and lost again
        (segment >= 5, 1.0),  # halts too soon
        (luck != 0, 1.0 if luck else -1.0),  # needs a restart
        (segment >= 20, 1.0 if segment >= 20 else -1.0),  # needs more segments
    ][puzzle]


def exact(report):
    return {name: round(score["exact"] * 5) for name, score in report["scores"].items()}


@pytest.mark.parametrize(
    ("protocol", "early_stop", "headline", "solved"),
    [
        (Protocol(), False, "paper", {"paper": 2, "halting": 1, "checker": 3}),
        (Protocol(), True, "checker", {"halting": 1, "checker": 3}),
        (Protocol(3), False, "fixed", {"fixed": 2, "halting": 2, "checker": 2}),
        (Protocol(20), False, "fixed", {"paper": 2, "fixed": 3, "halting": 2, "checker": 4}),
        (Protocol(20, 2, 0.1), False, "checker", {"paper": 2, "halting": 3, "checker": 5}),
        (Protocol(2, 2, 0.1), False, "checker", {"paper": 2, "halting": 2, "checker": 2}),
        (Protocol(noise=0.1), False, "fixed", {"fixed": 3, "halting": 2, "checker": 4}),
    ],
)
def test_the_figures_stand_apart(protocol, early_stop, headline, solved):
    report = evaluate(Scripted(PUZZLES, five_fates), [PUZZLES], protocol, early_stop=early_stop)
    assert exact(report) == solved
    assert (report["headline"], report["exact"]) == (headline, solved[headline] / 5)


def test_the_default_runs_16_segments_and_early_stop_only_what_is_needed():
    for early_stop, segments in ((False, 5 * 16), (True, 1 + 1 + 2 + 3 + 16)):
        model = Scripted(PUZZLES, solved_at([1, 1, 2, 3, 99]))
        report = evaluate(model, [PUZZLES], early_stop=early_stop, batch_size=2)
        assert sum(model.batches) == segments
        assert report["mean_segments"] == report["computed_segments"] == segments / 5


def test_one_evaluation_gives_the_checkers_share_at_smaller_budgets():
    report = evaluate(Scripted(PUZZLES, five_fates), [PUZZLES], Protocol(20, 3, 0.1))
    assert report["accepted_within"] == {
        "segments": {1: 0, 2: 0.2, 4: 0.4, 8: 0.6, 16: 0.6, 20: 0.8},
        "restarts": {1: 0.8, 2: 1, 3: 1},
    }


def test_labels_never_pick():
    mislabelled = replace(PUZZLES, labels=PUZZLES.inputs)  # which is the model's wrong answer
    report = evaluate(Scripted(PUZZLES, solved_at([3] * 5)), [mislabelled], Protocol(4, 2, 0.1))
    assert exact(report) == {"paper": 0, "halting": 0, "checker": 0}


def test_accuracy_is_split_by_rating():
    rated = replace(PUZZLES, ratings=np.array([0, 0, 29, 5000, np.nan]))
    model = Scripted(PUZZLES, solved_at([1, 99, 1, 99, 1]))
    bands = evaluate(model, [rated[:1], rated[1:]])["by_rating"]
    assert {band["rating"]: (band["puzzles"], band["exact"]) for band in bands} == {
        "0 to <1": (2, 0.5),
        "10 to <30": (1, 1),
        "1000 and up": (1, 0),
        "unrated": (1, 1),
    }
    assert evaluate(model, [PUZZLES])["by_rating"] == []


def test_blocks_are_let_go_as_they_are_scored():
    alive, most = weakref.WeakSet(), []

    def blocks():
        for _ in range(60):
            alive.add(block := PUZZLES[:])
            most.append(len(alive))
            yield block

    model = Scripted(PUZZLES, solved_at([1, 1, 2, 3, 4]))
    assert evaluate(model, blocks(), early_stop=True, batch_size=4)["puzzles"] == 300
    assert max(most) <= 4


def test_an_answer_is_lost_if_it_was_right_once_and_is_wrong_at_the_end():
    fates = ["000", "011", "110", "101"]  # never found; kept; lost; lost and found again
    model = Scripted(PUZZLES, lambda puzzle, segment, _: (fates[puzzle][segment - 1] == "1", -1.0))

    evaluation = evaluated(model, [PUZZLES[:4]], segments=3)

    assert np.count_nonzero(evaluation.rows["solved_at"]) == 3
    assert evaluation.metrics()["lost"] == 1 / 3


def test_the_halting_head_picks_its_first_stop_or_else_the_last_answer():
    right, stops = ["010", "001"], ["011", "000"]

    def script(puzzle, segment, _):
        return right[puzzle][segment - 1] == "1", int(stops[puzzle][segment - 1]) - 0.5

    rows = evaluated(Scripted(PUZZLES, script), [PUZZLES[:2]], segments=3).rows

    assert rows["halting/exact"].all() and rows["halting/segments"].tolist() == [2, 3]


def test_the_sample_holds_the_first_puzzles_and_their_answers_across_batches():
    model = Scripted(PUZZLES, solved_at([1, 99, 1, 99, 1]))

    puzzles, answers = evaluated(model, [PUZZLES], keep=3, batch_size=2).sample()

    assert (puzzles.inputs == PUZZLES.inputs[:3]).all()
    assert puzzles.right(answers).tolist() == [True, False, True]
