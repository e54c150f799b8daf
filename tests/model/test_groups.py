"""The mixer and the loss for groups, and models that take any size."""

import json
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import cmm_dist
from cmm_dist.config.loader import load_config
from cmm_dist.config.schema import ModelConfig
from cmm_dist.data.readers.sources import parse_puzzles
from cmm_dist.errors import UserError
from cmm_dist.evaluation.runtime import unroll
from cmm_dist.model.carry import Batch, Carry
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Recursion
from cmm_dist.objective.segment import Objective
from cmm_dist.storage.model_folder import export_model
from cmm_dist.tasks import Task, get_task
from cmm_dist.tasks.groups.conflicts import conflicts
from cmm_dist.tasks.groups.memberships import Layout
from cmm_dist.tasks.groups.puzzle import Puzzle
from tests.tasks.test_groups import NESTED, SMALL, generated, jsonl

TINY = ModelConfig(mixer="groups", hidden_size=8, h_cycles=2, l_cycles=1, layers=1, prefix_len=0)
LARGER = {"values": 5, "input": [0, 5, 0, 0, 0, 0], "groups": [[3], [], [5, 1, 0], [0, 1, 2, 3, 4]]}


def tokens(rows):
    return torch.from_numpy(np.asarray(rows).astype(np.int64))


def logits(network, task, rows):
    return next(unroll(Recursion(network.for_puzzles(task)), tokens(rows))).logits


def fresh(task, config=TINY):
    torch.manual_seed(0)
    return Network(config, task)


def test_sums_over_groups_and_their_gradients_are_those_of_a_dense_matrix():
    puzzles = parse_puzzles(jsonl(SMALL, LARGER))
    members = Layout(puzzles.task, "").memberships(tokens(puzzles.inputs))
    shared = torch.zeros(6, 2, 6, 2, dtype=torch.float64)
    for slot, record in enumerate((SMALL, LARGER)):
        for a, b in ((a, b) for group in record["groups"] for a in group for b in group if a != b):
            shared[a, slot, b, slot] += 1
    rows = torch.randn(12, 2, dtype=torch.float64, requires_grad=True)

    def heard(rows):
        others = members.others(members.cells.spread(rows))
        return members.cells.collect(others * members.real[:, None])

    torch.testing.assert_close(heard(rows), shared.view(12, 12) @ rows)
    assert torch.autograd.gradcheck(heard, rows)
    assert members.full.view(2, -1).sum(1).tolist() == [3, 5]


def test_a_puzzles_logits_are_the_same_alone_and_beside_a_larger_one():
    alone, both = parse_puzzles(jsonl(SMALL)), parse_puzzles(jsonl(LARGER, SMALL))
    network = fresh(alone.task)

    beside = logits(network, both.task, both.inputs)[1]

    torch.testing.assert_close(beside[:4, :5], logits(network, alone.task, alone.inputs)[0, :4])
    assert beside[:4, 5:].max() <= -1e4 and not beside[4:].argmax(-1).any()


def test_but_for_its_tie_breakers_it_treats_all_cells_values_and_groups_alike():
    puzzles, rng = generated("jigsaw:5", 1), np.random.default_rng(0)
    task, network = puzzles.task, fresh(puzzles.task)
    network.ends.embedding.data[3] = 0
    puzzle, order, names = (
        task.decode(puzzles.inputs[0]),
        rng.permutation(25),
        np.r_[0, 3, 1, 5, 2, 4],
    )
    groups = [order.argsort()[group].tolist() for group in puzzle.groups[::-1]]
    other = task.encode(Puzzle(5, names[puzzle.clues[order]], groups))[0]

    first, second = logits(network, task, [puzzles.inputs[0], other])

    torch.testing.assert_close(second[:25, names[1:] + 1], first[order, 2:], atol=1e-4, rtol=0)


def test_a_task_that_declares_groups_gets_the_logits_of_the_same_groups_in_json():
    class Latin(Task):
        name, symbols, blank = "tiny_latin", "1.2", "."

        def groups(self):
            return NESTED["groups"]

    puzzles = parse_puzzles(jsonl(NESTED))

    own = logits(fresh(Latin(2)), Latin(2), Latin(2).from_text([".2.."]))

    theirs = logits(fresh(puzzles.task), puzzles.task, puzzles.inputs)
    torch.testing.assert_close(own[..., [1, 3]], theirs[:, :4, 2:])
    with pytest.raises(UserError, match="`groups` of the task tiny_latin: group 0 has the cell 1,"):
        fresh(Latin(1))
    with pytest.raises(UserError, match="needs the task groups, or one with a `blank`"):
        fresh(get_task("maze", 5))


