"""What torch's OpenMP library says of itself when a command has loaded it."""

import os
import re
import subprocess
import sys

import pytest


@pytest.mark.parametrize(("given", "spins"), [({}, 10000), ({"OMP_WAIT_POLICY": "passive"}, 0)])
def test_idle_threads_soon_give_up_their_core_unless_the_user_says_otherwise(given, spins):
    env = {k: v for k, v in os.environ.items() if k not in ("GOMP_SPINCOUNT", "OMP_WAIT_POLICY")}
    command = [sys.executable, "-m", "cmm_dist", "eval", "no-model", "no-data"]
    env |= given | {"OMP_DISPLAY_ENV": "verbose"}

    said = subprocess.run(command, env=env, capture_output=True, text=True).stderr

    if not (found := re.findall(r"GOMP_SPINCOUNT = '(\d+)'", said)):
        pytest.skip("this torch does not use GNU OpenMP")
    assert set(found) == {str(spins)}
