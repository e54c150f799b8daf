"""The terms as the trainer assembles them, on a real network."""

import math
from types import SimpleNamespace

import pytest
import torch
from torch.nn import functional as F

from cmm_dist.config.loader import load_config
from cmm_dist.model.carry import Batch, Carry
from cmm_dist.model.network import Network
from cmm_dist.model.noise import Draws, Stream
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.objective.balance import differentiate_apart
from cmm_dist.objective.segment import Objective
from cmm_dist.objective.terms import rest_z
from cmm_dist.tasks import get_task

SMALL = ["model.hidden_size=16", "model.l_cycles=1", "train.batch_size=4", "model.noise.sigma=0"]
SMALL += ["loss.terms.equil_x=0.004", "loss.aux_stride=1", "loss.repulsion_group=null"]
RH = ["loss.terms.rh_stable=0.004", "loss.terms.rh_unstable=0.004"]


def run_segment(*overrides, execution=None, labels=None):
    config, execution = load_config("demo", [*SMALL, *overrides]), execution or Execution()
    torch.manual_seed(0)
    network = Network(config.model, get_task("sudoku", 4))
    batch = Batch(torch.randint(1, 6, (4, 16)), torch.randint(2, 6, (4, 16)), torch.ones(4))
    batch = batch if labels is None else batch._replace(labels=labels)
    recursion = Recursion(network, execution)
    carry = Carry.empty(network, 4, execution.dtype)
    outcome = Objective(config).segment(recursion, batch, carry)
    return outcome, recursion, batch


def gradient_of(outcome, recursion):
    total = sum(outcome.terms.values())
    return torch.cat(
        [g.flatten() for g in torch.autograd.grad(total, [*recursion.parameters.values()])]
    )


def mean_squared_cosine(z, pairs):
    cosines = [torch.cosine_similarity(z[i].flatten(), z[j].flatten(), dim=0) for i, j in pairs]
    return torch.stack(cosines).square().mean()


