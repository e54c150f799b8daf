from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from cmm_dist.config.schema import ModelConfig, NoiseConfig, SolveDefaults
from cmm_dist.errors import UserError
from cmm_dist.evaluation import pool
from cmm_dist.evaluation.pool import RUN, RunDraws
from cmm_dist.evaluation.protocol import Protocol, choose_protocol
from cmm_dist.evaluation.runtime import unroll
from cmm_dist.evaluation.scores import Figures
from cmm_dist.evaluation.search import Goal, first_made, search
from cmm_dist.model import recursion as recursion_module
from cmm_dist.model.recursion import Execution, Recursion
from tests.evaluation.stand_ins import Scripted, make_puzzles, solutions, solved_at, tiny_network

PUZZLES = make_puzzles(40)
AFTER_TWO = Goal(fixed=(2,), min_segments=2)


def attempts_at(*given, **named):
    return np.concatenate([*search(*given, **named)])


def predict(recursion, inputs, segments):
    """The answers of one batch that no slot ever leaves."""
    last = next(islice(unroll(recursion, torch.tensor(inputs).long()), segments - 1, None))
    return last.logits.argmax(-1).numpy()


def lucky(puzzle, segment, luck):
    """Right in a noisy run one time in four; the head is sometimes wrongly sure."""
    return luck > 0.67 and segment >= 1 + puzzle % 3, luck - 0.3


def test_each_puzzle_stops_when_it_is_solved_and_comes_out_in_order():
    needs = [1, 9, 2, 99] * 10
    model = Scripted(PUZZLES, solved_at(needs))
    found = solutions(model, [PUZZLES[:7], PUZZLES[7:]], batch_size=4)
    assert [s.question for s in found] == list(map(PUZZLES.task.to_text, PUZZLES.inputs))
    assert [(s.status, s.segments) for s in found] == [
        ("solved", 1),
        ("solved", 9),
        ("solved", 2),
        ("unsolved", 16),
    ] * 10
    assert sum(model.batches) == 10 * (1 + 9 + 2 + 16)
    assert set(model.batches[:-16]) == {4}  # full until the last puzzle has come in


def test_a_sure_halting_head_does_not_make_a_wrong_answer_solved():
    (solution,) = solutions(Scripted(PUZZLES, lambda *_: (False, 9.0)), [PUZZLES[0]])
    assert (solution.status, solution.segments) == ("unsolved", 16)
    assert solution.answer == solution.question  # what the model said, with nothing filled in


def test_restarts_solve_what_the_run_without_noise_cannot():
    many = make_puzzles(300)
    found = solutions(Scripted(many, lucky), [many], segments=3, restarts=5, noise=0.1)
    assert np.mean([s.solved for s in found]) == pytest.approx(1 - 0.75**4, abs=0.08)
    assert {s.runs for s in found if s.solved} == {2, 3, 4, 5}


def test_tries_after_the_first_are_as_short_as_the_model_asks_and_are_counted_so():
    defaults = SolveDefaults(segments=5, restarts=4, restart_segments=2, noise=0.1)
    protocol = choose_protocol(ModelConfig(), defaults)
    # Every try would solve its puzzle at the third segment, but for the first, which has no noise.
    model = Scripted(PUZZLES, lambda puzzle, segment, luck: (luck != 0 and segment >= 3, -9.0))

    attempts = attempts_at(model, PUZZLES.inputs[:3], protocol)
    longer = attempts_at(model, PUZZLES.inputs[:3], choose_protocol(ModelConfig(), defaults, 5))

    costs = Figures(PUZZLES.task, protocol, early_stop=True).choose("checker", attempts)[1]
    assert attempts["segments"].tolist() == costs.tolist() == [5 + 3 * 2] * 3
    assert longer["accepted"][["run", "segments"]].tolist() == [(1, 3)] * 3
    assert "5 segments (2 after the first)" in str(protocol)


def picks(puzzles, seed=0, batch_size=None):
    protocol, goal = Protocol(3, 6, 0.1, seed), Goal(halting_pick=True)
    return [
        [a[name][["run", "segments", "halting"]].item() for name in ("accepted", "halted")]
        for a in attempts_at(Scripted(PUZZLES, lucky), puzzles.inputs, protocol, goal, batch_size)
    ]


def test_picks_depend_on_the_seed_and_not_on_the_batch_or_the_neighbours():
    one_at_a_time = picks(PUZZLES, batch_size=1)
    assert picks(PUZZLES, batch_size=7) == picks(PUZZLES, batch_size=256) == one_at_a_time
    assert picks(PUZZLES[::-1]) == one_at_a_time[::-1]
    assert picks(PUZZLES, seed=1) != one_at_a_time


def test_the_restarts_of_one_puzzle_share_a_batch():
    model = Scripted(PUZZLES, lambda *_: (False, -1.0))
    solutions(model, [PUZZLES[0]], segments=2, restarts=15, noise=0.1, batch_size=8)
    assert model.batches == [1, 1, 2, 2, 4, 4, 8, 8]


def test_noise_is_standard_normal_fresh_at_each_draw_and_absent_from_the_first_run():
    runs, like = np.zeros(4, RUN), torch.zeros(4, 100, 100)
    runs["number"], runs["segments"] = [0, 1, 2, 1], [0, 0, 0, 1]
    draws = RunDraws(PUZZLES.inputs, runs, Protocol(restarts=3, noise=1))
    first, second = draws.normal(like), draws.normal(like)
    assert not first[0].any()
    noisy = torch.cat([first[1:], second[1:]]).flatten(1)
    torch.testing.assert_close(noisy @ noisy.T / 10_000, torch.eye(6), atol=0.05, rtol=0)


