"""Update rules, ours and users', and what a user's mixer can reuse or get wrong."""

import pickle
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

import cmm_dist
from cmm_dist import plugins
from cmm_dist.cli import main
from cmm_dist.config.loader import load_config
from cmm_dist.errors import UserError
from cmm_dist.model.network import Network
from cmm_dist.model.noise import Draws
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.tasks import get_task
from tests import runs

MOMENTUM = str(Path(__file__).parents[2] / "examples/momentum.py")
SMALL = ["model.hidden_size=8", "model.inner_multiple=8", "model.layers=1", "model.l_cycles=1"]
SMALL += ["model.prefix_len=1", "model.noise.sigma=0", "train.batch_size=4"]
TOKENS = torch.randint(1, 6, (3, 16), generator=torch.Generator().manual_seed(0))
GATED = """
import torch, cmm_dist

@cmm_dist.register("recursion", "gated")
class Gated(cmm_dist.UpdateRule):
    def __init__(self, width):
        super().__init__()
        self.gate = torch.nn.Linear(width, width)

    def start(self, x):
        return {"memory": 0 * x, "age": x.new_zeros(x.shape[0], dtype=torch.int64)}

    def cycle(self, f, state, x):
        new = super().cycle(f, state, x + state.memory / (1 + state.age[:, None, None]))
        memory = self.gate(new.z_h).tanh()
        return new._replace(z_h=new.z_h + 0.1 * memory, memory=memory, age=state.age + 1)
"""


def recursion_of(*words, dtype=torch.float32):
    config = load_config("demo", [*SMALL, *words])
    torch.manual_seed(0)
    return Recursion(Network(config.model, get_task("sudoku", 4)).to(dtype), Execution(dtype))


def test_momentum_adds_a_share_of_the_last_move():
    plugins.load([MOMENTUM])
    recursion = recursion_of("model.recursion=momentum", "model.recursion_options.beta=0.25")
    state = recursion.start(TOKENS)
    z_h, z_l, last_z_h = state.x, 0, state.x

    for _ in range(3):
        z_l = recursion.low(z_l + z_h + state.x)
        z_h, last_z_h = recursion.high(z_h + z_l) + 0.25 * (z_h - last_z_h), z_h
        state = recursion.step(state)

    torch.testing.assert_close(
        (state.z_h, state.velocity), (z_h, z_h - last_z_h), atol=1e-4, rtol=0
    )
    assert pickle.loads(pickle.dumps(state.detach())).select([2]).velocity.equal(state.velocity[2:])


def test_feedback_starts_as_the_standard_rule_and_then_adds_the_last_segments_answer_to_x():
    plain, feedback = recursion_of(), recursion_of("model.recursion=feedback")
    x, table = plain.embed(TOKENS), feedback.network.recursion.embedding
    assert feedback.segment(feedback.initial(x), x).z_h.equal(
        plain.segment(plain.initial(x), x).z_h
    )
    nn.init.normal_(table, std=0.1)
    expected, found, answer = plain.initial(x), feedback.initial(x), torch.zeros_like(TOKENS)

    for _ in range(3):
        added = torch.cat([torch.zeros(3, 1, 8), 8**0.5 * table[answer]], 1)
        expected, found = plain.segment(expected, x + added), feedback.segment(found, x)
        answer = plain.read(expected.z_h)[0].argmax(-1)

    torch.testing.assert_close(found.z_h, expected.z_h)


def test_feedback_corrupts_a_fifth_of_the_filled_cells_of_half_the_slots_in_training_alone():
    tokens = TOKENS.repeat(400, 1)
    recursion = recursion_of("model.recursion=feedback").seeing(tokens)
    x = recursion.embed(tokens)
    state = recursion.segment(recursion.initial(x), x)
    answer = recursion.read(state.z_h)[0].argmax(-1)

    tested, trained = (
        recursion.cycle(state, x, Draws((0,), range(1200), 1200, x.device), training=training)
        for training in (False, True)
    )

    changed = trained.answer != answer
    assert tested.answer.equal(answer) and not changed[answer == tokens].any()
    # One random token in five is the one that was there.
    share = changed[(answer != tokens) & (answer > 0)].float().mean().item()
    assert share == pytest.approx(0.5 * 0.2 * 0.8, abs=0.012)
    assert 0.35 < changed.any(1).float().mean() < 0.53


