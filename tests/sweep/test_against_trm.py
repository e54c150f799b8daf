"""The comparison in docs/results.md is what it says: the presets' objectives, at equal FLOPs."""

from pathlib import Path

import pytest

from cmm_dist.config.loader import load_config
from cmm_dist.config.slots import lay_out
from cmm_dist.tasks import get_task
from cmm_dist.tools.plan.estimate import Estimator
from cmm_dist.tools.sweep.expand import expand

SWEEPS = Path(__file__).parents[2] / "sweeps" / "against-trm"


def variants(name):
    return {job.member.variant: job.config for job in expand(SWEEPS / f"{name}.yaml").jobs}


def objective(config):
    return config.model.initial_state, config.model.noise, config.loss.lm, config.loss.active


@pytest.mark.parametrize("name", ["short", "long", "scarce"])
def test_a_variant_that_is_named_after_a_preset_has_its_objective(name):
    found = variants(name)

    assert objective(found.pop("TRM")) == objective(load_config("trm_sudoku"))
    for preset in found.keys() & {"sudoku_512", "sudoku_128_tied"}:
        assert objective(found[preset]) == objective(load_config(preset))
        assert found[preset].loss == load_config(preset).loss


def test_on_sudoku_extreme_the_sides_differ_by_what_the_cmm_adds():
    trm, cmm = (variants("laptop")[name] for name in ("TRM", "CMM"))
    preset = load_config("sudoku_cmm")

    assert (cmm.model, cmm.loss) == (preset.model, preset.loss)
    assert set(trm.loss.active) == set(load_config("trm_sudoku").loss.active)
    assert (trm.model.initial_state, trm.model.noise.sigma) == ("fixed", 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "side"), [("short", 6), ("long", 6), ("scarce", 6), ("laptop", 9)]
)
def test_no_variant_gets_more_flops_than_trm(name, side):
    def flops(config):
        estimator = Estimator(config, get_task("sudoku", side), "fp32")
        return config.train.max_steps * estimator.flops_per_slot(
            estimator.trace(lay_out(config, 1))
        )

    found = variants(name)
    budget = flops(found.pop("TRM"))

    for variant, config in found.items():
        share = 0.5 if "half" in variant else 1
        assert 0.99 * share * budget <= flops(config) <= share * budget
