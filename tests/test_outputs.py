"""No command writes over its input, or over a file that another kind of command wrote."""

import gzip
import json
import shutil

import pytest
from matplotlib.figure import Figure
from PIL import Image

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.data.shards.manifest import read_manifest, verify_shards
from cmm_dist.errors import UserError
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.training.resume import checkpoint_to_resume
from cmm_dist.utils.outputs import OutputFigure, OutputFile
from tests.handmade import row, tiny_config, write_run

NOTES = OutputFile("cmm notes", rb"notes:")
MAZES = ["shards", "--generate", "--task=maze", "--size=6", "--count=9", "--test-count=3"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_file_is_written_where_there_is_none_an_empty_one_or_one_of_its_kind(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "earlier").write_text("notes: old")
    for name in ("new", "empty", "earlier"):
        assert NOTES.write(tmp_path / name, "notes: new").read_text() == "notes: new"


def test_an_input_is_refused_under_any_of_its_names_even_if_we_wrote_it(tmp_path):
    (source := tmp_path / "a").write_text("notes: mine")
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    for name in ("a", "soft", "hard", f"../{tmp_path.name}/a"):
        with pytest.raises(UserError, match="would replace the input"):
            NOTES.check(tmp_path / name, inputs=[None, "-", "1" * 900, str(source)])


@pytest.mark.parametrize("suffix", ["png", "svg", "pdf"])
def test_a_figure_replaces_its_own_kind_and_no_other_matplotlib_figure(tmp_path, suffix):
    kind, path = OutputFigure("cmm solve --picture"), tmp_path / f"a.{suffix}"
    kind.save(kind.save(path, Figure()), Figure())
    for write in (Figure().savefig, lambda path: OutputFigure("cmm other").save(path, Figure())):
        path.unlink()
        write(path)
        before = path.read_bytes()
        with pytest.raises(UserError, match="left alone"):
            kind.save(path, Figure())
        assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("flags", "name", "content"),
    [
        ("--out mine.html", "mine.html", b"<!doctype html><title>My page</title>"),
        ("", "run/report.html", b"<!doctype html><title>My page</title>"),
        ("--bundle mine.tar.gz", "mine.tar.gz", gzip.compress(b"my thesis")),
        ("--figures .", "loss-lm.csv", b"step,loss\n1,0.5\n"),
        ("--figures .", "loss-lm.pdf", b"%PDF-1.5\n"),
    ],
    ids=["page", "default page", "bundle", "numbers", "plot"],
)
def test_a_report_replaces_an_earlier_report_and_nothing_else(
    tiny_shards, tmp_path, monkeypatch, capsys, flags, name, content
):
    monkeypatch.chdir(tmp_path)
    write_run(tiny_config(tiny_shards, tmp_path / "run"), [{"step": 1, "loss/lm": 2.0}])
    words = ["report", "run", "--puzzles=0", *flags.split()]
    (tmp_path / name).write_bytes(content)
    before = contents(tmp_path)

    assert main(words) == 2
    assert "left alone" in capsys.readouterr().err and contents(tmp_path) == before

    (tmp_path / name).unlink()
    assert main(words) == main(words) == 0
    assert (tmp_path / name).exists()


def test_solve_draws_over_neither_its_own_maze_nor_another_picture(tmp_path, capsys):
    for name in ("maze.png", "photo.png"):
        Image.new("L", (5, 5), "white").save(tmp_path / name)
    before = contents(tmp_path)
    for name, cause in (("maze.png", "would replace the input"), ("photo.png", "left alone")):
        assert main(["solve", str(tmp_path / "maze.png"), f"--picture={tmp_path / name}"]) == 2
        assert cause in capsys.readouterr().err and contents(tmp_path) == before


def test_an_export_leaves_another_programs_onnx_file_alone(tmp_path, capsys):
    (out := tmp_path / "a.onnx").write_bytes(theirs := b"\x08\x09\x12\x07pytorch")
    assert main(["export", "sudoku-lean", f"--onnx={out}"]) == 2
    assert "left alone" in capsys.readouterr().err and out.read_bytes() == theirs


def test_different_shards_are_replaced_only_with_overwrite(tmp_path, capsys):
    words = [*MAZES, f"--out={tmp_path / 's'}"]
    assert main(words) == main(words) == 0
    before = contents(tmp_path)

    assert main([*words, "--seed=1"]) == 2
    assert "--overwrite" in capsys.readouterr().err and contents(tmp_path) == before

    assert main([*words, "--seed=1", "--overwrite"]) == 0
    assert read_manifest(tmp_path / "s").seed == 1


def test_other_pairs_from_python_do_not_replace_the_first(tmp_path):
    cmm_dist.build_shards(tmp_path / "s", train=([[1, 2]], [[2, 1]]))
    before = contents(tmp_path)
    with pytest.raises(UserError, match="other shards"):
        cmm_dist.build_shards(tmp_path / "s", train=([[1, 2]], [[1, 2]]))
    assert contents(tmp_path) == before


def test_repeating_a_build_repairs_a_damaged_shard(tmp_path):
    assert main([*MAZES, f"--out={tmp_path / 's'}"]) == 0
    (tmp_path / "s/train-000000.tar").write_bytes(b"cut")
    assert main([*MAZES, f"--out={tmp_path / 's'}"]) == 0
    verify_shards(tmp_path / "s")


@pytest.mark.parametrize("flag", ["--train", "--test"])
def test_shards_never_replace_their_source_even_with_overwrite(tiny_mazes, tmp_path, capsys, flag):
    source = shutil.copytree(tiny_mazes, tmp_path / "s")
    before = contents(tmp_path)
    assert main(["shards", f"{flag}={source}", "--count=5", f"--out={source}", "--overwrite"]) == 2
    assert "would replace the input" in capsys.readouterr().err and contents(tmp_path) == before


@pytest.mark.parametrize("name", ["votes", "model", "best"])
def test_a_new_run_refuses_a_folder_in_which_it_would_delete_a_users_files(
    tiny_shards, tmp_path, name
):
    (tmp_path / name).mkdir()
    (tmp_path / name / "mine.txt").write_text("mine")
    with pytest.raises(UserError, match=f"its {name} would be overwritten"):
        checkpoint_to_resume(RunFolder(tmp_path), tiny_config(tiny_shards, tmp_path), "")


def test_a_run_that_starts_again_does_not_delete_the_weights_that_it_starts_from(
    tiny_shards, tmp_path
):
    config = tiny_config(tiny_shards, tmp_path, f"run.init_from={tmp_path / 'best'}")
    run = write_run(config, [row(1)])
    (tmp_path / "run.json").write_text(json.dumps(run.facts() | {"step": 0}))
    run.best.mkdir()
    with pytest.raises(UserError, match="would replace the input"):
        checkpoint_to_resume(run, config, "")
