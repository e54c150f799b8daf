import errno
import http.server
import os
import signal
import subprocess
import sys
import threading
import tracemalloc
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from cmm_dist import cli
from cmm_dist.data.build import Recipe, build_shards
from cmm_dist.data.shards import staging
from cmm_dist.data.shards.manifest import read_manifest, verify_shards
from cmm_dist.errors import UserError
from tests.data.samples import boards, official_csv, read, sample, save_arrays, texts
from tests.tasks.reference import is_sudoku_answer, maze_label

SCRIPT = Path(__file__).parents[2] / "data_pipeline/build_shards.py"
MAZES = {"generate": True, "task": "maze", "size": 6, "count": 20, "test_count": 5}
MAZE_FLAGS = ["--generate", "--task", "maze", "--size", "6", "--count", "20", "--test-count", "5"]


def build(out, **flags):
    return build_shards(Recipe(out=out, **flags))[1]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def saved(path, puzzles):
    path.write_text(official_csv(puzzles))
    return path


def stock_read(folder, split):
    import webdataset

    tars = [str(path) for path in sorted(folder.glob(f"{split}-*.tar"))]
    records = list(webdataset.WebDataset(tars, shardshuffle=False).decode())
    return [np.concatenate([r[key] for r in records]) for key in ("inputs.npy", "labels.npy")]


def test_real_sudoku_shards_open_with_stock_webdataset_and_every_variant_is_valid(shared, tmp_path):
    build(tmp_path / "s", train=shared / "data/sudoku-extreme", augment=30)
    inputs, labels = stock_read(tmp_path / "s", "train")
    assert (inputs.shape, inputs.dtype, len(set(boards(inputs)))) == (
        (31_000, 81),
        np.uint8,
        31_000,
    )
    assert ((inputs == 1) | (inputs == labels)).all()
    grids = labels.reshape(-1, 9, 9)
    boxes = grids.reshape(-1, 3, 3, 3, 3).swapaxes(2, 3).reshape(-1, 9, 9)
    for units in (grids, grids.swapaxes(1, 2), boxes):
        assert (np.sort(units) == np.arange(2, 11)).all()
    given = read(shared / "data/sudoku-extreme/test.csv")
    assert np.array_equal(stock_read(tmp_path / "s", "test")[0], given.inputs)
    assert np.array_equal(read(tmp_path / "s").ratings, given.ratings)


def test_real_maze_shards_open_with_stock_webdataset_and_are_labelled_anew(shared, tmp_path):
    manifest = build(tmp_path / "s", train=shared / "data/maze-hard", count=20)
    inputs, labels = stock_read(tmp_path / "s", "train")
    assert (len(set(boards(inputs))), manifest.count("test")) == (160, 1000)
    assert labels.tolist() == [maze_label(question, 30) for question in inputs.tolist()]


@pytest.mark.parametrize("flags", [MAZES, {"generate": True, "size": 6, "count": 9, "augment": 3}])
def test_the_same_seed_gives_the_same_bytes_and_another_seed_does_not(tmp_path, flags):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        build(tmp_path / name, seed=seed, **flags)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    assert read_manifest(tmp_path / "a").checksum != read_manifest(tmp_path / "c").checksum


def test_with_overlap_kept_no_generated_puzzle_or_variant_is_literally_held_out(tmp_path):
    flags = {"size": 4, "clues": 4, "count": 200, "validation": 300, "test_count": 500}
    manifest = build(tmp_path / "s", generate=True, augment=50, keep_overlap=True, **flags)
    train, validation, test = (
        read(tmp_path / "s", split=split) for split in ("train", "validation", "test")
    )
    held_out = set(boards(validation.inputs) + boards(test.inputs))
    assert (len(train), len(set(boards(train.inputs[:200]))), len(held_out)) == (10_200, 200, 800)
    assert not held_out & set(boards(train.inputs))
    assert manifest.leaks["test"]["equivalent"] > 450
    assert manifest.leaks["test"]["identical"] == 0
    assert manifest.sources == dict.fromkeys(("train", "validation", "test"), "generated")


