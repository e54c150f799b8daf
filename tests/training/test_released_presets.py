"""Runs that the first release began go on as they were, though today's presets differ."""

import re
from pathlib import Path

import pytest

from cmm_dist.config.loader import load_as_released, load_config, presets
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tools.sweep.expand import expand
from cmm_dist.training import loop
from tests import runs
from tests.ranks import Job

RELEASED = Path(__file__).parents[2] / "configs" / "released-1"
# As a user would have typed them: without the settings that came later.
WORDS = [word for word in runs.TINY if not word.startswith("loss.")]


def train(preset, shards, folder, *more, prepare=None):
    if isinstance(preset, Path):  # as that release read it, without today's defaults
        more = (
            *more,
            "loss.balance.rule=equal",
            "loss.repulsion_group=null",
            "optim.follow_minutes=0",
            "act.halting=bce",
        )
    words = [f"--config={preset}", f"data.path={shards}", f"run.dir={folder}", *WORDS, *more]
    return Job(["train", *words], 1, prepare).finish()


def test_a_run_on_a_released_preset_resumes_by_its_command_and_says_so(tiny_shards, tmp_path):
    train(RELEASED / "demo.yaml", tiny_shards, tmp_path / "whole", "run.eval_every=3")
    train(
        RELEASED / "demo.yaml",
        tiny_shards,
        tmp_path / "parts",
        "run.eval_every=3",
        "train.max_steps=3",
    )

    result = train("demo", tiny_shards, tmp_path / "parts", "run.eval_every=3")

    assert result.status == 0 and "began on an earlier release's preset" in result.output
    assert RunFolder(tmp_path / "parts").config().loss.balance.rule == "equal"
    runs.assert_identical(tmp_path / "parts", tmp_path / "whole")


def test_a_sweep_that_began_on_a_released_preset_keeps_it_for_all_its_runs(tiny_shards, tmp_path):
    settings = dict(word.split("=") for word in [*WORDS, f"data.path={tiny_shards}"])
    file = tmp_path / "sweep.yaml"
    file.write_text(f"base: demo\nout: {tmp_path / 'out'}\nseeds: [0, 1]\nsettings: {settings}")
    before = expand(file).jobs
    train(RELEASED / "demo.yaml", tiny_shards, before[0].run.path, "train.max_steps=1")

    rules = [[job.config.loss.balance.rule for job in jobs] for jobs in (before, expand(file).jobs)]
    assert rules == [["capped", "capped"], ["equal", "equal"]]


@pytest.mark.parametrize(
    "preset", [name for name in presets() if re.search("(128|512)(?!_as_written|_recipe)", name)]
)
def test_the_cmm_presets_have_changed_and_are_still_known_as_they_were(preset):
    now, then = load_config(preset).loss, load_as_released(preset).loss

    assert now.active["equil_z"] >= 0.2 and then.active["equil_z"] == 0.004
    assert now.balance.enabled == then.balance.enabled


def as_the_first_release(rank):
    loop.refuse_ignored_settings = lambda model: None


def test_a_setting_that_the_mixer_ignores_stops_a_new_run_and_not_an_old_one(tiny_shards, tmp_path):
    words = ["demo", tiny_shards, tmp_path, "model.mixer=grid", "model.activation=tanh"]

    refused = train(*words)
    train(*words, "train.max_steps=1", prepare=as_the_first_release)
    resumed = train(*words, "train.max_steps=2")

    assert refused.status == 2 and "grid ignores model.activation=tanh" in refused.output
    assert resumed.status == 0 and "resuming from" in resumed.output