@pytest.mark.parametrize("rule", ["standard", "feedback", "momentum"])
def test_steps_make_up_a_segment_and_torch_func_differentiates_them(rule):
    plugins.load([MOMENTUM])
    recursion = recursion_of(f"model.recursion={rule}", dtype=torch.float64)
    first = recursion.start(TOKENS)
    direction = torch.randn_like(first.z_h)

    def moved(z_h):
        return recursion.step(first._replace(z_h=z_h)).z_h

    segment = recursion.segment(recursion.initial(first.x), first.x)
    assert recursion.logits(recursion.step(recursion.step(first))).equal(
        recursion.read(segment.z_h)[0]
    )
    slope = (moved(first.z_h + 1e-6 * direction) - moved(first.z_h - 1e-6 * direction)) / 2e-6
    torch.testing.assert_close(torch.func.jvp(moved, (first.z_h,), (direction,))[1], slope)
    assert not recursion.step(first, noise=0.1).z_h.equal(moved(first.z_h))


def test_a_loss_term_can_start_step_and_read(tiny_shards):
    @cmm_dist.register("loss", "again")
    def again(segment):
        state = segment.step(segment.step(segment.start(segment.inputs)))
        torch.testing.assert_close(segment.read(state), segment.logits)

        def moved(z_h):
            return segment.step(segment.state._replace(z_h=z_h)).z_h

        return torch.func.vjp(moved, segment.z_h)[1](segment.z_h)[0].square().mean((1, 2))

    words = ["loss.terms.again=1", "engine.activation_checkpointing=true", "engine.precision=fp32"]
    config = load_config("demo", [*SMALL, *words, f"data.path={tiny_shards}"])
    network = cmm_dist.new_model(config).network

    cmm_dist.Objective(config)(network, next(cmm_dist.batches(config))).terms["again"].backward()

    assert network.low[0].channel_out.grad.abs().sum() > 0


@pytest.mark.parametrize(("rule", "field"), [("gated", "memory"), ("feedback", "answer")])
def test_a_rules_state_and_weights_are_the_same_on_two_ranks_that_resume_under_zero_3(
    rule, field, tiny_shards, tmp_path
):
    (tmp_path / "gated.py").write_text(GATED)
    words = [f"plugins={tmp_path / 'gated.py'}", f"model.recursion={rule}", "eval.limit=0"]
    options = {"prepare": runs.halt_at_random}
    runs.train(tiny_shards, tmp_path / "one", *words, "train.max_steps=4", ranks=1, **options)

    for steps in (2, 4):
        more = [f"train.max_steps={steps}", "engine.zero_stage=3"]
        runs.train(tiny_shards, tmp_path / "two", *words, *more, **options)

    runs.assert_close(tmp_path / "two", tmp_path / "one")
    tensors = runs.last_tensors(tmp_path / "two")
    assert tensors[f"carry/{field}"].any()
    assert all(t.any() for name, t in tensors.items() if "moments/" in name and "recursion" in name)


def test_a_model_names_the_plugin_of_its_recursion(tiny_shards, tmp_path):
    words = [f"plugins={MOMENTUM}", "model.recursion=momentum", f"data.path={tiny_shards}"]
    cmm_dist.new_model(load_config("demo", [*SMALL, *words])).save(tmp_path / "model")
    del plugins._parts["recursion", "momentum"]

    with pytest.raises(UserError, match=r"the recursion momentum, from the plugin .*momentum\.py"):
        cmm_dist.load(tmp_path / "model")


@pytest.mark.parametrize(
    "words",
    [
        ["model.recursion=momentum"],
        ["model.recursion=feedback", "model.mixer=attention", "model.qk_norm=true"],
    ],
)
def test_an_onnx_file_follows_the_rule(words, tiny_shards, tmp_path):
    given = [*SMALL, f"plugins={MOMENTUM}", f"data.path={tiny_shards}", *words]
    model = cmm_dist.new_model(load_config("demo", given), device="cpu")
    for weight in model.network.recursion.parameters():
        nn.init.normal_(weight, std=0.3, generator=torch.Generator().manual_seed(0))
    file = tmp_path / "model.onnx"

    assert main(["export", str(model.save(tmp_path / "m")), f"--onnx={file}", "--segments=3"]) == 0

    (logits,) = onnxruntime.InferenceSession(file).run(["logits"], {"tokens": TOKENS.numpy()})
    np.testing.assert_allclose(logits, model.logits(TOKENS, 3)[-1], atol=2e-3, rtol=0)


def test_attention_with_rope_and_qk_norm_is_the_textbook_formula():
    attention, h = cmm_dist.Attention(8, tokens=5, heads=2, qk_norm=True), torch.randn(3, 5, 8)
    q, k, v = (h @ attention.qkv.T).view(3, 5, 3, 2, 4).permute(2, 0, 3, 1, 4)
    turn = torch.polar(torch.ones(5, 2), torch.arange(5.0)[:, None] * torch.tensor([1, 0.01]))
    q, k = (torch.complex(*torch.rms_norm(t, [4], eps=1e-5).chunk(2, -1)) * turn for t in (q, k))
    mixed = ((q @ k.conj().mT).real / 2).softmax(-1) @ v

    expected = mixed.transpose(1, 2).flatten(2) @ attention.attention_out.T
    torch.testing.assert_close(attention(h), expected)


