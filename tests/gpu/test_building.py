"""GPU kernels, written and built with no GPU, and what they would cost."""

import re
import subprocess
from itertools import product
from pathlib import Path

import pytest
import torch

from cmm_dist import plugins
from cmm_dist.config.loader import load_config
from cmm_dist.config.slots import lay_out
from cmm_dist.tasks import get_task
from cmm_dist.training.trace import trace_segment

pytestmark = pytest.mark.slow
# Launches and elementwise bytes of a segment at 7747551, by the same meter.
RELEASED = {"sudoku_512": (2739, 193.5e9), "sudoku_128": (2963, 167.1e9)}


def test_make_kernels_runs_every_mixer_and_term_and_builds_every_mixer_for_both_gpus():
    output = subprocess.check_output(["make", "kernels"], cwd=Path(__file__).parents[2], text=True)

    built = re.findall(r"^(\w+) +sm_(\d+) .*built [1-9]", output, re.MULTILINE)
    assert sorted(built) == sorted(product(plugins.BUILT_IN["mixer"], ("70", "75")))
    ran = re.findall(r"^(\w+) +ran [1-9].*output .*gradient", output, re.MULTILINE)
    plain = {"rh_stable", "rh_unstable", "conflicts"}
    assert set(ran) == {*plugins.BUILT_IN["mixer"], *plugins.BUILT_IN["loss"]} - plain


@pytest.mark.parametrize(
    ("part", "right", "wrong"),
    [
        ("mlp", "97.0", "90.0"),  # the count under a norm's mean
        ("rep_z", "tl.store(out_ptr0 + (", "tl.store(out_ptr0 + 0 * ("),  # an index
    ],
)
def test_a_kernel_that_is_altered_on_purpose_fails(part, right, wrong):
    pytest.importorskip("triton")
    from benchmarks.kernels import run

    small = ["model.hidden_size=16", "model.layers=1"]

    agrees, line = run(part, small, lambda code: code.replace(right, wrong))

    assert not agrees and line.startswith("FAILED")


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
