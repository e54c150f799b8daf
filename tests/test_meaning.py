"""Settings mean what they say."""

import pytest
import yaml

from cmm_dist.config.loader import dump_config, load_config, presets
from cmm_dist.config.schedule import Schedule
from cmm_dist.errors import UserError
from cmm_dist.tasks import get_task
from cmm_dist.training.unused_settings import check_settings


@pytest.mark.parametrize("preset", presets())
def test_a_presets_weights_are_the_numbers_that_multiply_its_terms(preset):
    written = yaml.safe_load(presets()[preset].read_text()).get("loss", {})
    loss = load_config(preset).loss

    assert all(loss.active.get(term, 0) == float(w) for term, w in written.get("terms", {}).items())
    assert all(getattr(loss.terms, term) == weight for term, weight in loss.active.items())


@pytest.mark.parametrize(
    ("word", "remedy"),
    [
        ("loss.weights.equil_z=0.5", "as before: loss.terms.equil_z=0.002$"),
        ("loss.weights.bce=0.5", "as before: loss.terms.bce=0.5$"),
        ("loss.weights.rep_x=much", "Use loss.terms.NAME"),
        ("loss.aux_scale=0.008", "Use loss.terms.NAME"),
    ],
)
def test_an_old_weight_is_refused_with_what_to_write_instead(tmp_path, word, remedy):
    file = tmp_path / "mine.yaml"

    with pytest.raises(UserError, match=f"^command line: .*{remedy}"):
        load_config("sudoku_512", [word])
    for head in ("", "base: sudoku_512\n", "format_version: 1\nbase: sudoku_512\n"):
        file.write_text(head + word.replace("=", ": "))
        with pytest.raises(UserError, match=f"mine.yaml: .*{remedy}"):
            load_config(file)


def test_a_new_run_gets_no_default_that_is_known_to_fail_unless_it_asks(tmp_path):
    file = tmp_path / "mine.yaml"
    file.write_text("loss: {terms: {rep_z: 0.1}, balance: {enabled: true}}")
    asked = ["loss.balance.rule=equal", "loss.repulsion_group=null"]

    def chosen(config):
        return config.loss.balance.rule, config.loss.repulsion_group, config.loss.active["rep_z"]

    assert chosen(load_config(file)) == ("capped", 4, 0.1)
    assert chosen(load_config(file, asked)) == ("equal", None, 0.1)
    assert chosen(load_config(file, ["train.micro_batch_size=3"])) == ("capped", 3, 0.1)


def test_the_cosine_ends_with_the_minutes_unless_it_is_told_not_to():
    words = ["train.max_steps=100000", "train.max_minutes=10", "optim.lr=1", "optim.final_ratio=0"]
    by_minutes = Schedule(load_config("demo", words), 1000)
    by_steps = Schedule(load_config("demo", [*words, "optim.follow_minutes=false"]), 1000)

    assert [by_minutes.learning_rate(21, s) for s in (300, 600)] == pytest.approx([0.5, 0])
    assert by_steps.learning_rate(21, 600) == pytest.approx(1)


def warnings_of(*words, source="trm_maze"):
    return check_settings(load_config(source, words), get_task("maze", 9), 1000)


@pytest.mark.parametrize(
    "word",
    [
        "optim.eps=0.5",
        "optim.final_ratio=0.77",
        "optim.puzzle_emb_lr=0.77",
        "loss.return_noise=0.77",
        "loss.aux_stride=77",
        "loss.repulsion_group=77",
        "loss.balance.alpha=0.77",
        "train.extra_clues=77",
        "train.extra_clues=16",  # as in another preset
        "train.warmup_clues=77",
        "train.warmup_clue_steps=77",
        "model.noise.kind=multiplicative",
    ],
)
def test_a_setting_with_no_effect_is_named(word):
    (said,) = warnings_of(word)

    assert said.startswith(f"{word} has no effect, since ")


def test_so_is_one_in_the_users_file_and_not_one_of_its_base(tmp_path):
    (file := tmp_path / "mine.yaml").write_text("base: groups\nloss: {aux_stride: 8}\n")

    (said,) = warnings_of(source=file)

    assert said.startswith("loss.aux_stride=8 has no effect")


def test_a_setting_that_the_mixer_ignores_is_refused_unless_it_is_inherited(tmp_path):
    words = ["model.mixer=neighbours", "model.activation=tanh", "loss.aux_stride=77"]
    (stored := tmp_path / "config.yaml").write_text(dump_config(load_config("trm_maze", words)))

    with pytest.raises(UserError, match=r"neighbours ignores model\.activation=tanh"):
        warnings_of(*words)
    assert warnings_of(source=stored) == []
    assert warnings_of("model.mixer=neighbours", "optim.warmup_steps=1", source="demo") == []


def test_a_setting_with_an_effect_is_not():
    assert warnings_of("train.extra_clues=0") == []
    assert warnings_of() == warnings_of("optim.name=adamw", "optim.eps=0.5") == []
    assert warnings_of("loss.terms.equil_z=1", "loss.aux_stride=77") == []


def test_a_warm_up_longer_than_the_run_is_named():
    (said,) = warnings_of("train.max_steps=100")

    assert "optim.warmup_steps=2000 is longer than the run's 100 steps" in said


def test_evaluations_come_early_and_then_at_their_period():
    schedule = Schedule(load_config("demo", ["run.eval_from=25", "run.eval_every=300"]), 1000)

    assert [s for s in range(1, 901) if schedule.evaluates(s)] == [25, 50, 100, 200, 300, 600, 900]


def test_extra_clues_fall_to_none_as_the_root_of_the_steps_left():
    schedule = Schedule(load_config("demo", ["train.extra_clues=20", "train.max_steps=100"]), 1000)

    assert [schedule.extra_clues(segments) for segments in (0, 75, 96, 100)] == [20, 10, 4, 0]


def test_warmup_clues_fall_within_their_own_steps_until_the_extra_clues_are_more():
    clues = ["train.warmup_clues=60", "train.warmup_clue_steps=4", "train.extra_clues=20"]
    length = ["train.max_steps=100", "train.segments_per_step=2"]
    schedule = Schedule(load_config("demo", [*clues, *length]), 1000)

    assert [schedule.extra_clues(2 * step) for step in (0, 3, 4, 75)] == [60, 30, 20, 10]
