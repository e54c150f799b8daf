import re

import pytest

from cmm_dist.cli import main
from cmm_dist.config import hints
from cmm_dist.config.loader import dump_config, load_config, presets, settings_of
from cmm_dist.config.schema import Config
from cmm_dist.errors import UserError

CLEAN = "base: sudoku_128\n# réglages\noptim:\n  lr: 1e-4\nrun: {dir: no, seed: 010}\n"


def write(tmp_path, content, name="mine.yaml"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def test_the_command_line_beats_the_file_which_beats_its_base(tmp_path):
    config = load_config(write(tmp_path, CLEAN), ["train.max_steps=5e4", "optim.betas=[0.8, 0.9]"])

    assert (config.optim.lr, config.run.dir, config.run.seed) == (0.0001, "no", 10)
    assert (config.model.hidden_size, config.train.batch_size) == (128, 1000)
    assert (config.train.max_steps, config.optim.betas) == (50_000, (0.8, 0.9))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("  lr", "\N{NO-BREAK SPACE}\N{NO-BREAK SPACE}lr").encode(),
        CLEAN.replace("optim:\n  lr", "optim.lr").encode(),
        ("---\n" + CLEAN + "model:\n  # hidden_size: 64\n").encode(),
    ],
)
def test_a_config_means_the_same_however_it_was_saved(tmp_path, content):
    expected = load_config(write(tmp_path, CLEAN, "clean.yaml"))

    assert load_config(write(tmp_path, content)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("optim:\n\tlr: 1\n", "line 2.*not tabs"),
        ("optim: {lr: 1}\noptim: {eps: 1}\n", "line 2.*`optim` is given twice"),
        ("optim: {lr: 1}\noptim.lr: 2\n", "optim.lr is given twice"),
        ("optim:\n  lr: 0,001\n", "optim.lr=0,001.*number"),
        ("", "expected settings"),
        ("base: mine.yaml\n", "leads back"),
        ("base: sudoku_64\n", "sudoku_64 is neither.*sudoku_128"),
        ("format_version: 3\n", "version 3; upgrade"),
        ("arch: {H_cycles: 3}\n", "arch.H_cycles. Did you mean model.h_cycles"),
        ("modle: {layers: 1}\n", "modle.layers. Did you mean model.layers"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        load_config(write(tmp_path, content))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.hiden_size=64", "Did you mean model.hidden_size"),
        ("lr=1e-4", "Did you mean optim.lr"),
        ("H_cycles=2", r"Did you mean model.h_cycles\?"),
        ("arch.L_cycles=2", r"Did you mean model.l_cycles\?"),
        ("model.H_layers=2", r"Did you mean model.h_layers\?"),
        ("arch.L_layers=2", r"Did you mean model.layers\?"),
        ("global_batch_size=384", r"Did you mean train.batch_size\?"),
        ("+run_name=a", r"Did you mean wandb.name\?"),
        ("batch_size=384", r"Did you mean train.batch_size or eval.batch_size\?"),
        ("eval_interval=5", "run.eval_every, which counts steps"),
        ("puzzle_emb_lr=1", "optim.puzzle_emb_lr"),
        ("colour=red", "unknown setting colour. The sections are"),
        ("model.noise=0.1", "is a section.*model.noise.sigma"),
        ("optim.lr", "expected key=value"),
        ("optim.lr=-1", "optim.lr=-1.*greater than 0"),
        ("optim.lr=nan", "optim.lr=nan.*finite"),
        ("train.batch_size=2.5", "train.batch_size=2.5.*integer"),
        ("train.batch_size=1", "pairs"),
        ("engine.zero_stage=4", "engine.zero_stage=4.*3"),
        ("engine.precision=fp8", "engine.precision=fp8.*'bf16'"),
        ("act.max_segments=4", "N_accum <= N_super"),
    ],
)
def test_a_bad_setting_is_refused_with_the_remedy(override, message):
    with pytest.raises(UserError, match=message):
        load_config("sudoku_512", [override])


@pytest.mark.parametrize("preset", presets())
def test_a_resolved_config_reads_back_as_itself(tmp_path, preset):
    config = load_config(preset)

    assert load_config(write(tmp_path, dump_config(config))) == config


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["optim.lrr=1"], "optim.lr"),
        (["data.path=/no/such/shards"], "/no/such/shards"),
        (["--ranks", "5", "train.batch_size=4"], "train.batch_size=4"),
        (["train.micro_batch_size=2"], "loss.repulsion_group"),
    ],
)
def test_a_mistake_stops_training_with_status_2_before_any_work(tmp_path, capsys, arguments, cause):
    status = main(["train", f"run.dir={tmp_path / 'run'}", "--config", "demo", *arguments])

    (line,) = capsys.readouterr().err.splitlines()
    assert status == 2 and cause in line
    assert not (tmp_path / "run").exists()


def test_a_missing_file_is_not_taken_for_the_preset_of_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    with pytest.raises(UserError, match=r"no file demo\.yaml here\. For the preset, write demo$"):
        load_config("demo.yaml")
    assert load_config("configs/demo.yaml") == load_config("demo")


@pytest.mark.parametrize(
    ("override", "description"),
    [
        ("optim.lr=-1", "The peak learning rate"),
        ("optim.betas=[2, 0.9]", "running averages of the gradient and of its square"),
        ("loss.terms.lm=-1", "A weight of 0 turns the term off"),
        ("model.mixer=mpl", "exchanges information between cells"),
        ("act.options.probability=high", "the head's probability exceeds this value"),
    ],
)
def test_an_error_about_a_setting_quotes_its_description(override, description):
    with pytest.raises(UserError, match=description):
        load_config("demo", [override, "act.halting=confident"])


def test_every_hint_names_settings_that_exist():
    named = re.findall(r"\w+\.\w+", " ".join([*hints._OURS.values(), *hints._NOT_HERE.values()]))

    assert named and set(named) <= set(settings_of(Config()))
