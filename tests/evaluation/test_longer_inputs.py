"""A model with RoPE takes longer sequences than it trained on."""

import json

import numpy as np
import pytest
import torch

import cmm_dist
from cmm_dist.errors import UserError
from cmm_dist.evaluation.model import Model
from cmm_dist.tasks.pairs import Pairs
from tests.evaluation.stand_ins import tiny_network

SHORT, LONG = [[1, 2], [3, 1, 2, 0]], [[1, 2, 3, 0, 1, 2], [3] * 7]


def model_for(length, marks_ends=False, **settings):
    """The same seed gives the same weights at any length."""
    task = Pairs(length, values=(0, 1, 2, 3), marks_ends=marks_ends)
    network = tiny_network(task, mixer="attention", **settings)
    network.low[0].attention_out.data.mul_(10)  # so that the padding changes answers
    return Model(network, precision="fp32")


def write(path, inputs, output=lambda given: given[::-1]):
    path.write_text("\n".join(json.dumps({"input": x, "output": output(x)}) for x in inputs))
    return path


def answers(model, inputs):
    return [(s.answer, s.history) for s in model.solve(inputs, 2, history=True)]


@pytest.mark.parametrize("marks_ends", [False, True])
def test_long_inputs_get_more_positions_and_short_ones_keep_their_answers(marks_ends):
    model, made_longer = model_for(4, marks_ends), model_for(7, marks_ends)

    found = answers(model, [SHORT[0], *LONG, SHORT[1]])

    assert found[1:3] == answers(made_longer, LONG)
    assert found[::3] == answers(model, SHORT) != answers(made_longer, SHORT)


def test_eval_scores_each_length_apart_and_alike_in_any_file(tmp_path):
    rng, folder = np.random.default_rng(0), model_for(4).save(tmp_path / "model")
    short, long = (rng.integers(4, size=(20, length)).tolist() for length in (3, 9))

    alone, mixed = (
        cmm_dist.evaluate(folder, write(tmp_path / "a.jsonl", inputs), segments=2)
        for inputs in (short, long + short)
    )

    assert [row["size"] for row in mixed["by_size"]] == ["length 3", "length 9"]
    assert mixed["by_size"][0]["cell"] == alone["cell"] and alone["size"] == 4


def test_an_output_may_be_longer_than_the_trained_length_too(tmp_path):
    data = write(tmp_path / "a.jsonl", SHORT, output=lambda given: given * 2)

    report = cmm_dist.evaluate(model_for(4, marks_ends=True), data, segments=1)

    assert (report["puzzles"], report["size"]) == (2, 8)


def test_logits_and_steps_take_longer_tokens():
    model, tokens = model_for(4), torch.tensor(LONG[1:]) + 1
    expected = model_for(7).logits(tokens, 1)

    torch.testing.assert_close(model.logits(tokens, 1), expected)
    torch.testing.assert_close(model.read(model.step(model.start(tokens))), expected[0])


def test_learned_positions_still_end_at_the_trained_length():
    with pytest.raises(UserError, match="beyond the model's 1x4"):
        model_for(4, positions="learned").solve(LONG)
