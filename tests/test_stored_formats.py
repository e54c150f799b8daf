"""What a release stored opens in every later one. The fixtures are never made again.

7747551 wrote fixtures/v1, 8784c35 wrote v1-second and 7909e48 wrote v1-third. Each expected.json
holds what that release itself computed from them.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch

import cmm_dist
from cmm_dist import plugins
from cmm_dist.cli import main
from cmm_dist.config.loader import config_from, load_config, presets, settings_of
from cmm_dist.config.migration import migrate_settings
from cmm_dist.data.shards.manifest import verify_shards
from cmm_dist.data.shards.tars import read_split
from cmm_dist.errors import UserError
from cmm_dist.storage.card import SHIPPED, read_folder
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.training.resume import checkpoint_to_resume
from tests import runs
from tests.ranks import Job

RELEASES = [Path(__file__).parent / "fixtures" / name for name in ("v1", "v1-second", "v1-third")]
FIRST, SECOND, THIRD = RELEASES
OF_FIRST, OF_SECOND, OF_THIRD = (json.loads((r / "expected.json").read_text()) for r in RELEASES)
PUZZLE = "231.........1.2."
PLUGIN = THIRD / "plugin" / "flips.py"
# Each run with its shards, and its losses up to step 4.
RUNS = {
    "v1/run": (FIRST / "shards", OF_FIRST["losses_of_an_unbroken_run"]),
    "v1-second/demo": (FIRST / "shards", OF_SECOND["runs"]["demo"]["losses"]),
    "v1-second/sudoku_lean": (FIRST / "shards", OF_SECOND["runs"]["sudoku_lean"]["losses"]),
    "v1-third/terms": (THIRD / "shards", OF_THIRD["terms"]["losses"]),
    "v1-third/weights": (THIRD / "shards", OF_THIRD["weights"]["losses"]),
    "v1-third/plugin/run": (THIRD / "plugin" / "shards", OF_THIRD["plugin/run"]["losses"]),
}


def interface_of(release):
    return json.loads((release / "interface.json").read_text())


@pytest.mark.parametrize(("release", "expected"), [(FIRST, OF_FIRST), (THIRD, OF_THIRD)])
@pytest.mark.parametrize("split", ["train", "validation", "test"])
def test_shards_give_their_puzzles(release, expected, split):
    verify_shards(release / "shards")

    found = [
        [block.task.to_text(question), block.task.to_text(answer)]
        for block in read_split(release / "shards", split)
        for question, answer in zip(block.inputs, block.labels, strict=True)
    ]
    assert found == expected["puzzles"][split]


def test_shards_of_pairs_give_their_values():
    (block,) = read_split(SECOND / "pairs", "train")

    found = [block.task.express(*pair) for pair in zip(block.inputs, block.labels, strict=True)]
    assert sorted(found) == [[1], [5, 2]]


def logits_of(folder, puzzle):
    model = cmm_dist.load(folder)
    return model.logits(torch.from_numpy(model.task.from_text([puzzle])).long(), 2).cpu()


def test_a_model_of_the_first_release_gives_its_logits():
    found = logits_of(FIRST / "run" / "model", OF_FIRST["puzzles"]["test"][0][0])[:, 0, 0]

    torch.testing.assert_close(
        found, torch.tensor(OF_FIRST["first_cell_logits"]), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize(
    ("run", "expected"),
    [
        (SECOND / "demo", OF_SECOND["runs"]["demo"]["logits"]),
        (SECOND / "sudoku_lean", OF_SECOND["runs"]["sudoku_lean"]["logits"]),
        (THIRD / "terms", OF_THIRD["logits"]),
    ],
)
def test_a_model_of_a_later_release_gives_its_logits(run, expected):
    assert logits_of(run, PUZZLE)[-1, 0, 3].tolist() == pytest.approx(expected, abs=1e-4)


def test_a_card_without_a_halting_rule_gets_its_runs_or_else_bce(tmp_path):
    run = shutil.copytree(FIRST / "run", tmp_path / "run")
    config = run / "config.yaml"
    config.write_text(config.read_text().replace("halting: bce", "halting: q_learning"))
    alone = shutil.copytree(run / "model", tmp_path / "alone")

    assert read_folder(run / "model")[0].halting == "q_learning"
    assert read_folder(alone)[0].halting == read_folder(SHIPPED / "sudoku-lean")[0].halting == "bce"


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes_from_its_own_config_with_the_losses_of_its_release(tmp_path, name):
    run, (shards, expected) = shutil.copytree(FIRST.parent / name, tmp_path / "run"), RUNS[name]
    words = [f"data.path={shards}", f"run.dir={run}", "train.max_steps=4"]
    words += [f"plugins={PLUGIN}"] if "plugin" in name else []

    result = Job(
        ["train", "--config", run / "config.yaml", *words], 1 + (name == "v1/run")
    ).finish()

    assert result.status == 0 and "resuming from" in result.output, result.output
    assert [row["loss/total"] for row in runs.metrics(run)] == pytest.approx(expected, rel=1e-4)
    assert runs.last_state(run)["format_version"] == 2
    assert "aux_scale" not in (run / "config.yaml").read_text()


def test_old_weights_become_the_numbers_that_multiplied_the_terms():
    stored = RunFolder(THIRD / "weights").config()  # 1000, 50 and 100, at a scale of 0.008

    expected = {"lm": 1, "bce": 0.5, "rep_x": 8, "rep_z": 0.4, "equil_z": 0.8}
    assert stored.loss.active == pytest.approx(expected)


def test_a_stored_config_may_be_a_base_but_takes_no_old_weight_on_top(tmp_path):
    stored, mine = THIRD / "weights" / "config.yaml", tmp_path / "mine.yaml"
    mine.write_text(f"base: {stored}\nloss.terms.rep_x: 3\n")

    assert load_config(mine).loss.active == load_config(stored).loss.active | {"rep_x": 3}
    with pytest.raises(UserError, match=r"Use loss\.terms"):
        load_config(stored, ["loss.weights.rep_x=3"])


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_setting_that_a_file_lacks_gets_the_default_of_its_day(release):
    defaults = interface_of(release)["settings"]
    then = {k: v for k, v in defaults.items() if not k.startswith(("loss.weights.", "loss.aux_sc"))}

    now = settings_of(config_from(migrate_settings({}, "an empty file")))

    assert {key: now[key] for key in then} == then


def resumable(run, config):
    return checkpoint_to_resume(run, config, run.facts()["data"]["checksum"])


def test_a_changed_default_that_a_run_never_used_does_not_keep_it_from_resuming():
    run = RunFolder(SECOND / "sudoku_lean")  # it has no repulsion and no AlgGradNorm
    today = {"loss.repulsion_group": 4, "loss.balance.rule": "capped"}

    assert resumable(run, load_config(run.path / "config.yaml", today)) == run.checkpoints()[-1]


def test_a_run_whose_preset_has_changed_is_told_how_to_resume():
    run = RunFolder(SECOND / "sudoku_lean")
    words = [*OF_SECOND["runs"]["sudoku_lean"]["words"].split(), f"run.dir={run.path}"]

    with pytest.raises(UserError, match=r"was .* use --config \S+sudoku_lean/config\.yaml"):
        resumable(run, load_config("sudoku_lean", words))


def test_a_plugins_stored_fingerprints_still_match():
    plugins.load([str(PLUGIN)])
    stored = RunFolder(THIRD / "plugin" / "run").facts()["code"]
    del stored["symbols"]

    assert len(stored) == 4
    assert {key: plugins.fingerprint_of(*key.split()[1:]) for key in stored} == stored
    assert cmm_dist.load(THIRD / "plugin" / "run").task.name == "flips"


def test_a_sweep_keeps_its_runs_and_scores(tmp_path, monkeypatch, capsys):
    for name in ("sweep", "shards"):
        shutil.copytree(THIRD / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    run = RunFolder("sweep/plain/seed-0")
    before = runs.metrics(run.path)

    assert main(["table", "sweep", "--columns", "test/cell"]) == 0
    table = capsys.readouterr().out
    assert main(["sweep", str(THIRD / "sweep.yaml")]) == 0

    assert "27.1" in table and "25.0" in table  # as the release printed them
    assert runs.metrics(run.path) == before and "[1/2] training" not in capsys.readouterr().err
    assert load_config(THIRD / "sweep/plain/seed-0/requested.yaml") == run.config()


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_released_flag_and_preset_still_exists(release, capsys):
    for command, flags in interface_of(release)["flags"].items():
        with pytest.raises(SystemExit):
            main([command, "--help"])
        described = capsys.readouterr().out
        assert [flag for flag in flags.split() if flag not in described] == []
    assert set(interface_of(release)["presets"].split()) <= set(presets())
