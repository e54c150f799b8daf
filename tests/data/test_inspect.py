import json

from cmm_dist import cli
from cmm_dist.data.build import Recipe, build_shards
from cmm_dist.data.describe import describe
from tests.data.samples import official_csv, sample, texts


def inspect(capsys, *words):
    status = cli.main(["inspect", *map(str, words)])
    return status, *capsys.readouterr()


def test_the_tdoku_file_has_18_puzzles_with_one_solution_10_with_none_and_15_with_several(shared):
    summary = describe(shared / "data/sudoku-lists/tdoku_test_puzzles.txt")
    assert summary["solutions"] == {"one": 18, "none": 10, "several": 15}
    assert summary["no_solution_at"] == list(range(19, 29))


def test_a_file_is_summed_up_and_its_bad_rows_are_named(tmp_path, capsys):
    path = tmp_path / "p.csv"
    path.write_text(official_csv(sample()) + f"x,1{'.' * 80},,\nx,123,,\n")
    status, _, error = inspect(capsys, path)
    assert (status, "line 6: wrong length" in error) == (2, True)
    summary = json.loads(inspect(capsys, path, "--json", "--skip-bad")[1])
    assert (summary["puzzles"], summary["labelled"], summary["skipped"]) == (4, 3, 1)
    assert summary["ratings"] == {"count": 3, "min": 0, "mean": 1, "max": 2}
    assert summary["several_solutions_at"] == [5]
    assert "one 3, none 0, several 1" in inspect(capsys, path, "--skip-bad")[1]


def test_a_shard_folder_is_verified_and_its_puzzles_are_printed(tmp_path, capsys):
    puzzles, out = sample("maze", 8), tmp_path / "s"
    (tmp_path / "p.csv").write_text(official_csv(puzzles))
    build_shards(Recipe(out, test=tmp_path / "p.csv", generate=True, count=2))
    summary = json.loads(inspect(capsys, out, "--json")[1])
    assert summary["counts"] == {"train": 16, "validation": 3, "test": 3}
    assert summary["sources"] == {
        "train": "generated",
        "validation": "generated",
        "test": "file:p.csv",
    }
    assert inspect(capsys, out, "--puzzles", "--split", "test")[1].splitlines() == texts(puzzles)[0]
    shard = out / "test-000000.tar"
    shard.write_bytes(shard.read_bytes()[:-1] + b"x")
    status, _, error = inspect(capsys, out)
    assert (status, "test-000000.tar was altered" in error) == (2, True)
