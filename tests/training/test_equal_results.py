"""The number of ranks, the ZeRO stage and the memory savers change the wall time, nothing else."""

import json
from functools import partial

import numpy as np
import pytest

from cmm_dist.training.tally import StepTally
from tests import runs

train = partial(runs.train, prepare=runs.count_some_as_solved)

METHODS = {
    "cmm": ["model.noise.sigma=0"],
    "noise": ["optim.name=adam_atan2", "train.freeze_embedding_after=0.7"],
    "routh_hurwitz": ["loss.terms.rh_stable=40", "loss.terms.rh_unstable=0.04"],
    "groups": [
        "loss.repulsion_group=2",
        "model.noise.kind=multiplicative",
        "optim.clip_norm=0.5",
        "run.seed=1",  # seed 0 happens to draw a network that magnifies rounding
    ],
    "ours": runs.OURS,
    "grid": ["model.mixer=grid", "model.gradient=all_cycles"],
    "lean_grid": runs.LEAN,
    "lean_grid_held": [*runs.LEAN, "model.noise.kind=held"],
    "laptop": runs.LAPTOP,
    "learned_groups": runs.LEARNED_GROUPS,
    "neighbours": runs.NEIGHBOURS,
    "group_mixer": runs.GROUPS,
    "hrm": [
        "--config=hrm_sudoku",
        "model.layers=1",
        "model.h_layers=1",
        "model.noise.sigma=0",
    ],
}


@pytest.fixture(scope="module")
def shards(tiny_shards, tiny_mazes, tiny_groups):
    own = {"neighbours": tiny_mazes, "group_mixer": tiny_groups}
    return lambda method: own.get(method, tiny_shards)


@pytest.fixture(scope="module")
def reference(shards, tmp_path_factory):
    """One rank, ZeRO 0."""
    done = {}

    def folder_of(method):
        if method not in done:
            done[method] = tmp_path_factory.mktemp(method)
            train(shards(method), done[method], *METHODS[method], ranks=1)
        return done[method]

    return folder_of


@pytest.mark.parametrize(
    ("method", "ranks", "stage", "checkpointing", "micro_batch"),
    [
        ("cmm", 1, 3, True, None),
        ("cmm", 2, 0, True, None),
        ("cmm", 2, 1, False, None),
        ("cmm", 2, 2, True, None),
        ("cmm", 2, 3, False, None),
        ("cmm", 3, 0, False, None),
        ("cmm", 3, 1, True, None),
        ("cmm", 3, 2, False, None),
        ("cmm", 3, 3, True, None),
        ("noise", 3, 1, False, None),
        ("noise", 2, 3, False, None),
        ("routh_hurwitz", 2, 0, False, None),
        ("routh_hurwitz", 2, 1, True, None),
        ("routh_hurwitz", 3, 2, False, None),
        ("routh_hurwitz", 3, 3, True, None),
        ("ours", 2, 1, True, None),
        ("ours", 3, 3, False, None),
        ("hrm", 2, 1, False, None),
        ("hrm", 3, 3, True, 2),
        ("grid", 2, 1, True, None),
        ("grid", 3, 3, False, None),
        ("lean_grid", 2, 0, True, 2),
        ("lean_grid_held", 3, 3, False, None),
        ("group_mixer", 3, 3, True, 2),
        ("neighbours", 3, 0, False, 2),
        ("neighbours", 2, 3, True, None),
        ("laptop", 2, 1, False, None),
        ("laptop", 3, 3, True, 2),
        *(("learned_groups", 1, stage, False, None) for stage in (1, 2, 3)),
        *(("learned_groups", 2, stage, False, None) for stage in (0, 1, 2, 3)),
        ("groups", 1, 0, False, 2),
        ("groups", 2, 1, False, None),  # each group within a rank
        ("groups", 3, 1, False, None),  # groups that span ranks
        ("groups", 3, 2, False, 2),  # two ranks sit the second pass out
        ("groups", 3, 3, False, 2),
    ],
)
def test_every_way_to_run_gives_the_result_of_one_rank(
    shards, reference, tmp_path, method, ranks, stage, checkpointing, micro_batch
):
    engine = [
        f"engine.zero_stage={stage}",
        f"engine.activation_checkpointing={checkpointing}",
        f"train.micro_batch_size={micro_batch or 'null'}",
    ]
    train(shards(method), tmp_path, *METHODS[method], *engine, ranks=ranks)

    facts = json.loads((tmp_path / "run.json").read_text())
    assert [facts[key] for key in ("engine", "world_size", "zero_stage")] == [
        "deepspeed",
        ranks,
        stage,
    ]
    runs.assert_close(tmp_path, reference(method))
    assert runs.metrics(tmp_path)[-1]["eval/puzzles"] == 11


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["noise", "grid", "lean_grid", "laptop", "learned_groups", "neighbours", "group_mixer", "ours"],
)
def test_two_compiled_ranks_give_the_result_of_one_eager_rank(shards, reference, tmp_path, method):
    result = train(shards(method), tmp_path, *METHODS[method], "engine.compile=true")

    assert ", compiled (as asked)" in result.output
    runs.assert_close(tmp_path, reference(method))


def average_local_norms(rank):
    def norms(tally):
        return tally._world.sum(tally._gradients.double().norm(dim=1))

    StepTally._gradient_norms = norms
    runs.halt_at_random(rank)


def test_the_comparison_catches_a_mean_of_local_gradient_norms(tiny_shards, reference, tmp_path):
    train(tiny_shards, tmp_path, *METHODS["cmm"], prepare=average_local_norms)

    ours, right = runs.metrics(tmp_path)[-1], runs.metrics(reference("cmm"))[-1]
    assert not np.isclose(ours["weight/equil_z"], right["weight/equil_z"], rtol=1e-3)
    with pytest.raises(AssertionError):
        runs.assert_close(tmp_path, reference("cmm"))


def test_two_ranks_then_three_then_one_end_as_an_unbroken_run(tiny_shards, reference, tmp_path):
    for ranks, stage, steps in ((2, 1, 1), (3, 3, 3), (2, 2, 5), (1, 0, 6)):
        settings = [f"engine.zero_stage={stage}", f"train.max_steps={steps}"]
        scoring = [] if steps == 6 else ["eval.limit=0"]
        train(tiny_shards, tmp_path, *METHODS["cmm"], *settings, *scoring, ranks=ranks)

    runs.assert_close(tmp_path, reference("cmm"))


def test_the_compared_runs_have_slots_that_halt_out_of_step(reference):
    used = {row.get("train/mean_segments", 3) for row in runs.metrics(reference("cmm"))}
    assert any(1 < mean < 3 for mean in used)


def test_the_compared_runs_have_a_return_term_and_weights_that_adapt(reference):
    rows = runs.metrics(reference("ours"))

    assert all(row["loss/return_z"] > 0 for row in rows)
    assert len({row["weight/equil_z"] for row in rows}) > 1