def test_a_puzzle_with_few_variants_gives_each_once_and_a_warning(tmp_path, capsys, monkeypatch):
    # A finished grid has a known number of variants, but is no puzzle to a task that reveals.
    monkeypatch.setattr("cmm_dist.tasks.sudoku.Sudoku.reveals", False)
    (tmp_path / "p.txt").write_text("1234341221434321\n")
    flags = ["--train", str(tmp_path / "p.txt"), "--augment", "200", "--out", str(tmp_path / "s")]
    assert cli.main(["shards", *flags]) == 0
    train = read(tmp_path / "s", split="train")
    assert len(train) == len(set(boards(train.inputs))) == 96
    assert all(is_sudoku_answer(grid, grid, 4) for grid in train.inputs)
    assert "105 variants fewer" in capsys.readouterr().err


def test_a_draw_is_even_over_the_source_and_apart_from_the_validation_split(tmp_path):
    puzzles = sample("sudoku", 6, 3000)
    source = saved(tmp_path / "train.csv", puzzles)
    manifest = build(tmp_path / "s", train=source, count=600, validation=100, augment=0)
    train, validation = (read(tmp_path / "s", split=split) for split in ("train", "validation"))
    assert (manifest.base_puzzles, manifest.source) == (600, "file:train.csv")
    assert len(set(train.ratings) | set(validation.ratings)) == 700
    assert np.array_equal(train.inputs, puzzles.inputs[train.ratings.astype(int)])
    assert all(160 < n < 240 for n in Counter(train.ratings // 1000).values())
    assert (
        build(tmp_path / "s", train=source, count=None, augment=0, overwrite=True).base_puzzles
        == 3000
    )


def test_the_solver_labels_a_list_and_skipped_rows_are_recorded(tmp_path):
    (tmp_path / "p.txt").write_text("\n".join([*texts(sample())[0], "1" + "." * 80]))
    with pytest.raises(UserError, match="line 4: the puzzle has several solutions"):
        build(tmp_path / "s", train=tmp_path / "p.txt")
    assert build(tmp_path / "s", train=tmp_path / "p.txt", augment=0, skip_bad=True).skipped == 1
    assert np.array_equal(read(tmp_path / "s", split="train").labels, sample().labels)


def test_an_augmented_source_gives_its_original_puzzles(tmp_path):
    save_arrays(tmp_path / "npy/train", sample(count=6), group=3)
    assert build(tmp_path / "a", train=tmp_path / "npy", augment=4).count("train") == 10
    again = build(tmp_path / "b", train=tmp_path / "a", augment=1)
    assert (again.count("train"), again.source) == (4, "npy:npy/train")


def test_memory_stays_flat_at_ten_times_the_puzzles(tmp_path, monkeypatch):
    monkeypatch.setattr("cmm_dist.data.shards.augment._CELLS_AT_ONCE", 2**17)
    peaks = []
    for count in (30, 300):
        source = saved(tmp_path / "train.csv", sample(count=300)[:count])
        tracemalloc.start()
        build(tmp_path / f"s{count}", train=source, augment=100)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--generate", "--task", "maze", "--augment", "8"], "at most 7"),
        (["--generate", "--train", "x"], "give one"),
        (["--generate", "--size", "5"], "4, 6, 9"),
        (
            ["--generate", "--size", "4", "--clues", "15", "--count", "9000", "--keep-overlap"],
            "only about 4,608",
        ),
        (["--generate", "--size", "4", "--clues", "15", "--test-count", "9"], "--keep-overlap"),
        (["--generate", "--count", "0"], "--count must be a whole number of 1 or more"),
        (["--size", "4"], "add --generate"),
        (["--train", "nowhere.csv"], "nowhere.csv does not exist"),
        ([], "offline"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(tmp_path, capsys, flags, cause):
    assert cli.main(["shards", *flags, "--out", str(tmp_path / "s")]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["notes.txt", "manifest.json", "train-000000.tar"])
def test_a_folder_that_is_not_ours_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(UserError, match="left alone"):
        build(tmp_path, **MAZES)
    assert contents(tmp_path) == {name: b"{}"}


def test_two_builds_cannot_write_one_folder(tmp_path):
    with staging.staged(tmp_path / "s"), pytest.raises(UserError, match="another build"):
        build(tmp_path / "s", **MAZES)


def test_a_full_disk_is_named_and_older_shards_stay_whole(tmp_path, monkeypatch):
    build(tmp_path / "s", **MAZES)
    before = contents(tmp_path / "s")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(UserError, match="No space left"):
        build(tmp_path / "s", seed=1, **MAZES)
    assert contents(tmp_path / "s") == before


KILLED_BUILDER = """
import itertools, os, signal, sys
from cmm_dist import cli
from cmm_dist.data.shards import staging

calls = itertools.count(1)
def fatal(call):
    def counted(*args):
        if next(calls) == int(sys.argv[1]):
            os.kill(os.getpid(), signal.SIGKILL)
        return call(*args)
    return counted
os.fsync, os.rename = fatal(os.fsync), fatal(os.rename)
if sys.argv[2] == "nfs":
    staging._exchange = lambda *_: False
sys.exit(cli.main(["shards", *sys.argv[3:]]))
"""


def killed_at(call, system, out):
    command = [sys.executable, "-c", KILLED_BUILDER, str(call), system, *MAZE_FLAGS, "--overwrite"]
    status = subprocess.run([*command, "--out", out, "--seed", "1"], capture_output=True).returncode
    assert status in (0, -signal.SIGKILL)
    return bool(status)


def test_a_killed_first_build_leaves_no_folder(tmp_path):
    assert killed_at(2, "local", tmp_path / "s")
    with pytest.raises(UserError, match="cmm shards --out"):
        read_manifest(tmp_path / "s")


@pytest.mark.parametrize(("system", "first_call"), [("local", 1), ("nfs", 5)])
def test_a_builder_killed_at_any_step_leaves_the_old_shards_or_the_new(
    tmp_path, system, first_call
):
    out = tmp_path / "data/s"
    build(tmp_path / "new", seed=1, **MAZES)
    build(out, **MAZES)
    old, new, call = contents(out), contents(tmp_path / "new"), first_call
    while killed_at(call, system, out):
        whole = out
        if system == "nfs" and not out.exists():
            whole = tmp_path / "data/.s.building/old"
            with pytest.raises(UserError, match=f"mv {whole} {out}"):
                read_manifest(out)
        verify_shards(whole)
        assert contents(whole) in (old, new)
        build(out, overwrite=True, **MAZES)
        call += 1
    assert call > 5
    assert contents(out) == new
    assert [path.name for path in out.parent.iterdir()] == ["s"]


def test_with_no_arguments_the_benchmark_comes_from_the_hub(tmp_path):
    puzzles = sample(count=300)
    files = {"train.csv": official_csv(puzzles[:12]), "test.csv": official_csv(puzzles[12:20])}

    class Hub(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            name = self.path.removeprefix("/datasets/sapientinc/sudoku-extreme/resolve/main/")
            content = files.get(name, "").encode()
            self.send_response(200 if content else 404)
            self.send_header("X-Repo-Commit", "a" * 40)
            self.send_header("ETag", f'"{len(content):040x}"')
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            return content

        def do_GET(self):
            self.wfile.write(self.do_HEAD())

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        env = {key: value for key, value in os.environ.items() if not key.startswith("HF_")}
        env |= {
            "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "HF_HOME": str(tmp_path / "cache"),
            "HF_HUB_DISABLE_TELEMETRY": "1",
            "no_proxy": "127.0.0.1",
        }
        sudoku, maze = (
            subprocess.run(
                [sys.executable, SCRIPT, *flags],
                cwd=tmp_path,
                env=env,
                capture_output=True,
                text=True,
            )
            for flags in ([], ["--task", "maze"])
        )
        server.shutdown()
    assert sudoku.returncode == 0, sudoku.stderr
    manifest = read_manifest(tmp_path / "data/sudoku")
    assert (manifest.count("train"), manifest.count("test")) == (12 * 1001, 8)
    assert manifest.source_of("test") == "huggingface:sapientinc/sudoku-extreme"
    assert maze.returncode == 2
    assert all(word in maze.stderr for word in ("maze-30x30-hard-1k", "--train", "--generate"))


def test_revealed_variants_gain_up_to_n_true_clues_and_nothing_else_changes(tmp_path):
    flags = {"generate": True, "size": 6, "count": 1, "test_count": 4, "augment": 60}
    build(tmp_path / "plain", **flags)
    build(tmp_path / "easier", reveal=3, **flags)

    inputs, labels = stock_read(tmp_path / "easier", "train")
    clues = (inputs != 1).sum(1).astype(int)
    assert set(clues - clues[0]) == {0, 1, 2, 3}
    assert ((inputs == 1) | (inputs == labels)).all()
    assert (inputs[0] == stock_read(tmp_path / "plain", "train")[0][0]).all()
    plain, easier = (contents(tmp_path / name)["test-000000.tar"] for name in ("plain", "easier"))
    assert plain == easier and read_manifest(tmp_path / "easier").reveal == 3
    with pytest.raises(UserError, match="--reveal"):
        build(tmp_path / "maze", reveal=3, **MAZES)
