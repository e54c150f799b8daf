import os
import sys
from pathlib import Path

import pytest

from cmm_dist import plugins
from cmm_dist.cli import main

pytest.register_assert_rewrite("tests.runs", "tests.ranks")

os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["WANDB_MODE"] = "offline"
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def no_plugins(monkeypatch):
    """Each test starts with the built-in parts alone, whatever others have defined or loaded."""
    monkeypatch.setenv(plugins.VARIABLE, "")
    for kind, name in list(plugins._parts):
        if name not in plugins.BUILT_IN[kind]:
            module = plugins._parts.pop((kind, name)).__module__
            if not module.startswith(("tests.", "torch.")):
                sys.modules.pop(module, None)  # so that it registers its parts when next loaded
    while plugins._loaded:
        sys.modules.pop(plugins._loaded.popitem()[1], None)


@pytest.fixture(autouse=True)
def forked_ranks(monkeypatch):
    """Ranks launched by this process skip their imports. Those of a subprocess do not."""
    from tests.ranks import ForkedRank

    monkeypatch.setattr("cmm_dist.distributed.launcher._start_rank", ForkedRank)


@pytest.fixture(scope="session")
def shared():
    """The folder of real puzzles and official checkpoints, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs real puzzles and reference checkpoints in a folder beside the checkout")
    return folder


@pytest.fixture(scope="session")
def tiny_mazes(tmp_path_factory):
    """7x7: 20 training mazes with their turns, and 12 each for validation and tests."""
    folder = tmp_path_factory.mktemp("shards") / "maze"
    sizes = ["--task", "maze", "--size", "7", "--count", "20", "--test-count", "12"]
    assert main(["shards", "--generate", *sizes, "--out", str(folder)]) == 0
    return folder


@pytest.fixture(scope="session")
def tiny_groups(tmp_path_factory):
    """Boards with labels and graphs without: 20 for training, 12 each for validation and tests."""
    folder = tmp_path_factory.mktemp("shards") / "groups"
    kinds = ["--task=groups", "--option=kinds=jigsaw:4,latin:5,flat:18", f"--out={folder}"]
    assert main(["shards", "--generate", "--count=20", "--test-count=12", *kinds]) == 0
    return folder


@pytest.fixture(scope="session")
def tiny_shards(tmp_path_factory):
    """4x4 Sudoku: 40 training puzzles with 3 variants each, 30 for validation and 30 for tests."""
    folder = tmp_path_factory.mktemp("shards") / "sudoku"
    sizes = ["--size", "4", "--count", "40", "--test-count", "30", "--augment", "3"]
    assert main(["shards", "--generate", *sizes, "--out", str(folder)]) == 0
    return folder
