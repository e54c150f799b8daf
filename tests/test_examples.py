"""Slow: each example, as a user runs it: from an installed wheel, in an empty folder."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from cmm_dist.storage.run_folder import RunFolder
from tests.ranks import wait_until

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
EXAMPLES = {path.name for path in (ROOT / "examples").glob("*.*py*")}


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    pip = [sys.executable, "-m", "pip", "-q", "--disable-pip-version-check"]
    subprocess.run(
        [*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", site, ROOT], check=True
    )
    subprocess.run(
        [*pip, "install", "--no-deps", "--target", site, *site.glob("*.whl")], check=True
    )
    environment = os.environ | {"PYTHONPATH": str(site)}
    where = [sys.executable, "-c", "import cmm_dist; print(cmm_dist.__file__)"]
    assert subprocess.check_output(where, env=environment, cwd="/", text=True).startswith(str(site))
    assert (site / "cmm_dist" / "py.typed").exists()
    return environment


def test_the_notebook_with_its_own_loop_runs_in_jupyter(environment, tmp_path):
    notebook = shutil.copy(ROOT / "examples/own_loop.ipynb", tmp_path)
    command = [sys.executable, "-m", "jupyter", "execute", "--inplace", notebook]

    subprocess.run(command, cwd=tmp_path, env=environment, check=True)

    assert "image/png" in Path(notebook).read_text() and (tmp_path / "my-model").is_dir()


def test_the_optuna_example_prunes_some_trials_and_scores_the_winner(environment, tmp_path):
    command = [sys.executable, ROOT / "examples/tune.py"]

    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    assert re.search(r"[1-4] of 6 trials were pruned", printed) and "on the test puzzles" in printed


@pytest.mark.parametrize("name", sorted(EXAMPLES - {"own_loop.ipynb", "tune.py"}))
def test_an_example_trains_on_two_ranks_resumes_and_reaches_what_it_claims(
    environment, tmp_path, name
):
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    command = [sys.executable, name]
    if notebook := name.endswith(".ipynb"):
        command = [sys.executable, "-m", "jupyter", "execute", "--inplace", name]
    options = {"cwd": tmp_path, "env": environment, "text": True}

    first = subprocess.Popen(command, stderr=subprocess.DEVNULL, **options)
    wait_until(lambda: first.poll() is not None or any(tmp_path.glob("runs/*/metrics.jsonl")))
    (run,) = map(RunFolder, tmp_path.glob("runs/*"))
    (psutil.Process(first.pid).children()[0] if notebook else first).send_signal(signal.SIGINT)
    first.wait(300)
    stopped = run.facts()
    second = subprocess.run(command, capture_output=True, timeout=1500, **options)

    assert second.returncode == 0, second.stderr
    printed = (tmp_path / name).read_text() if notebook else second.stdout + second.stderr
    claim = re.search(r"(\d+)%", (ROOT / "examples" / name).read_text())
    claimed = claim[1] if claim else 10  # an example that claims no figure must still learn
    reached = re.search(r"exact on new \w+: ([\d.]+)%", printed)[1]
    print(f"{name}: {reached}%")
    assert 0 < stopped["step"] < run.facts()["step"] and "resuming from" in printed
    assert run.facts()["world_size"] == 2 and float(reached) >= float(claimed)
    if notebook:
        assert "image/png" in printed and "\\begin{tabular}" in printed
        assert re.search(r"onnxruntime answers \[\d(, \d){7}\]", printed)
        assert (tmp_path / "figures/eval-exact-by-flops.pdf").exists()
