import pytest
import torch

from cmm_dist.config.loader import load_config
from cmm_dist.config.schema import ActConfig, ModelConfig
from cmm_dist.errors import UserError
from cmm_dist.model.carry import Batch, Carry, draw_min_segments
from cmm_dist.model.gradients import mean_diagonal, rademacher
from cmm_dist.model.layers import gated
from cmm_dist.model.network import Network
from cmm_dist.model.noise import Draws
from cmm_dist.model.recursion import Execution, Recursion, State
from cmm_dist.tasks import get_task

CPU = torch.device("cpu")


def tiny(dtype=torch.float32, **settings):
    torch.manual_seed(0)
    config = ModelConfig(**{"hidden_size": 8, "prefix_len": 1, "l_cycles": 2} | settings)
    recursion = Recursion(Network(config, get_task("sudoku", 4)).to(dtype), Execution(dtype))
    return recursion, recursion.embed(torch.randint(1, 6, (3, 16)))


@pytest.mark.parametrize(
    ("preset", "overrides", "count"),
    [
        ("trm_sudoku", [], 5_028_866),
        ("trm_sudoku", ["model.tie_layers=true"], 2_520_578),
        ("trm_sudoku_attention", [], 6_828_034),
        ("hrm_sudoku", [], 27_275_266),
        ("sudoku_512", [], 5_028_866),
        ("sudoku_128", [], pytest.approx(0.52e6, abs=5e3)),
        ("sudoku_128_tied", [], pytest.approx(0.26e6, abs=5e3)),
        ("maze_128", [], pytest.approx(0.26e6, abs=5e3)),
    ],
)
def test_parameter_counts_are_those_of_the_official_code_and_the_paper(preset, overrides, count):
    task = get_task("maze", 30) if "maze" in preset else get_task("sudoku", 9)
    with torch.device("meta"):
        assert Network(load_config(preset, overrides).model, task).parameter_count() == count


@pytest.mark.parametrize(
    ("gradient", "detach_before"), [("all_cycles", 0), ("last_cycle", 6), ("last_step", 7)]
)
def test_a_segment_is_the_papers_loop_in_value_and_gradient(gradient, detach_before):
    recursion, x = tiny(torch.float64, gradient=gradient)  # so that the order of sums is no matter
    z_h, z_l = x, torch.zeros_like(x)
    for call, level in enumerate("LLHLLHLLH"):
        if call and call == detach_before:
            z_h, z_l = z_h.detach(), z_l.detach()
        if level == "L":
            z_l = recursion.low(z_l + (z_h + x))
        else:
            z_h = recursion.low(z_h + z_l)

    found = recursion.segment(recursion.initial(x), x).z_h

    torch.testing.assert_close(found, z_h)
    weights = [recursion.parameters[name] for name in ("ends.embedding", "low.0.token_in")]
    torch.testing.assert_close(
        *(torch.autograd.grad(z[..., 0].sum(), weights, retain_graph=True) for z in (found, z_h))
    )


def test_an_euler_step_moves_each_state_part_of_the_way():
    recursion, x = tiny(euler_step=0.25, h_cycles=1, l_cycles=1)

    found = recursion.segment(recursion.initial(x), x)

    z_l = 0.25 * recursion.low(x + x)
    torch.testing.assert_close(tuple(found), (0.75 * x + 0.25 * recursion.high(x + z_l), z_l))


def test_tied_layers_apply_one_block_twice():
    (twice, x), (once, _) = tiny(tie_layers=True), tiny(layers=1)

    torch.testing.assert_close(twice.low(x), once.low(once.low(x)))