@pytest.mark.parametrize(
    ("group", "pairs"),
    [
        ("null", [(i, j) for i in range(4) for j in range(i)]),
        ("2", [(0, 1), (2, 3)]),
        ("3", [(0, 1), (0, 2), (1, 2)]),
    ],
)
def test_auxiliary_terms_are_batch_means_at_x_and_at_the_final_state(group, pairs):
    outcome, recursion, batch = run_segment(f"loss.repulsion_group={group}")

    x, z_h, z_l = recursion.embed(batch.inputs), outcome.carry.z_h, outcome.carry.z_l
    expected = {
        "rep_x": mean_squared_cosine(x, pairs),
        "rep_z": mean_squared_cosine(z_h, pairs),
        "equil_x": (x - recursion.high(x)).square().mean(),
        "equil_z": (z_h - recursion.high(z_h + z_l)).square().mean(),
    }
    torch.testing.assert_close({term: outcome.terms[term] for term in expected}, expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_routh_hurwitz_keeps_its_value_in_half_precision(dtype):
    exact, _, _ = run_segment(*RH)

    outcome, recursion, _ = run_segment(*RH, execution=Execution(dtype, checkpoint=True))

    assert exact.terms["rh_unstable"] > 0.01
    assert outcome.terms["rh_unstable"].item() == pytest.approx(
        exact.terms["rh_unstable"].item(), rel=0.05
    )
    assert gradient_of(outcome, recursion).isfinite().all()


@pytest.mark.parametrize("checkpoint", [False, True])
def test_terms_differentiated_apart_add_up_to_the_gradient_of_their_sum(checkpoint):
    plain, reference, _ = run_segment(*RH)
    layer = "low.1.channel_out"
    (lm,) = torch.autograd.grad(plain.terms["lm"], reference.parameters[layer], retain_graph=True)
    outcome, recursion, _ = run_segment(*RH, execution=Execution(checkpoint=checkpoint))

    rows, total = differentiate_apart(outcome.terms, recursion.parameters, layer)

    assert recursion.network.last_shared_layer == layer
    torch.testing.assert_close(rows[0], lm.flatten())
    stand_in = outcome._replace(terms={"lm": total})
    torch.testing.assert_close(gradient_of(stand_in, recursion), gradient_of(plain, reference))


@pytest.mark.parametrize("mixer", ["mlp", pytest.param("attention", marks=pytest.mark.slow)])
def test_compiled_and_checkpointed_blocks_give_the_eager_losses_and_gradients(mixer):
    settings = [*RH, f"model.mixer={mixer}", "model.noise.sigma=0.01"]
    found = []
    for execution in (Execution(), Execution(compile=True, checkpoint=True)):
        outcome, recursion, _ = run_segment(*settings, execution=execution)
        rows, total = differentiate_apart(outcome.terms, recursion.parameters, "low.1.channel_out")
        gradient = gradient_of(outcome._replace(terms={"lm": total}), recursion)
        found.append((outcome.terms, rows, gradient))

    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("activation", ["silu", pytest.param("tanh", marks=pytest.mark.slow)])
def test_compiled_bf16_is_as_near_to_float32_as_eager_bf16_is(activation):
    found = []
    for execution in (
        Execution(),
        Execution(torch.bfloat16),
        Execution(torch.bfloat16, compile=True, checkpoint=True),
    ):
        outcome, recursion, _ = run_segment(f"model.activation={activation}", execution=execution)
        _, total = differentiate_apart(outcome.terms, recursion.parameters, "low.1.channel_out")
        found.append(gradient_of(outcome._replace(terms={"lm": total}), recursion))
    eager, compiled = ((gradient - found[0]).norm() / found[0].norm() for gradient in found[1:])

    assert compiled < 1.5 * eager < 0.2


def test_the_knee_reaches_the_loss():
    plain, bent = (
        run_segment(*settings)[0].terms["lm"].item() for settings in ([], ["loss.lm_knee=0.05"])
    )

    # The four puzzles' losses are close, so the knee of their mean is near the mean of their knees.
    assert bent == pytest.approx(0.05 * math.log1p(plain / 0.05), rel=0.02)


def test_with_a_stride_a_term_is_the_mean_over_every_nth_slot():
    outcome, recursion, _ = run_segment("loss.aux_stride=3")

    z_h, z_l = outcome.carry.z_h[[0, 3]], outcome.carry.z_l[[0, 3]]
    expected = (z_h - recursion.high(z_h + z_l)).square().mean()
    torch.testing.assert_close(outcome.terms["equil_z"], expected)


@pytest.mark.parametrize("floor", [0.0, 3.0])
def test_the_rest_term_is_the_residual_of_the_segments_last_cycle(floor):
    settings = ["loss.terms.rest_z=1", f"loss.options.rest_z.floor={floor}", "model.h_cycles=2"]

    outcome, recursion, batch = run_segment(*settings)

    previous = recursion.step(recursion.start(batch.inputs))
    r = (outcome.carry.z_h - previous.z_h).square().mean((1, 2)).sqrt()
    assert not outcome.solved.any() and r.min() > 0 and r.max() < 3
    torch.testing.assert_close(outcome.terms["rest_z"], (floor - r).relu().square().mean())


def test_the_rest_term_asks_a_kept_right_answer_to_rest_and_a_wrong_one_to_move():
    moves = torch.tensor([0.4, 0.4, 0.05, 0.4])[:, None, None]
    labels = torch.tensor([[1, 0]] * 4)  # the second cell is padding
    before, after = torch.tensor([[1, 2], [2, 1], [2, 1], [2, 1]]), torch.ones(4, 2).long()
    segment = SimpleNamespace(
        z_h=moves.expand(4, 2, 3),
        previous=SimpleNamespace(z_h=torch.zeros(4, 2, 3)),
        recursion=SimpleNamespace(read=lambda z_h: [F.one_hot(before, 3).float()]),
        logits=F.one_hot(after, 3).float(),
        labels=labels,
        solved=torch.tensor([True, True, False, False]),
    )

    # The second puzzle was solved by the last cycle, which therefore had to move it.
    torch.testing.assert_close(rest_z(segment), torch.tensor([0.4**2, 0, 0.1**2, 0]))


def test_the_return_term_is_how_far_a_cycle_leaves_a_pushed_solved_state_from_home():
    settings = ["loss.terms.return_z=0.004", "loss.return_noise=0.5", "model.l_cycles=1"]
    unsolved, recursion, batch = run_segment(*settings)
    z_h, z_l = unsolved.carry.z_h, unsolved.carry.z_l
    labels = batch.labels.clone()
    labels[1] = recursion.read(z_h)[0].argmax(-1)[1]

    outcome, _, _ = run_segment(*settings, labels=labels)

    def gap(push):
        pushed_h, pushed_l = z_h + push[0], z_l + push[1]
        low = recursion.low(pushed_l + pushed_h + recursion.embed(batch.inputs))
        return torch.stack([recursion.high(pushed_h + low) - z_h, low - z_l])[:, 1].square().mean()

    draws = Draws((0, Stream.NOISE, 0), range(4), 4, torch.device("cpu"))
    random = torch.stack([0.5 * draws.normal(z) for z in (z_h, z_l)])
    slope = torch.func.grad(gap)(random)
    steepest = 0.5 * slope / slope[:, 1].square().mean().sqrt()
    assert unsolved.terms["return_z"] == 0 and outcome.solved.tolist() == [0, 1, 0, 0]
    torch.testing.assert_close(outcome.terms["return_z"], gap(steepest) / 4)
    assert gap(steepest) > gap(random)
