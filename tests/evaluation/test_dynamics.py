import itertools

import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian

from cmm_dist.evaluation.dynamics import (
    follow,
    largest_singular_value,
    means_by_segment,
    separation,
    spectral_radius,
)
from cmm_dist.model.recursion import Recursion, State
from tests.evaluation.stand_ins import Scripted, make_puzzles, tiny_network

# torch 2.13 raises this from inside its own forward-mode derivatives.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


def measure_dynamics(recursion, puzzles, segments, probed):
    return means_by_segment(
        follow(recursion, puzzles, segments, singular_values=probed), puzzles.task
    )


def full_jacobian_norm(recursion, state, x):
    def step(z):
        return torch.stack(list(recursion.segment(State(z[0], z[1]), x, full_gradient=True)))

    z = torch.stack(list(state))
    return torch.linalg.matrix_norm(jacobian(step, z).view(z.numel(), -1), 2).item()


@torch.no_grad()
def after_a_segment(recursion, inputs):
    x = recursion.embed(torch.tensor(inputs).long())
    return recursion.segment(recursion.initial(x), x), x


@pytest.mark.parametrize(
    "settings",
    [{"h_cycles": 2}, {"mixer": "attention", "h_layers": 1, "gradient": "last_step"}],
    ids=["mlp", "hrm"],
)
def test_the_singular_value_is_that_of_the_full_jacobian(settings):
    recursion = Recursion(tiny_network(hidden_size=4, **settings))
    state, x = after_a_segment(recursion, make_puzzles(2).inputs)
    found = largest_singular_value(recursion, state, x, torch.Generator().manual_seed(0))
    true = [full_jacobian_norm(recursion, State(*(z[[i]] for z in state)), x[[i]]) for i in (0, 1)]
    assert found.tolist() == pytest.approx(true, rel=0.01)


@pytest.mark.parametrize("factor", [0.0, 1e-9, 0.6, 3.0])
def test_a_contraction_is_told_from_an_expansion_at_any_scale(factor):
    class Linear:
        def segment(self, state, x, full_gradient):
            return State(x + factor * state.z_l * gains, x + 0.5 * factor * state.z_h)

    gains, x = torch.linspace(0, 1, 6).view(2, 3), torch.ones(1, 2, 3)
    found = largest_singular_value(Linear(), State(x, x), x, torch.Generator().manual_seed(0))
    assert found.item() == pytest.approx(factor, rel=0.02)


def test_each_quantity_is_what_its_definition_gives():
    network, puzzles = tiny_network(hidden_size=4), make_puzzles(70)
    recursion = Recursion(network.requires_grad_(False))
    (row,) = measure_dynamics(recursion, puzzles, 1, probed=1)
    (z_h, z_l), x = after_a_segment(recursion, puzzles.inputs)

    def rms(z):
        return np.mean([one.norm().item() / one.numel() ** 0.5 for one in z])

    groups = (z_h[:64].flatten(1), z_h[64:].flatten(1))
    pairs = [pair for group in groups for pair in itertools.combinations(group, 2)]
    cosines = [torch.cosine_similarity(a, b, 0).item() ** 2 for a, b in pairs]
    # Puzzles do not interact, so the Jacobian of the batch's sum holds each puzzle's own.
    full = jacobian(lambda z: recursion.high(z + z_l).sum(0).flatten(), z_h).flatten(2)
    first = State(z_h[:1], z_l[:1])
    assert row["equilibrium"] == pytest.approx(rms(recursion.high(z_h + z_l) - z_h), rel=1e-4)
    assert row["residual"] == pytest.approx(
        rms(recursion.cycle(State(z_h, z_l), x).z_h - z_h), rel=1e-4
    )
    assert row["movement"] == pytest.approx(rms(z_h - x), rel=1e-4)
    assert row["cosine_squared"] == pytest.approx(np.mean(cosines), rel=1e-4)
    assert row["jacobian_diagonal"] == pytest.approx(full.diagonal(0, 0, 2).mean().item(), abs=0.02)
    assert row["singular_value"] == pytest.approx(
        full_jacobian_norm(recursion, first, x[:1]), rel=0.01
    )


