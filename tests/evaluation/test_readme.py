"""A model folder has a card for the hub, and a copy of its plugin that nothing runs unasked."""

import sys

from huggingface_hub import ModelCard
from markdown_it import MarkdownIt

from cmm_dist import plugins
from cmm_dist.cli import main
from cmm_dist.storage.model_folder import export_model
from tests.evaluation.stand_ins import tiny_network

PLUGIN = """
import pathlib
import cmm_dist
from beside_it import Linear

pathlib.Path("ran").touch()

@cmm_dist.register("mixer", "copied")
class Copied(Linear):
    def __init__(self, width):
        super().__init__(width, width)
"""


def export(folder, notes, **settings):
    network = tiny_network(**settings)
    export_model(folder, network.config, network.task, network.state_dict(), notes)
    return folder / "README.md"


def test_the_hub_reads_the_cards_scores_and_the_users_text_stays_text(tmp_path):
    source = "file:<b>a</b> *b* [c](d)\n---\n# e.csv"
    scores = {"split": "test", "segments": 16, "puzzles": 200, "exact": 0.25, "cell": 0.875}

    card = ModelCard.load(export(tmp_path / "m", {"step": 7, "source": source, "scores": scores}))

    found = {(r.metric_type, r.metric_value, r.dataset_name) for r in card.data.eval_results}
    assert found == {("exact", 0.25, source), ("cell", 0.875, source)}
    page = MarkdownIt("gfm-like", {"linkify": False}).render(card.text)
    assert "file:&lt;b&gt;a&lt;/b&gt; *b* [c](d) --- # e.csv" in page
    assert all(text in page for text in ("4x4 Sudoku", "On 200 test puzzles", "87.5", "Steps: 7"))


def test_the_card_follows_the_weights_until_the_user_takes_it_over(tmp_path):
    export(tmp_path / "m", {"step": 1})
    readme = export(tmp_path / "m", {"step": 2})
    assert "Steps: 2" in readme.read_text() and "not scored" in readme.read_text()

    readme.write_text("mine")

    assert export(tmp_path / "m", {"step": 3}).read_text() == "mine"


def test_the_copy_of_a_plugin_runs_the_model_but_only_when_asked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    files = {"mine.py": PLUGIN, "beside_it.py": "from torch.nn import Linear", "private.py": ""}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    plugins.load(["mine.py"])
    for name in [*files, "ran"]:  # what counts is the code that was loaded
        (tmp_path / name).unlink()
    readme = export(tmp_path / "m", {}, mixer="copied")
    del plugins._parts["mixer", "copied"], sys.modules["beside_it"]
    del sys.modules[plugins._loaded.pop("mine.py")]
    solve = ["solve", "--model=m", "231.........1.2.", "--segments=1"]

    assert main(solve) == 2 and not (tmp_path / "ran").exists()
    assert "The model has a copy: m/plugins/mine.py" in capsys.readouterr().err
    assert {path.name for path in (tmp_path / "m/plugins").iterdir()} == {"mine.py", "beside_it.py"}
    assert "is in plugins/mine.py" in readme.read_text()
    assert main([*solve, "--plugin=m/plugins/mine.py"]) == 1 and (tmp_path / "ran").exists()
