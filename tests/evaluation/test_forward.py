"""`model.network` is an ordinary module, and `model.states` shows what it goes through."""

import numpy as np
import pytest
import torch
from torch import nn

import cmm_dist
from cmm_dist.config.schema import SolveConfig
from cmm_dist.errors import UserError
from cmm_dist.evaluation.model import Model
from cmm_dist.model.network import Network
from cmm_dist.storage.model_folder import export_model
from tests.evaluation.stand_ins import make_puzzles, tiny_network

TOKENS = torch.from_numpy(make_puzzles(3).inputs).long()


def loaded(folder, **settings):
    network = tiny_network(**settings)
    export_model(folder, network.config, network.task, network.state_dict(), {})
    return cmm_dist.load(folder, precision="fp32")


def by_hand(network, segments):
    """The paper's recursion, for one layer and one cycle of two updates."""
    block, ends = network.low[0], dict(network.ends.named_parameters())

    def f(h):
        weights = dict(block.named_parameters())
        return block.run(h.transpose(0, 1).contiguous(), weights, network.config).transpose(0, 1)

    z_h = x = network.ends.embed(TOKENS, ends)
    z_l = torch.zeros_like(x)
    for _ in range(segments):
        z_l = f(f(z_l + z_h + x) + z_h + x)
        z_h = f(z_h + z_l)
    return z_h, z_l, *network.ends.read(z_h, ends)


def test_forward_gives_the_last_logits_with_the_gradient_of_every_call(tmp_path):
    network = loaded(tmp_path, gradient="last_step").network
    found, expected = network(TOKENS, segments=2), by_hand(network, 2)[2:]
    weights = list(network.parameters())

    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    ours, theirs = (
        torch.autograd.grad(logits.square().mean() + halting.mean(), weights)
        for logits, halting in (found, expected)
    )
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-3)
    assert list(network.state_dict()) == list(Network(network.config, network.task).state_dict())


def test_states_are_those_of_each_segment(tmp_path):
    model = loaded(tmp_path)
    z_h, z_l = model.states(TOKENS.numpy(), 3)

    assert z_h.shape == z_l.shape == (3, 3, 17, 8) and not z_h.requires_grad
    for done in (1, 3):
        expected = by_hand(model.network, done)[:2]
        torch.testing.assert_close((z_h[done - 1], z_l[done - 1]), expected, atol=1e-4, rtol=0)
    assert model.states(TOKENS[:0], 2).z_l.shape == (2, 0, 17, 8)


def test_hooks_see_each_call_of_a_block_and_of_a_users_mixer(tmp_path):
    @cmm_dist.register("mixer", "hooked")
    class Hooked(nn.Linear):
        def __init__(self, width):
            super().__init__(width, width)

    network, seen = loaded(tmp_path, mixer="hooked").network, []
    for module in (network.low[0], network.low[0].mixer):
        module.register_forward_hook(lambda _, given, result: seen.append(tuple(result.shape)))

    network(TOKENS, segments=2)

    assert seen == [(3, 17, 8), (17, 3, 8)] * 6


def test_the_model_follows_its_network_when_that_is_trained(tmp_path):
    model = loaded(tmp_path, mixer="lean_grid")  # it derives its matrices from its weights
    before = model.logits(TOKENS, 1)[0]
    model.network(TOKENS, 1)[0][..., 2].mean().backward()
    head = model.network.low[0].own_in
    head.data -= head.grad

    after = model.logits(TOKENS, 1)[0]
    assert not torch.allclose(before, after) and torch.equal(after, model.network(TOKENS, 1)[0])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((TOKENS[0],), r"shape \[B, 16\]"),
        ((TOKENS, 0), "segments"),
        ((TOKENS, 1, TOKENS), "no emb"),
    ],
)
def test_forward_names_a_bad_argument(tmp_path, arguments, cause):
    with pytest.raises(UserError, match=cause):
        loaded(tmp_path).network(*arguments)


@pytest.mark.slow
def test_torch_exports_the_network_for_any_batch(tmp_path):
    network, batch = loaded(tmp_path).network, {0: torch.export.Dim("batch")}
    program = torch.export.export(
        network, (TOKENS,), {"segments": 2}, dynamic_shapes={"tokens": batch, "segments": None}
    )
    more = torch.from_numpy(make_puzzles(5).inputs.astype(np.int64))

    torch.testing.assert_close(program.module()(more, segments=2), network(more, segments=2))


def test_a_live_network_is_saved_with_its_test_time_cycles_and_loads_alike(tmp_path):
    network = tiny_network()
    model = Model(network, SolveConfig(h_cycles=3, segments=2))
    network.ends.head.data.mul_(2)  # as an optimizer would, after the model was made

    again = cmm_dist.load(model.save(tmp_path / "mine"))

    assert (network.config.h_cycles, again.config.h_cycles, again.defaults.segments) == (1, 3, 2)
    torch.testing.assert_close(again.logits(TOKENS, 1)[0], by_hand(network, 3)[2])
    assert torch.equal(again.logits(TOKENS, 2), model.logits(TOKENS, 2))
    assert all(weight.requires_grad for weight in network.parameters())


def test_save_replaces_a_model_and_nothing_else(tmp_path):
    model = Model(tiny_network())
    model.save(model.save(tmp_path / "mine"))
    (tmp_path / "config.yaml").write_text("my own")

    with pytest.raises(UserError, match="left alone"):
        model.save(tmp_path)
    assert (tmp_path / "config.yaml").read_text() == "my own"


def test_steps_follow_the_recursion_and_can_be_differentiated(tmp_path):
    model = loaded(tmp_path, gradient="last_step")
    state = model.step(model.step(model.start(TOKENS)))
    z_h, z_l, logits, _ = by_hand(model.network, 2)

    torch.testing.assert_close(
        (state.z_h, state.z_l, model.read(state)), (z_h, z_l, logits), atol=1e-4, rtol=0
    )
    weight = model.network.low[0].channel_in
    ours, theirs = (torch.autograd.grad(z.sum(), weight) for z in (state.z_h, z_h))
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-3)
    assert not torch.equal(model.step(state, noise=0.1).z_h, model.step(state).z_h)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
@pytest.mark.parametrize("mixer", ["mlp", "lean_grid", "groups"])
def test_torch_func_differentiates_a_step_in_both_modes(tmp_path, mixer):
    model = loaded(tmp_path, mixer=mixer)
    model.network.double()
    state = model.step(model.start(TOKENS[:1])).detach()
    direction = torch.randn_like(state.z_h)

    def step(z_h):
        return model.step(state._replace(z_h=z_h)).z_h

    difference = (step(state.z_h + 1e-4 * direction) - step(state.z_h - 1e-4 * direction)) / 2e-4
    pushed = torch.func.jvp(step, (state.z_h,), (direction,))[1]
    (pulled,) = torch.func.vjp(step, state.z_h)[1](pushed)
    torch.testing.assert_close(pushed, difference, atol=1e-2, rtol=1e-2)
    torch.testing.assert_close((pulled * direction).sum(), pushed.square().sum())