@pytest.mark.parametrize(("name", "function"), [("silu", torch.nn.SiLU()), ("tanh", torch.tanh)])
def test_a_block_is_two_gated_mlps_with_norms_over_tokens_then_channels(name, function):
    recursion, x = tiny(layers=1, activation=name)
    block = recursion.network.low[0]

    def mix(h, w_in, w_out):
        gate, up = (h @ w_in.T).chunk(2, -1)
        h = h + (function(gate) * up) @ w_out.T
        return h / (h.square().mean(-1, keepdim=True) + 1e-5).sqrt()

    tokens = mix(x.mT, block.token_in, block.token_out).mT
    torch.testing.assert_close(recursion.low(x), mix(tokens, block.channel_in, block.channel_out))


@pytest.mark.parametrize("kind", ["additive", "multiplicative"])
def test_noise_follows_every_application_of_f(kind):
    recursion, x = tiny(h_cycles=1, l_cycles=1, noise={"kind": kind, "sigma": 0.1})
    draws = Draws((1,), range(3), 3, CPU)

    def noisy(z):
        zeta = 0.1 * draws.normal(z)
        return z + zeta if kind == "additive" else z * (1 + zeta)

    z_l = noisy(recursion.low(x + x))
    z_h = noisy(recursion.high(x + z_l))

    found = recursion.segment(recursion.initial(x), x, Draws((1,), range(3), 3, CPU))
    torch.testing.assert_close(tuple(found), (z_h, z_l))


def test_held_noise_is_one_draw_on_x_for_the_whole_segment():
    recursion, x = tiny(torch.float64, noise={"kind": "held", "sigma": 0.3})
    pulled = x + 0.3 * Draws((1,), range(3), 3, CPU).normal(x)

    found = recursion.segment(recursion.initial(x), x, Draws((1,), range(3), 3, CPU))

    torch.testing.assert_close(found, recursion.segment(recursion.initial(x), pulled))


@pytest.mark.parametrize("channel_major", [False, True])
def test_noise_is_standard_normal_and_uncorrelated_between_slots_draws_and_keys(channel_major):
    like = torch.empty(3, 100, 200)
    draws = Draws((1, 2), range(3), 3, CPU)
    other = Draws((1, 3), range(3), 3, CPU)

    rows = torch.cat([each.normal(like, channel_major) for each in (draws, draws, other)]).flatten(
        1
    )

    torch.testing.assert_close(rows @ rows.T / 20_000, torch.eye(9), atol=0.04, rtol=0)
    assert len(rows[0].unique()) > 19_900  # no number serves a slot twice
    assert rows.pow(4).mean().item() == pytest.approx(3, abs=0.1)


def test_a_slots_noise_does_not_depend_on_who_owns_it():
    whole = Draws((5,), range(7), 7, CPU).normal(torch.empty(7, 4, 8))

    assert Draws((5,), range(3, 5), 7, CPU).normal(torch.empty(2, 4, 8)).equal(whole[3:5])


@pytest.mark.parametrize("mixer", ["mlp", "attention"])
def test_the_routh_hurwitz_probe_agrees_with_the_full_jacobian(mixer):
    recursion, x = tiny(mixer=mixer, hidden_size=16)
    at = recursion.low(x)[:1].detach()
    jacobian = torch.autograd.functional.jacobian(recursion.high, at).view(at.numel(), -1)
    probes = rademacher(torch.randn(400, *at.shape[1:]))

    with torch.no_grad():
        estimates = mean_diagonal(recursion.high, at, probes)

    v = probes.flatten(1)
    torch.testing.assert_close(estimates, (v @ jacobian * v).mean(1), atol=2e-3, rtol=0)
    assert estimates.mean().item() == pytest.approx(jacobian.diagonal().mean().item(), abs=0.015)


def carry_after(segments, q_halt, minimum, act, z=0.0, q_continue=9.0):
    cells, state = torch.zeros(1, 2), State(torch.full((1, 2, 2), z), torch.zeros(1, 2, 2))
    carry = Carry(state, cells, cells, torch.tensor([segments]), torch.tensor([False]))
    batch = Batch(cells, cells, torch.tensor([minimum]))
    return carry.advance(state, torch.tensor([[q_halt, q_continue]]), batch, act)