@pytest.mark.parametrize("settings", [{}, {"mixer": "attention"}, {"recursion": "feedback"}])
def test_refilled_slots_compute_what_a_puzzle_alone_does(settings):
    network = tiny_network(**settings, noise=NoiseConfig(sigma=0.5))
    for weight in network.recursion.parameters():  # or the state that it carries has no effect
        torch.nn.init.normal_(weight)
    recursion = Recursion(network)
    puzzles, stops = PUZZLES[:9], set()

    def check(questions, answers):  # lets the puzzles leave at different segments
        return (answers.astype(int).sum(1) % 4) == 0

    recursion.network.task = SimpleNamespace(check=check, has=bool, token_type=np.uint8)
    attempts = attempts_at(recursion, puzzles.inputs, Protocol(6), batch_size=4)
    for question, pick in zip(
        puzzles.inputs, first_made(attempts, "accepted", "surest"), strict=True
    ):
        stops.add(pick["segments"])
        assert (pick["answer"] == predict(recursion, question[None], pick["segments"])[0]).all()
    assert len(stops) > 2


def test_the_protocols_kind_of_noise_comes_before_the_models():
    def answers(trained_with, noise_kind):
        network = tiny_network()
        network.config = network.config.model_copy(update={"noise": NoiseConfig(kind=trained_with)})
        protocol = Protocol(2, noise=1.0, noise_kind=noise_kind)
        attempts = attempts_at(Recursion(network), PUZZLES.inputs, protocol, AFTER_TWO)
        return attempts["fixed"]["answer"].tolist()

    assert answers("additive", "held") == answers("held", None) != answers("additive", None)


@pytest.mark.parametrize(("device", "compiled_segments"), [("cpu", 2 + 4), ("cuda", 4 + 4)])
def test_compiled_code_sees_one_shape_and_a_gpu_never_leaves_it(
    monkeypatch, device, compiled_segments
):
    shapes, rule = [], pool.worth_padding

    def spying(function):
        return lambda h, *rest: shapes.append(h.shape[1]) or function(h, *rest)

    monkeypatch.setattr(recursion_module, "compiled", spying)
    monkeypatch.setattr(
        pool, "worth_padding", lambda *given: rule(*given[:2], torch.device(device))
    )
    network = tiny_network()
    compiled = Recursion(network, Execution(compile=True))
    for count in (9, 15):
        inputs = PUZZLES.inputs[:count]
        attempts = attempts_at(compiled, inputs, Protocol(2), AFTER_TWO, batch_size=8)
        assert (attempts["fixed"]["answer"][:, 0] == predict(Recursion(network), inputs, 2)).all()
    assert shapes == [8] * 3 * compiled_segments  # a segment has three block calls


@pytest.mark.parametrize(("min_segments", "waits"), [(0, 6), (6, 1)])
def test_a_search_waits_for_the_device_once_a_segment_and_only_if_a_run_may_end(
    min_segments, waits
):
    seen = []

    class Waits(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            reads = (
                "cpu",
                "tolist",
                "item",
                "nonzero",
                "__bool__",
                "__int__",
                "tensor",
                "new_tensor",
            )
            seen.extend([func.__name__] * (func.__name__ in reads))
            return func(*args, **(kwargs or {}))

    recursion, goal = Recursion(tiny_network()), Goal(min_segments=min_segments)
    with Waits():
        attempts = attempts_at(recursion, PUZZLES.inputs, Protocol(6, noise=0.1), goal)

    assert attempts["segments"].max() == 6 and seen == ["cpu"] * waits


@pytest.mark.parametrize(
    ("trained_with", "defaults", "asked", "expected"),
    [
        (0.01, {}, {}, Protocol(16, 1, 0.0)),
        (0.01, {}, {"restarts": 4}, Protocol(16, 4, 0.01)),
        (0.0, {}, {"restarts": 4}, Protocol(16, 4, 0.1)),
        (0.01, {"segments": 64, "restarts": 8, "noise": 0.3}, {}, Protocol(64, 8, 0.3)),
        (0.01, {"restarts": 8, "noise": 0.3}, {"restarts": 1}, Protocol(16, 1, 0.0)),
        (0.01, {"restarts": 8, "noise": 0.3}, {"noise": 0}, Protocol(16, 1, 0.0)),
        (0.01, {"segments": 64, "noise": 0.3}, {"segments": 2}, Protocol(2, 1, 0.3)),
        (0.01, {"noise_kind": "held"}, {"noise": 0.3}, Protocol(16, 1, 0.3, noise_kind="held")),
    ],
)
def test_flags_come_before_the_models_advice_and_that_before_defaults(
    trained_with, defaults, asked, expected
):
    model = ModelConfig(noise=NoiseConfig(sigma=trained_with))
    assert choose_protocol(model, SolveDefaults(**defaults), **asked) == expected


@pytest.mark.parametrize(
    "asked", [{"segments": 0}, {"segments": 1.5}, {"seed": -1}, {"noise": np.nan}, {"restarts": 2}]
)
def test_a_protocol_that_makes_no_sense_is_refused(asked):
    with pytest.raises(UserError):
        Protocol(**asked)