@pytest.mark.parametrize("qk_norm", [False, True])
def test_a_users_mixer_made_of_our_attention_is_our_attention_mixer(qk_norm):
    cmm_dist.register("mixer", "mine")(cmm_dist.Attention)
    ours = recursion_of("model.mixer=attention", f"model.qk_norm={qk_norm}")
    theirs = recursion_of("model.mixer=mine", f"model.options.qk_norm={qk_norm}")
    x = ours.embed(TOKENS)

    torch.testing.assert_close(theirs.low(x), ours.low(x))


def method(base, **members):
    return type("Wrong", (base,), members)


@pytest.mark.parametrize(
    ("kind", "part", "message"),
    [
        ("mixer", method(nn.Module, forward=lambda self, h, mask: h), r"forward\(self, h\).*mask"),
        ("mixer", method(nn.Module, call=lambda self, h: h), r"must define forward\(self, h\)"),
        ("mixer", method(cmm_dist.Block, __init__=lambda self, width: None), "config, tokens"),
        (
            "mixer",
            method(
                cmm_dist.Block,
                __init__=lambda self, config, tokens: nn.Module.__init__(self),
                run=lambda self, h: h,
            ),
            r"must define run\(self, h, w, config\)",
        ),
        ("recursion", lambda: None, "subclass of cmm_dist.UpdateRule"),
        ("recursion", method(cmm_dist.UpdateRule, cycle=lambda self, s: s), "f, state, x"),
        ("recursion", method(cmm_dist.UpdateRule, start=lambda self, x: x), "return a dict"),
        ("recursion", method(cmm_dist.UpdateRule, start=lambda s, x: {"labels": x}), "rename"),
        ("recursion", method(cmm_dist.UpdateRule, start=lambda s, x: {"v": x[0]}), "one row for"),
        ("recursion", method(cmm_dist.UpdateRule, cycle=lambda s, f, z, x: x), "fields z_h, z_l"),
    ],
)
def test_a_plugin_that_does_not_fit_is_told_what_it_must_define(kind, part, message):
    cmm_dist.register(kind, "wrong")(part)

    with pytest.raises(UserError, match=message):
        recursion = recursion_of(f"model.{kind}=wrong")
        recursion.step(recursion.start(TOKENS))


class TakesWidth(cmm_dist.Block):
    def __init__(self, width, tokens):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(width))


class WrongAxis(nn.Module):
    def __init__(self, tokens):
        super().__init__()
        self.mix = nn.Linear(tokens, tokens)

    def forward(self, h):
        return self.mix(h)


@pytest.mark.parametrize(("part", "cause"), [(TakesWidth, "TypeError"), (WrongAxis, "multiplied")])
def test_a_mixer_that_crashes_is_named_with_its_line_before_training(part, cause, tiny_shards):
    cmm_dist.register("mixer", "wrong")(part)
    config = load_config("demo", [*SMALL, "model.mixer=wrong", f"data.path={tiny_shards}"])

    with pytest.raises(UserError, match=rf"mixer wrong fails in .*test_rules.py, line .*{cause}"):
        cmm_dist.new_model(config)


def test_fine_tuning_can_add_feedback_without_changing_the_answers(tiny_shards, tmp_path):
    config = load_config("demo", [*SMALL, f"data.path={tiny_shards}"])
    before = cmm_dist.new_model(config)
    words = [f"run.init_from={before.save(tmp_path / 'm')}", "model.recursion=feedback"]

    after = cmm_dist.new_model(load_config(config, [*words, "run.seed=1"]))

    assert after.logits(TOKENS, 3).equal(before.logits(TOKENS, 3))


def test_feedback_refuses_a_mixer_without_a_token_for_each_cell():
    with pytest.raises(UserError, match="one token for each cell"):
        recursion_of("model.recursion=feedback", "model.mixer=grid")


def test_on_ranks_a_mixer_with_a_wrong_signature_gets_one_error(tiny_shards, tmp_path):
    (tmp_path / "wrong.py").write_text(
        "import torch, cmm_dist\n"
        "@cmm_dist.register('mixer', 'wrong')\n"
        "class Wrong(torch.nn.Module):\n"
        "    def forward(self, h, mask): return h\n"
    )
    words = [f"plugins={tmp_path / 'wrong.py'}", "model.mixer=wrong"]

    result = runs.start(tiny_shards, tmp_path / "run", *words).finish()

    assert result.status == 2 and "Traceback" not in result.output
    assert result.output.count("must define forward(self, h)") == 1
