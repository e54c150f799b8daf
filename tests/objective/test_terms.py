"""Each term against the paper's equation, worked out here with loops and plain floats."""

import math

import pytest
import torch

from cmm_dist.model.recursion import State
from cmm_dist.objective import terms
from cmm_dist.objective.terms import cross_entropy

PAPER = {
    "softmax": math.exp,
    "stablemax": lambda x: 1 + x if x >= 0 else 1 / (1 - x),
    "stablemax3": lambda x: (
        1 + x * (1 + 0.5 * x * (1 + x / 3)) if x >= 0 else 1 / (1 - x * (1 - 0.5 * x * (1 - x / 3)))
    ),
    "stablemax5": lambda x: (
        1 + x * (1 + 0.5 * x * (1 + x * (1 + x * (1 + x / 5) / 4) / 3))
        if x >= 0
        else 1 / (1 - x * (1 - 0.5 * x * (1 - x * (1 - x * (1 - x / 5) / 4) / 3)))
    ),
}


def sigmoid(x):
    return 1 / (1 + math.exp(-x))


def bce(logit, target):
    return -target * math.log(sigmoid(logit)) - (1 - target) * math.log(1 - sigmoid(logit))


@pytest.mark.parametrize("kind", PAPER)
def test_lm_is_the_mean_cross_entropy_of_the_papers_scores(kind):
    cells, labels = [[-3.0, 0.0, 1.0, 2.5], [7.0, -0.5, -40.0, 0.25]], [3, 2]
    s = PAPER[kind]
    expected = [-math.log(s(c[y]) / sum(map(s, c))) for c, y in zip(cells, labels, strict=True)]

    loss = terms.language_model(torch.tensor([cells]), torch.tensor([labels]), kind)

    assert loss.tolist() == pytest.approx([sum(expected) / 2], rel=1e-6)


def test_label_smoothing_is_that_of_torchs_cross_entropy():
    logits = torch.randn(2, 3, 5, generator=torch.Generator().manual_seed(0))
    labels = torch.tensor([[1, 4, 2], [3, 3, 0]])
    expected = torch.nn.functional.cross_entropy(
        logits.transpose(1, 2), labels, reduction="none", label_smoothing=0.2
    )

    loss = terms.language_model(logits, labels, "softmax", smoothing=0.2)

    torch.testing.assert_close(loss, expected.mean(1))


def test_a_knee_bends_each_puzzles_mean_and_not_each_cell():
    # The label's probabilities are 1/2 and 1/8 in the first puzzle, and 1/2 twice in the second.
    logits = torch.tensor([[[1.0, 1.0], [1.0, 7.0]], [[1.0, 1.0], [1.0, 1.0]]]).log()

    loss = terms.language_model(logits, torch.zeros(2, 2, dtype=torch.int64), "softmax", knee=0.5)

    assert loss.tolist() == pytest.approx([0.5 * math.log(1 + math.log(n)) for n in (16, 4)])


@pytest.mark.parametrize("kind", PAPER)
def test_the_gradient_is_right_at_zero_and_at_one(kind):
    logits = torch.tensor([[0.0, 1.0, -1.0, 0.0]], dtype=torch.float64, requires_grad=True)

    assert torch.autograd.gradcheck(lambda x: cross_entropy(x, torch.tensor([0]), kind), logits)


@pytest.mark.parametrize("kind", ["stablemax", "stablemax3", "stablemax5"])
@pytest.mark.parametrize(("dtype", "size"), [(torch.float16, 6e4), (torch.float32, 1e12)])
def test_huge_logits_give_the_right_loss_and_a_finite_gradient(kind, dtype, size):
    logits = torch.tensor([[size, -size]], dtype=dtype, requires_grad=True)

    loss = cross_entropy(logits, torch.tensor([1]), kind)
    loss.backward()

    assert loss.item() == pytest.approx(2 * math.log(PAPER[kind](size)), rel=1e-5)
    assert logits.grad.isfinite().all()


def test_bce_teaches_the_halting_head_whether_the_answer_is_right():
    loss = terms.halting(torch.tensor([[2.0, 9.0], [-1.0, 9.0]]), torch.tensor([True, False]))

    assert loss.tolist() == pytest.approx([bce(2, 1), bce(-1, 0)])


def test_q_learning_adds_the_value_of_going_on():
    ahead = torch.tensor([[0.5, 2.0], [0.5, 2.0]])
    target = terms.continue_target(ahead, last_segment=torch.tensor([False, True]))

    loss = terms.halting(torch.tensor([[1.0, -2.0]] * 2), torch.tensor([True, True]), target)

    assert loss.tolist() == pytest.approx([bce(1, 1) + bce(-2, sigmoid(q)) for q in (2.0, 0.5)])


def test_equilibrium_detaches_only_the_outer_z():
    z_h = torch.tensor([[[1.0, 2.0]]], requires_grad=True)

    loss = terms.equilibrium(lambda h: 3 * h, State(z_h, torch.tensor([[[0.5, -1.0]]])))
    loss.backward()

    assert loss.item() == pytest.approx(((1 - 4.5) ** 2 + (2 - 3) ** 2) / 2)
    assert z_h.grad.flatten().tolist() == pytest.approx([3 * 3.5, 3 * 1.0])


@pytest.mark.parametrize(("diagonal", "stable", "unstable"), [(1.5, 0.25, 0), (0.2, 0, 0.64)])
def test_routh_hurwitz_hinges_on_a_mean_diagonal_of_one(diagonal, stable, unstable):
    slopes = torch.tensor([diagonal - 0.1, diagonal + 0.1])
    state, probe = State(torch.ones(1, 1, 2), torch.ones(1, 1, 2)), torch.tensor([[[1.0, -1.0]]])

    found = [t(lambda h: slopes * h, state, probe) for t in (terms.stability, terms.instability)]

    assert [value.item() for value in found] == pytest.approx([stable, unstable], abs=1e-4)


def test_repulsion_summed_over_owners_has_the_value_and_gradient_of_the_whole_batch():
    z = torch.randn(5, 3, 4, generator=torch.Generator().manual_seed(0), requires_grad=True)
    u = [row.flatten() / row.norm() for row in z]
    expected = sum(u[i].dot(u[j]) ** 2 for i in range(5) for j in range(5) if i != j)
    paired = ~torch.eye(5, dtype=torch.bool)

    found = sum(terms.repulsion(z[own], z, paired[own]).sum() for own in (slice(2), slice(2, None)))

    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(loss, z)[0] for loss in (found, expected)))
