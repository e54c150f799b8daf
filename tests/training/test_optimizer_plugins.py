"""Users' optimizers: built with their options, resumed, and refused where ZeRO would bend them."""

import pytest
import torch

from cmm_dist import plugins
from cmm_dist.config.schema import OptimConfig
from cmm_dist.errors import UserError
from cmm_dist.training.optimizer import build_optimizer
from tests import runs

PLUGIN = """
import torch
from cmm_dist.plugins import register

register("optimizer", "sgd")(torch.optim.SGD)
register("optimizer", "adafactor")(lambda groups, lr: torch.optim.Adafactor(groups, lr))
"""


class Normalised(torch.optim.SGD):
    """Its state would fit ZeRO, and its update would change without a word."""

    def step(self):
        for group in self.param_groups:
            torch.nn.utils.clip_grad_norm_(group["params"], 1)
        super().step()


class Remembering(torch.optim.SGD):
    def step(self):
        self.state[self.param_groups[0]["params"][0]]["history"] = []


@pytest.fixture
def build(monkeypatch):
    monkeypatch.setattr(plugins, "_parts", dict(plugins._parts))

    def build(part, stage, **options):
        plugins.register("optimizer", "mine")(part)
        config = OptimConfig(name="mine", lr=0.25, options=options)
        layer = torch.nn.Linear(2, 2, bias=False)
        return build_optimizer(layer, config, torch.device("cpu"), stage)

    return build


@pytest.mark.parametrize("part", [torch.optim.SGD, torch.optim.RMSprop])
def test_an_elementwise_optimizer_gets_our_settings_and_its_options_under_zero(build, part):
    optimizer, name = build(part, 2, momentum=0.5)

    assert type(optimizer) is part and name == "mine, momentum 0.5"
    assert (optimizer.defaults["lr"], optimizer.defaults["momentum"]) == (0.25, 0.5)


@pytest.mark.parametrize(
    ("part", "reason"), [(Normalised, "not elementwise"), (torch.optim.Muon, "flat piece")]
)
def test_one_that_zero_cannot_shard_is_refused_above_stage_0(build, part, reason):
    assert type(build(part, 0)[0]) is part
    with pytest.raises(UserError, match=f"ZeRO 1 cannot shard.*{reason}.*zero_stage=0"):
        build(part, 1)


@pytest.mark.parametrize(
    ("part", "options", "cause"),
    [
        (torch.optim.SGD, {"momentum": -1}, "Invalid momentum"),
        (lambda groups: None, {}, "must be a torch.optim.Optimizer"),
        (lambda groups: torch.optim.SGD(groups[0]["params"]), {}, "keep the key `embedding`"),
        (Remembering, {}, "keeps a list as its state `history`"),
        (torch.optim.SparseAdam, {}, "cannot take a plain step"),
    ],
)
def test_one_that_would_fail_later_is_refused_at_once(build, part, options, cause):
    with pytest.raises(UserError, match=cause):
        build(part, 0, **options)


def test_a_plugins_optimizer_resumes_bit_for_bit_on_two_ranks(tiny_shards, tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    shared = [f"plugins={tmp_path / 'mine.py'}", "engine.zero_stage=1", "eval.limit=0"]
    sgd = [*shared, "optim.name=sgd", "optim.options.momentum=0.9"]

    runs.train(tiny_shards, tmp_path / "whole", *sgd, "train.max_steps=3")
    for steps in (1, 3):
        runs.train(tiny_shards, tmp_path / "parts", *sgd, f"train.max_steps={steps}")
    refused = runs.start(tiny_shards, tmp_path / "no", *shared, "optim.name=adafactor").finish()

    whole, parts = (runs.last_tensors(tmp_path / name) for name in ("whole", "parts"))
    assert whole["moments/momentum_buffer.ends.head"].any()
    assert all((whole[name] == parts[name]).all() for name in whole)
    assert refused.status == 2 and "cannot shard the optimizer adafactor" in refused.output
