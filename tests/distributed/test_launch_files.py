"""`accelerate launch launch/train.py`, with each of our Accelerate config files and with none."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from cmm_dist.distributed.launcher import free_port
from cmm_dist.storage.run_folder import RunFolder
from tests import runs

LAUNCH = Path(__file__).resolve().parents[2] / "launch"


@pytest.fixture
def launch(tiny_shards, tmp_path):
    def run(*machines):
        """One launcher for each list of flags. Returns the facts of the run."""
        script = [LAUNCH / "train.py", *runs.train_arguments(tiny_shards, tmp_path / "run")]
        # HF_HOME is where Accelerate looks for the user's own config.
        env = os.environ | {"HF_HOME": str(tmp_path), "CUDA_VISIBLE_DEVICES": ""}
        with (tmp_path / "log").open("a") as log:
            launchers = [
                subprocess.Popen(
                    [sys.executable, "-m", "accelerate.commands.launch", *flags, *script],
                    env=env,
                    cwd=tmp_path,
                    stdout=log,
                    stderr=log,
                )
                for flags in machines
            ]
        try:
            statuses = [launcher.wait(600) for launcher in launchers]
        finally:
            for launcher in launchers:
                launcher.terminate()
        output = (tmp_path / "log").read_text()
        assert not any(statuses), output
        assert "warning: " not in output
        assert sorted(path.name for path in tmp_path.iterdir()) == ["log", "run"]
        facts = RunFolder(tmp_path / "run").facts()
        return facts["engine"], facts["world_size"], facts["status"]

    return run


def test_with_no_accelerate_config_deepspeed_still_trains(launch):
    assert launch([]) == ("deepspeed", 1, "finished")


def test_the_one_node_file_starts_two_ranks(launch):
    assert launch(["--config_file", LAUNCH / "one_node.yaml"]) == ("deepspeed", 2, "finished")


@pytest.mark.slow
def test_the_multi_node_file_joins_two_launchers_into_one_run(launch):
    flags = ["--config_file", LAUNCH / "multi_node.yaml", f"--main_process_port={free_port()}"]
    machines = ([*flags, f"--machine_rank={rank}"] for rank in range(2))
    assert launch(*machines) == ("deepspeed", 2, "finished")