def test_each_singular_value_belongs_to_its_own_puzzle_and_segment():
    recursion, puzzles = Recursion(tiny_network(hidden_size=4)), make_puzzles(3)

    found = follow(recursion, puzzles, 3, singular_values=2)["singular_value"]

    state, x = after_a_segment(recursion, puzzles.inputs)
    for segment in range(3):
        true = [full_jacobian_norm(recursion, state.select([i]), x[[i]]) for i in (0, 1)]
        assert found[:2, segment].tolist() == pytest.approx(true, rel=0.01)
        state = recursion.segment(state, x).detach()
    assert np.isnan(found[2]).all()


def test_lost_later_is_the_share_of_solved_puzzles_that_go_wrong_again():
    fates = ["1111", "0101", "0011", "0000"]
    puzzles = make_puzzles(4)
    model = Scripted(puzzles, lambda puzzle, segment, _: (fates[puzzle][segment - 1] == "1", 0.0))
    rows = measure_dynamics(model, puzzles, 4, probed=0)
    assert [row["exact"] for row in rows] == [0.25, 0.5, 0.5, 0.75]
    assert [row["lost_later"] for row in rows] == [0, 0.5, 0, 0]


@pytest.mark.parametrize("settings", [{}, {"mixer": "attention"}, {"recursion": "feedback"}])
def test_the_spectral_radius_is_that_of_the_full_jacobian_of_a_cycle(settings):
    recursion = Recursion(tiny_network(hidden_size=4, **settings))
    state, x = after_a_segment(recursion, make_puzzles(2).inputs)

    def radius(one, x):
        def cycle(z):
            return torch.stack(recursion.cycle(one._replace(z_h=z[0], z_l=z[1]), x)[:2])

        z = torch.stack(one[:2])
        full = jacobian(cycle, z, vectorize=not settings).view(z.numel(), -1)
        return torch.linalg.eigvals(full).abs().max().item()

    found = spectral_radius(recursion, state, x, torch.Generator().manual_seed(0))
    assert found.tolist() == pytest.approx(
        [radius(state.select([i]), x[[i]]) for i in (0, 1)], rel=0.02
    )


@pytest.mark.parametrize("factor", [0.0, 0.6, 3.0])
def test_the_spectral_radius_of_a_rotation_is_its_factor_however_it_is_sheared(factor):
    class Turning:
        def cycle(self, state, x):
            return State(x - 10 * factor * state.z_l, x + factor / 10 * state.z_h)

    x = torch.ones(1, 2, 3)
    found = spectral_radius(Turning(), State(x, x), x, torch.Generator().manual_seed(0))
    assert found.item() == pytest.approx(factor, rel=0.01)


@pytest.mark.parametrize(
    ("residuals", "share"), [([1, 2, 3, 4], 1), ([4, 3, 2, 1], 0), ([1, 3, 3, 2], 5 / 8)]
)
def test_separation_counts_the_pairs_in_which_the_right_state_moves_less(residuals, share):
    assert separation(np.array(residuals), np.array([True, True, False, False])) == share


def test_an_outcome_says_whether_the_answer_is_right_and_whether_the_state_rests():
    class Restless(Scripted):
        def cycle(self, state, x):
            return state._replace(z_h=state.z_h + (x[..., :1] % 2))  # odd puzzles move

    puzzles = make_puzzles(4)
    rows = follow(Restless(puzzles, lambda puzzle, *_: (puzzle < 2, 0.0)), puzzles, 2)

    assert rows["residual"].tolist() == [[0, 0], [1, 1]] * 2
    assert rows["outcome"].tolist() == [
        "right-resting",
        "right-moving",
        "wrong-resting",
        "wrong-moving",
    ]
