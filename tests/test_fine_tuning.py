"""`cmm train run.init_from=MODEL data.path=...` needs no preset."""

import shutil
from pathlib import Path

import pytest

from cmm_dist.cli import main
from cmm_dist.cli.batch import command_from
from cmm_dist.config.loader import load_config
from cmm_dist.config.unused import changed_settings
from cmm_dist.storage.card import SHIPPED
from cmm_dist.storage.fine_tuning import settings_of_model
from cmm_dist.storage.run_folder import RunFolder
from tests.ranks import Job

RELEASE = Path(__file__).parent / "fixtures" / "v1-third"


def fine_tuning(model):
    words = [f"run.init_from={model}", "data.path=mine"]
    return load_config(settings_of_model(words), words)


def test_a_shipped_model_brings_the_settings_of_its_preset():
    config = fine_tuning("sudoku-cmm")

    changed = changed_settings(load_config("sudoku_cmm"), config)
    of_the_run = {"data.path", "run.dir", "run.init_from", "run.compare_with", "engine.compile"}
    assert changed.keys() == of_the_run
    assert (config.model.h_cycles, config.solve.h_cycles) == (2, 8)
    assert config.run.dir == "runs/sudoku-cmm-finetuned"


def test_a_model_of_an_older_run_brings_that_runs_settings_but_no_plugin():
    config = settings_of_model([f"run.init_from={RELEASE / 'plugin/run/best'}", "data.path=mine"])

    stored = RunFolder(RELEASE / "plugin" / "run").config()
    assert (config.loss, config.optim) == (stored.loss, stored.optim)
    assert (config.model.mixer, config.model.options.gain) == ("scaled_mean", 0.5)
    assert stored.plugins and not config.plugins


def test_a_model_that_records_only_its_network_gets_the_defaults(tmp_path):
    config = fine_tuning(shutil.copytree(RELEASE / "terms" / "model", tmp_path / "alone"))

    assert (config.model.hidden_size, config.optim.lr) == (8, 1e-4)


def test_a_card_cannot_make_a_plugin_run(tmp_path):
    card = shutil.copytree(SHIPPED / "groups", tmp_path / "model") / "config.yaml"
    card.write_text(card.read_text().replace("training:\n", "training:\n  plugins: [theirs.py]\n"))

    assert fine_tuning(card.parent).plugins == ()


def test_a_fine_tuned_run_is_compared_with_another_only_on_request():
    start = {"run.init_from": "sudoku-cmm"}
    asked = start | {"run.compare_with": "runs/other"}

    assert load_config("sudoku_laptop").run.compare_with == "sudoku-cmm"
    assert load_config("sudoku_laptop", start).run.compare_with is None
    assert load_config("sudoku_laptop", asked).run.compare_with == "runs/other"


@pytest.mark.parametrize(
    ("words", "remedy"), [([], "give --config"), (["run.init_from=sudoku-cmm"], "add data.path")]
)
def test_what_is_missing_is_named(words, remedy, capsys):
    assert main(["train", *words]) == 2
    assert remedy in capsys.readouterr().err


def test_under_slurm_no_default_preset_takes_the_models_place():
    assert command_from(["run.init_from=groups"]) == ["train", "run.init_from=groups"]


def test_it_trains_without_a_warning_or_a_comparison(tiny_groups, tmp_path):
    words = ["run.init_from=groups", f"data.path={tiny_groups}", f"run.dir={tmp_path / 'run'}"]
    words += ["train.max_steps=1", "train.batch_size=2", "optim.warmup_steps=0", "eval.limit=0"]

    result = Job(["train", *words, "engine.compile=false"], 1).finish()

    assert result.status == 0 and "warning" not in result.output, result.output
    config, preset = RunFolder(tmp_path / "run").config(), load_config("groups")
    assert (config.model, config.loss) == (preset.model, preset.loss)
    exported = fine_tuning(shutil.copytree(tmp_path / "run" / "model", tmp_path / "alone"))
    assert (exported.train.batch_size, exported.optim) == (2, config.optim)
