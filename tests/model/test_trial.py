"""The trial of compiled code, with compilers that are wrong in known ways."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from cmm_dist.config.loader import config_from
from cmm_dist.config.schema import ModelConfig
from cmm_dist.distributed.world import World
from cmm_dist.errors import UserError
from cmm_dist.evaluation.runtime import compile_if_it_pays
from cmm_dist.model import compiling, hardware
from cmm_dist.model.compiling import compiled_by, fusible, fusing
from cmm_dist.model.network import Network, network_to_train
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.model.trial import made_up_cells, why_compiled_code_fails
from cmm_dist.tasks import get_task
from cmm_dist.training.setup import why_ranks_cannot_compile

TASK = get_task("sudoku", 4)


def recursion_for(**execution):
    network = Network(ModelConfig(hidden_size=8, prefix_len=1), TASK)
    return Recursion(network, Execution(**execution))


def spoiling(spoil):
    return compiled_by(lambda function: lambda *args: spoil(function(*args)))


def trial(spoil):
    recursion = recursion_for(compile=True, checkpoint=True)
    x = recursion.embed(made_up_cells(TASK, 3, torch.device("cpu")))
    with spoiling(spoil):
        return why_compiled_code_fails(
            lambda: recursion.segment(recursion.initial(x), x), torch.float32
        )


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda z: 1.1 * z, "output differs from the uncompiled one by 10%"),
        (lambda z: 1.5 * z - 0.5 * z.detach(), "gradient differs from the uncompiled one by 50%"),
        (lambda z: z * torch.nan, "output differs"),
        (lambda z: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_wrong_value_a_wrong_gradient_and_a_crash_are_each_found(spoil, complaint):
    assert complaint in trial(spoil)


def test_an_error_while_the_compiler_is_set_up_is_a_failed_trial_too():
    def compiler(_):
        raise RuntimeError("Unexpected optimization option")

    square = fusible(torch.square)
    with compiled_by(compiler), fusing(True):
        failure = why_compiled_code_fails(lambda: square(torch.ones(3)), torch.float32)

    assert failure == "RuntimeError: Unexpected optimization option"


def test_an_option_that_this_torch_lacks_is_left_out(monkeypatch):
    monkeypatch.setitem(compiling._OPTIONS, "option_of_a_later_torch", 1)

    assert callable(compiling.torch_compiled(lambda x: x + 1))


def test_a_second_thread_may_compile_as_many_shapes_as_the_first():
    def double(x):
        return 2 * x

    def as_traced(graph, inputs, **_):
        return graph

    def run(sizes):
        return [compiling.torch_compiled(double, as_traced)(torch.ones(n)).sum() for n in sizes]

    run([1])
    with ThreadPoolExecutor(1) as thread:  # torch's own limit is 8 shapes
        assert thread.submit(run, range(2, 12)).result() == list(range(4, 24, 2))


def test_sound_code_passes_and_each_form_of_call_is_tried_once():
    differentiated = []

    assert trial(lambda z: differentiated.append(z.requires_grad) or z) is None
    assert differentiated == [False, True]


def test_a_formula_that_calls_another_is_held_against_plain_code_throughout():
    inner = fusible(lambda x: x.square())
    outer, x = fusible(lambda x: inner(x) + 1), torch.ones(3, requires_grad=True)

    with compiled_by(lambda _: lambda x: x.square() + 1), fusing(True):
        assert why_compiled_code_fails(lambda: outer(x), torch.float32) is None


def test_inference_goes_on_uncompiled_unless_compiling_was_asked_for(monkeypatch):
    monkeypatch.setattr(hardware, "segments_to_repay_compiling", lambda *_, **__: 1)
    cells = made_up_cells(TASK, 4, torch.device("cpu")).byte().numpy()

    def compiles(asked, factor):
        with spoiling(lambda z: factor * z):
            recursion, _ = compile_if_it_pays(recursion_for(), [cells], asked, 1, slots=4)
        return recursion.execution.compile

    assert compiles("auto", 1) and not compiles("auto", 2)
    with pytest.raises(UserError, match=r"differs.*--compile false"):
        compiles(True, 2)


@pytest.mark.parametrize(
    ("settings", "task", "shape"),
    [
        ({"model.noise.kind": "additive"}, TASK, (17, 4)),
        ({"eval.batch_size": 3}, TASK, (17, 3)),
        ({"model.mixer": "neighbours", "train.window": 5}, get_task("maze", 7), (49, 4)),
    ],
)
def test_the_trial_before_training_covers_the_graph_that_only_evaluation_uses(
    settings, task, shape
):
    small = {"model.hidden_size": 8, "model.prefix_len": 1, "train.batch_size": 4}
    config = config_from(small | {"model.noise.sigma": 0.1} | settings)
    network, alone = network_to_train(config, task), World(0, 1, torch.device("cpu"))

    def compiler(function):
        def call(z, context, zeta, *rest):
            of_evaluation = z.shape[:2] == shape and zeta is None and not torch.is_grad_enabled()
            return function(z, context, zeta, *rest) * (2 if of_evaluation else 1)

        return call

    with compiled_by(compiler):
        failure = why_ranks_cannot_compile(config, alone, network, Execution(compile=True), task)

    assert "output differs" in failure
