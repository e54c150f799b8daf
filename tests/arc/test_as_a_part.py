"""ARC is one folder and one row of the registry. Every test that needs it is in this folder."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import torch

import cmm_dist
from cmm_dist.config.loader import load_config
from cmm_dist.model.network import network_to_train
from cmm_dist.model.recursion import Recursion
from cmm_dist.tasks import get_task
from tests.ranks import Job

WITHOUT = """
import importlib, pkgutil, cmm_dist
from cmm_dist.tasks import kinds
for module in pkgutil.walk_packages(cmm_dist.__path__, "cmm_dist."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
shards = cmm_dist.build_shards("shards", generate=True, count=1, augment=0, test_count=1, clues=60)
print(cmm_dist.__file__, "arc" in kinds(), cmm_dist.evaluate("sudoku-grid", shards)["exact"])
"""


def test_without_its_folder_and_its_row_the_rest_imports_and_works(tmp_path):
    package = shutil.copytree(Path(cmm_dist.__file__).parent, tmp_path / "cmm_dist")
    shutil.rmtree(package / "tasks" / "arc")
    registry = package / "plugins.py"
    registry.write_text(registry.read_text().replace(', "arc"', ""))

    printed = subprocess.check_output(
        [sys.executable, "-c", WITHOUT],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": ""},
        text=True,
    )

    assert printed.split()[-3:] == [str(package / "__init__.py"), "False", "1.0"]


def test_with_neighbours_a_tasks_embedding_has_a_vector_for_all_cells_and_one_for_each_token():
    task = get_task("arc", 2)
    recursion = Recursion(network_to_train(load_config("arc_laptop"), task))
    cells = torch.tensor([[0, 3, 3, 11]])
    own = torch.randn(1 + task.vocab_size, recursion.config.hidden_size)

    x, plain = (recursion.embed(cells, vectors.view(1, -1)) for vectors in (own, 0 * own))

    torch.testing.assert_close(x - plain, own[0] + own[1 + cells])


def test_a_preset_whose_puzzles_cannot_be_generated_asks_for_its_shards(tmp_path):
    words = ["--config=trm_arc", f"data.path={tmp_path / 'arc'}", "engine.compile=false"]

    result = Job(["check", "--dir", tmp_path, *words], 1).finish()

    assert result.status == 2 and "ARC cannot be generated; build the shards" in result.output
