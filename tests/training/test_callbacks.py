"""Users' callbacks, TensorBoard, and a run that has no validation split."""

import os
import runpy
from pathlib import Path

import optuna
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cmm_dist
from cmm_dist.errors import UserError
from cmm_dist.storage.run_folder import RunFolder
from tests import runs


@pytest.fixture
def settings(tiny_shards, tmp_path):
    given = dict(word.split("=") for word in runs.TINY)
    return given | {"data.path": tiny_shards, "run.dir": tmp_path / "run"}


def test_callbacks_and_tensorboard_get_each_row_once_across_a_stop_and_a_replay(settings, tmp_path):
    settings |= {"tensorboard.enabled": True, "run.checkpoint_every": 1}
    rows, folder = [], RunFolder(tmp_path / "run")

    def stop_early(row):
        if row["step"] == 2:
            raise cmm_dist.StopTraining(os.getpid())

    run = cmm_dist.train("demo", settings | {"train.max_steps": 999}, 1, [rows.append, stop_early])

    assert run.status == "stopped" and 2 <= run.step < 999 and rows == run.metrics[:2]
    assert run.model.notes["step"] == run.step
    # As if the job had been killed between logging its last step and saving it.
    folder.checkpoint_path(run.step).rename(tmp_path / "lost")
    replayed, rows = run.step, []

    run = cmm_dist.train("demo", settings | {"train.max_steps": replayed + 1}, 1, [rows.append])

    assert [row["step"] for row in rows] == [replayed, replayed + 1] and rows == run.metrics[-2:]
    events = EventAccumulator(str(run.path / "tensorboard")).Reload()
    losses = [(event.step, event.value) for event in events.Scalars("loss/lm")]
    assert losses == [(row["step"], pytest.approx(row["loss/lm"])) for row in run.metrics]
    assert [image.step for image in events.Images("eval/boards")] == [run.step]


def test_the_optuna_example_prunes_a_trial_and_its_run_is_saved(settings, tmp_path):
    score = runpy.run_path(str(Path(__file__).parents[2] / "examples/tune.py"))["score"]
    study = optuna.create_study(pruner=optuna.pruners.ThresholdPruner(lower=0.99))
    settings |= {"train.max_steps": 999, "run.eval_every": 1}

    study.optimize(lambda trial: score(trial, settings), n_trials=1)

    (trial,), run = study.trials, RunFolder(tmp_path / "run/0")
    assert trial.state == optuna.trial.TrialState.PRUNED and run.facts()["status"] == "stopped"
    assert trial.intermediate_values == {1: run.metrics()[0]["eval/cell"]}


def test_callbacks_that_are_not_a_list_of_functions_are_refused(settings):
    with pytest.raises(UserError, match="list of functions"):
        cmm_dist.train("demo", settings, callbacks=print)


def test_without_a_validation_split_there_is_no_best_and_asking_for_it_says_why(
    settings, tmp_path, capsys
):
    sizes = {"size": 4, "count": 20, "test_count": 5, "validation": 0}
    shards = cmm_dist.build_shards(tmp_path / "shards", generate=True, **sizes)

    run = cmm_dist.train("demo", settings | {"data.path": shards, "train.max_steps": 1})

    assert run.eval_split == "test" and not (run.path / "best").exists()
    assert "5 test puzzles" in (said := capsys.readouterr().err) and "no best/ is kept" in said
    with pytest.raises(UserError, match=r"no validation split.*--validation"):
        cmm_dist.load(run.path / "best")


def test_a_finished_run_is_scored_again_when_its_evaluation_settings_change(settings, tiny_shards):
    before = cmm_dist.train("demo", settings | {"train.max_steps": 2})
    changed = {"train.max_steps": 2, "eval.limit": 20, "eval.segments": 1, "solve.restarts": 3}

    after = cmm_dist.train("demo", settings | changed)

    expected = cmm_dist.evaluate(
        after, tiny_shards, split="validation", limit=20, segments=1, restarts=1, precision="fp32"
    )
    assert (after.status, after.step, after.config.eval.limit) == ("finished", 2, 20)
    assert [row["loss/lm"] for row in after.metrics] == [row["loss/lm"] for row in before.metrics]
    assert after.metrics[-1]["eval/cell"] == expected["cell"] != before.metrics[-1]["eval/cell"]
    for folder in (after.path, after.path / "best"):
        assert cmm_dist.load(folder).notes["scores"]["cell"] == expected["cell"]
    assert after.model.defaults.restarts == 3