def test_conflicts_cost_the_chance_of_a_clash_where_there_is_no_label():
    edge = {"values": 3, "input": [0, 0], "groups": [[0, 1]]}
    puzzles = parse_puzzles(jsonl(edge, edge, edge, edge | {"output": [1, 2]}))
    chances = torch.full((4, puzzles.task.seq_len, 5), 1e-30)
    chances[[0, 3], :, 2:] = 1 / 3
    chances[1, :2, 2:] = torch.tensor([[0.5, 0.5, 1e-30], [0.2, 0.3, 0.5]])
    chances[2, 0, 2] = chances[2, 1, 4] = 1
    segment = SimpleNamespace(
        recursion=SimpleNamespace(network=SimpleNamespace(task=puzzles.task)),
        config=load_config("groups", ["loss.lm=softmax", "loss.lm_knee=null"]),
        inputs=tokens(puzzles.inputs),
        labels=tokens(puzzles.labels),
        logits=chances.log(),
    )

    expected = [-math.log(2 / 3), -math.log(1 - 0.1 - 0.15), 0, 0]
    assert conflicts(segment).tolist() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("by", "solved"), [("label", False), ("checker", True)])
def test_training_can_count_a_valid_answer_that_is_not_the_label(by, solved):
    task = get_task("maze", 2)
    question, label, other = tokens(task.from_text(["S  G", "So G", "S oG"])).split(1)
    settings = [
        f"train.solved_by={by}",
        "train.batch_size=1",
        "loss.terms.wave=0",
        "loss.terms.lm=1",
    ]
    config = load_config("maze_neighbours", settings)
    network = fresh(task, config.model)
    network.ends.read = lambda z_h, w: (30 * torch.eye(6)[other] + 0 * z_h.sum(), z_h[:, 0, :2])

    batch, carry = Batch(question, label, torch.ones(1)), Carry.empty(network, 1, torch.float32)
    outcome = Objective(config).segment(Recursion(network), batch, carry)

    assert outcome.solved.tolist() == [solved]
    assert (outcome.terms["lm"] < 1e-6) == solved


def exported(folder, task, mixer):
    config = TINY.model_copy(update={"mixer": mixer})
    export_model(folder, config, task, fresh(task, config).state_dict(), {})
    return folder


def test_neighbours_takes_pairs_of_any_size_and_is_scored_by_size(tmp_path):
    task = get_task("pairs", 3, {"height": 3, "values": [0, 4, 7], "dimensions": [2, 2]})
    folder = exported(tmp_path / "model", task, "neighbours")
    grids = [np.full(shape, 7).tolist() for shape in ((12, 5), (2, 2), (1, 2))]
    (tmp_path / "p.jsonl").write_text(jsonl(*({"input": g, "output": g} for g in grids)))

    for given in (grids, tmp_path / "p.jsonl"):
        found = cmm_dist.load(folder).solve(given, segments=1)
        assert [s.question for s in found] == grids and np.shape(found[0].answer) == (12, 5)
    sizes = cmm_dist.evaluate(folder, tmp_path / "p.jsonl", segments=1)["by_size"]
    assert [(row["size"], row["puzzles"]) for row in sizes] == [("side 2", 2), ("side 12", 1)]
    with pytest.raises(UserError, match="holds 5, and the model knows only 0, 4, 7"):
        cmm_dist.load(folder).solve([[[5] * 9]])


def test_weights_that_depend_on_the_size_refuse_another(tmp_path):
    neighbours, groups = (
        cmm_dist.load(exported(tmp_path / mixer, get_task("sudoku", 6), mixer))
        for mixer in ("neighbours", "groups")
    )
    room = get_task("groups", 3, {"cells": 4, "memberships": 5})

    assert groups.solve("231.........1.2.", segments=1)[0].answer.startswith("231")
    with pytest.raises(UserError, match="trained on 6x6 Sudoku, and these puzzles are 4x4"):
        neighbours.solve("231.........1.2.")
    with pytest.raises(UserError, match="the model has room for 4, 3 and 5"):
        cmm_dist.load(exported(tmp_path / "mlp", room, "mlp")).solve(json.dumps(LARGER))


def test_a_model_of_pairs_is_scored_at_the_segments_that_it_recommends(tmp_path):
    config, task = load_config("sequence"), get_task("pairs", 2, {"values": [0, 1]})
    weights = fresh(task, config.model).state_dict()
    export_model(tmp_path / "model", config.model, task, weights, {}, config.solve.exported)
    (tmp_path / "p.jsonl").write_text(jsonl({"input": [1, 0], "output": [0, 1]}))

    assert cmm_dist.evaluate(tmp_path / "model", tmp_path / "p.jsonl")["computed_segments"] == 4
