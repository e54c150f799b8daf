"""The trial of compiled code, with compilers that are wrong in known ways."""

import pytest
import torch

from cmm_dist.errors import UserError
from cmm_dist.inference.runtime import compile_if_it_pays
from cmm_dist.model import hardware
from cmm_dist.model.compiling import compiled_by
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.model.trial import made_up_cells, why_compiled_code_fails
from cmm_dist.settings.schema import ModelConfig
from cmm_dist.tasks import get_task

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


def test_sound_code_passes_and_each_form_of_call_is_tried_once():
    differentiated = []

    assert trial(lambda z: differentiated.append(z.requires_grad) or z) is None
    assert differentiated == [False, True]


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