@pytest.mark.parametrize(
    ("segments", "q_halt", "minimum", "halts"),
    [
        (0, 1.0, 1, True),
        (0, -1.0, 1, False),
        (1, 1.0, 3, False),
        (2, 1.0, 3, True),
        (3, -1.0, 1, True),
    ],
)
def test_a_slot_halts_by_its_head_after_the_minimum_or_at_n_super(segments, q_halt, minimum, halts):
    assert carry_after(segments, q_halt, minimum, ActConfig(max_segments=4)).halted.item() is halts


def test_q_learning_halts_when_halting_beats_going_on():
    act = ActConfig(halting="q_learning")

    assert carry_after(0, -1.0, 1, act, q_continue=-2.0).halted.item()
    assert not carry_after(0, 1.0, 1, act, q_continue=2.0).halted.item()


@pytest.mark.parametrize(
    ("segments", "q_halt", "halts"), [(0, -1.0, False), (1, -1.0, True), (1, 1.0, False)]
)
def test_after_its_patience_a_stuck_slot_is_freed_and_a_solved_one_explores(
    segments, q_halt, halts
):
    act = ActConfig(max_segments=8, patience=2)

    assert carry_after(segments, q_halt, 5, act).halted.item() is halts


@pytest.mark.parametrize("value", [float("nan"), float("inf")])
def test_a_slot_whose_state_is_not_finite_restarts(value):
    assert carry_after(0, -1.0, 1, ActConfig(), z=value).halted.item()


def test_only_halted_slots_take_the_offered_puzzle():
    old, z = torch.tensor([[1], [2]]), torch.zeros(2, 1, 1)
    carry = Carry(State(z, z), old, -old, torch.tensor([5, 6]), torch.tensor([False, True]))

    carry = carry.refill(Batch(10 * old, -10 * old, torch.ones(2)))

    assert (carry.inputs.tolist(), carry.labels.tolist()) == ([[1], [20]], [[-1], [-20]])
    assert carry.segments.tolist() == [5, 0]


def test_a_tenth_of_the_slots_explore_with_a_minimum_from_two_to_n_super():
    drawn = draw_min_segments((0,), 20_000, ActConfig(max_segments=4, exploration=0.1))

    shares = [(drawn == minimum).mean() for minimum in (1, 2, 3, 4)]
    assert shares == pytest.approx([0.9, 0.033, 0.033, 0.033], abs=0.006)


@pytest.mark.parametrize("width", [16, 5])
def test_noise_that_is_drawn_ahead_is_the_noise_that_would_come_one_draw_at_a_time(width):
    like = torch.empty(2, 3, width, dtype=torch.float16)
    ahead, single = (Draws((7,), range(1, 3), 4, torch.device("cpu")) for _ in range(2))

    ahead.expect(3, like)

    assert all(ahead.normal(like).equal(single.normal(like)) for _ in range(5))


def test_the_offset_gate_is_linear_in_its_values_while_its_gates_are_zero():
    config, up = ModelConfig(activation="offset"), torch.tensor([[3.0, -4.0], [0.3, -0.4]])
    unit = torch.tensor([0.6, -0.8]) * 2**0.5

    torch.testing.assert_close(gated(0 * up, up, -1, config)[0], unit / 2)
    # A gate of -1 closes, and the norm then gives all of its budget to the other value.
    closed = gated(torch.tensor([-1.0, 0]), up, -1, config)[0]
    torch.testing.assert_close(closed, torch.tensor([0, -(0.5**0.5)]))


def test_the_token_mlp_can_have_a_width_of_its_own():
    block = tiny(options={"token_width": 5})[0].network.low[0]

    assert (block.token_out.shape, block.channel_out.shape) == ((17, 5), (8, 256))
    with pytest.raises(UserError, match="token_width must be 0 or more"):
        tiny(options={"token_width": -1})
