"""GPU kernels, written and built with no GPU, and what they would cost."""

import re
import subprocess
from itertools import product
from pathlib import Path

import pytest
import torch

from cmm_dist import plugins
from cmm_dist.planning.trace import trace_segment
from cmm_dist.settings.loader import load_config
from cmm_dist.settings.slots import lay_out
from cmm_dist.tasks import get_task

pytestmark = pytest.mark.slow
# Launches and elementwise bytes of a segment in the first release, by the same meter.
RELEASED = {"sudoku_512": (2739, 193.5e9), "sudoku_128": (2963, 167.1e9)}


def test_make_kernels_builds_every_mixer_for_both_gpus():
    output = subprocess.check_output(["make", "kernels"], cwd=Path(__file__).parents[2], text=True)

    built = re.findall(r"^(\w+) +sm_(\d+) .*built [1-9]", output, re.MULTILINE)
    assert sorted(built) == sorted(product(plugins.BUILT_IN["mixer"], ("70", "75")))


@pytest.mark.parametrize("preset", RELEASED)
def test_compiling_cuts_launches_and_bytes_and_the_plan_knows_by_how_much(preset):
    from benchmarks.counts import compiled_segment

    config, task = load_config(preset, []), get_task("sudoku", 9)

    counted, _ = compiled_segment(config, task, "v100")
    planned = trace_segment(config, task, lay_out(config, 1), torch.float16).compiled.segment

    print(counted, planned)
    launches, traffic = RELEASED[preset]
    assert counted.launches <= launches / 2 and counted.elementwise_bytes <= traffic / 3
    assert planned.launches == pytest.approx(counted.launches, rel=0.15)
    assert planned.elementwise_bytes == pytest.approx(counted.elementwise_bytes, rel=0.15)
