"""What torch's OpenMP library says of itself when a command has loaded it."""

import os
import re
import subprocess
import sys

import psutil
import pytest

from cmm_dist.model.threads import spin_count

# `cmm`, on a machine whose cores are all in use to some percentage.
COMMAND = """
import os, psutil
from cmm_dist.cli import main
psutil.cpu_percent = lambda **_: [{use}] * os.cpu_count()
main(["eval", "no-model", "no-data"])
"""


@pytest.mark.parametrize(
    ("use", "given", "spins"),
    [
        (10, {}, 10000),
        (100, {}, 0),
        (10, {"OMP_WAIT_POLICY": "passive"}, 0),
        (100, {"GOMP_SPINCOUNT": "77"}, 77),
    ],
)
def test_idle_threads_soon_give_up_their_core_unless_the_user_says_otherwise(use, given, spins):
    env = {k: v for k, v in os.environ.items() if k not in ("GOMP_SPINCOUNT", "OMP_WAIT_POLICY")}
    command = [sys.executable, "-c", COMMAND.format(use=use)]
    env |= given | {"OMP_DISPLAY_ENV": "verbose"}

    said = subprocess.run(command, env=env, capture_output=True, text=True).stderr

    if not (found := re.findall(r"GOMP_SPINCOUNT = '(\d+)'", said)):
        pytest.skip("this torch does not use GNU OpenMP")
    assert set(found) == {str(spins)}


@pytest.mark.parametrize(("cores", "spins"), [({0, 1}, 0), ({2, 3}, 10000), ({8, 9}, 10000)])
def test_only_the_load_on_our_own_cores_counts(monkeypatch, cores, spins):
    monkeypatch.setattr(psutil, "cpu_percent", lambda **_: [100, 100, 0, 0])
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: cores)

    assert spin_count() == spins
