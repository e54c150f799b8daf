"""An exported file gives our logits. Each export takes seconds, so most of these are slow.

test_any_system.py has the one that always runs.
"""

import json
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx.reference import ReferenceEvaluator
from torch import nn

import cmm_dist
from cmm_dist import plugins
from cmm_dist.cli import main
from cmm_dist.config.loader import load_config
from cmm_dist.data.catalogue import Catalogue
from cmm_dist.model.mixers.pooling import ValueHeads
from cmm_dist.model.network import Network
from cmm_dist.model.trial import made_up_cells
from cmm_dist.storage.card import shipped_models
from cmm_dist.storage.embeddings import Embeddings
from cmm_dist.storage.model_folder import export_model, load_network
from cmm_dist.tasks import get_task
from tests.evaluation.stand_ins import SUDOKU, make_puzzles, tiny_network, write_csv

EXAMPLES = Path(__file__).parents[2] / "examples"
slow = pytest.mark.slow


def saved(folder, network, **more):
    export_model(folder / "model", network.config, network.task, network.state_dict(), {}, **more)
    return folder / "model"


def exported(model, folder, *flags):
    assert main(["export", str(model), "--onnx", str(folder / "a.onnx"), *flags]) == 0
    onnx.checker.check_model(folder / "a.onnx", full_check=True)
    assert str(EXAMPLES.parent).encode() not in (folder / "a.onnx").read_bytes()
    return onnxruntime.InferenceSession(folder / "a.onnx")


@torch.no_grad()
def gap(session, network, segments, **inputs):
    """Of both outputs, at two batch sizes that the export has not tried."""
    gaps = []
    for count in (2, 5):
        given = {name: tensor[:count] for name, tensor in inputs.items()}
        found = session.run(["logits", "halting"], {k: v.numpy() for k, v in given.items()})
        for theirs, ours in zip(found, network(segments=segments, **given), strict=True):
            assert theirs.shape == ours.shape
            gaps.append(np.abs(theirs - ours.numpy()).max())
    print(f"largest difference: {max(gaps):.2g}")
    return max(gaps)


def agrees(network, folder):
    model = saved(folder, network)
    session, questions = exported(model, folder, "--segments=2"), make_puzzles(5, network.task)
    tokens = torch.from_numpy(questions.inputs.astype(np.int64))
    return gap(session, load_network(model), 2, tokens=tokens) <= 1e-3


@slow
@pytest.mark.parametrize("name", shipped_models())
def test_a_shipped_model_gives_our_logits_on_puzzles_that_it_solves(name, tmp_path, capsys):
    network = load_network(name)
    questions = network.task.generate(8, np.random.default_rng(1))[0]
    tokens = torch.from_numpy(questions.astype(np.int64))
    with torch.no_grad():  # a state that is still searching magnifies rounding without bound
        answers = network(tokens, 8 if "maze" in name else 4)[0].argmax(-1)
    tokens = tokens[network.task.check(questions, answers.numpy())]
    assert len(tokens) >= 5
    session, segments = exported(name, tmp_path, "--segments=16"), 16

    assert "magnifies rounding" not in capsys.readouterr().err
    found = session.run(["logits"], {"tokens": tokens.numpy()})[0].argmax(-1)
    assert network.task.check(tokens.numpy().astype(questions.dtype), found).all()
    rounded = gap(session, network, segments, tokens=tokens)
    exact = gap(session, network.double(), segments, tokens=tokens)
    if isinstance(network.ends, ValueHeads):  # its own float32 logits are over 1e-3 from exact
        assert exact <= 1e-4
    else:
        assert max(rounded, exact) <= 1e-3


@slow
@pytest.mark.parametrize("mixer", plugins.BUILT_IN["mixer"])
def test_each_of_our_mixers_gives_our_logits(mixer, tmp_path):
    task = get_task("groups", 4, {"kinds": "latin:4"}) if mixer == "groups" else SUDOKU

    assert agrees(tiny_network(task, mixer=mixer, hidden_size=16, halting_head="doubt"), tmp_path)


@slow
def test_onnxs_reference_evaluator_runs_every_cycle_too(tmp_path):
    model = saved(tmp_path, tiny_network(SUDOKU, l_cycles=1, layers=1))
    exported(model, tmp_path, "--segments=2")
    evaluator, tokens = (
        ReferenceEvaluator(str(tmp_path / "a.onnx")),
        made_up_cells(SUDOKU, 5, "cpu"),
    )

    assert gap(evaluator, load_network(model), 2, tokens=tokens) <= 1e-3


@slow
def test_the_demos_network_and_hrms_give_our_logits(tmp_path):
    assert agrees(tiny_network(**load_config("demo").model.model_dump()), tmp_path)
    hrm = {"mixer": "attention", "h_layers": 1, "initial_state": "fixed", "positions": "learned"}
    assert agrees(tiny_network(**hrm, euler_step=0.5), tmp_path)


@slow
@pytest.mark.parametrize(("file", "mixer"), [("mixer_and_loss", "window"), ("own_parts", "living")])
def test_a_plugins_mixer_and_its_whole_block_give_our_logits(file, mixer, tmp_path):
    plugins.load([str(EXAMPLES / f"{file}.py")])
    torch.manual_seed(0)
    config = tiny_network().config.model_copy(update={"mixer": mixer})
    network = Network(config, get_task("life", 5))
    nn.init.normal_(network.ends.head)

    assert agrees(network, tmp_path)


def register(forward):
    class Own(nn.Linear):
        def __init__(self, width):
            super().__init__(width, width)

    Own.forward = forward
    cmm_dist.register("mixer", "own")(Own)
    return tiny_network(mixer="own", l_cycles=1)


@slow
def test_a_mixer_that_fixes_its_batch_still_takes_any(tmp_path, capsys):
    def forward(self, h, inputs):
        return (h @ self.weight).flip(1) * inputs.float().mean(1).view(len(h), 1, 1) / 4

    assert agrees(register(forward), tmp_path)
    assert "a puzzle at a time" in capsys.readouterr().err


@slow
@pytest.mark.parametrize(
    ("forward", "cause"),
    [
        (lambda self, h: h if h.sum() > 0 else -h, "cannot export the mixer own"),
        (lambda self, h: h.flip(1) * (1 + torch.compiler.is_exporting()), "differ from ours"),
    ],
)
def test_an_export_that_fails_or_differs_leaves_no_file(forward, cause, tmp_path, capsys):
    model = saved(tmp_path, register(forward))

    assert main(["export", str(model), "--onnx", str(tmp_path / "a.onnx"), "--segments=2"])

    err = capsys.readouterr().err
    assert cause in err and err.count("\n") == 1 and not (tmp_path / "a.onnx").exists()


@slow
def test_a_few_shot_model_takes_each_puzzles_embedding(tmp_path):
    network = tiny_network(get_task("arc", 3), l_cycles=1)
    catalogue = Catalogue.of([SimpleNamespace(name="a", key="a")], [np.zeros((1, 11), np.uint8)])
    table = Embeddings(catalogue, np.array([1]), np.ones((1, 8), np.float32))
    model = saved(tmp_path, network, embeddings=table)
    session = exported(model, tmp_path, "--segments=2")
    inputs = {"tokens": made_up_cells(network.task, 5, "cpu"), "embeddings": torch.randn(5, 8)}

    assert gap(session, load_network(model), 2, **inputs) <= 1e-3


@slow
def test_a_model_of_any_size_is_exported_for_the_size_asked(tmp_path):
    mazes = write_csv(tmp_path / "mazes.csv", make_puzzles(2, get_task("maze", 9)))
    session = exported("maze-neighbours", tmp_path, f"--like={mazes}", "--segments=1")

    assert session.get_inputs()[0].shape == ["puzzles", 81]
    assert json.loads(session.get_modelmeta().custom_metadata_map["shape"]) == [9, 9]


@slow
def test_the_example_solves_a_sudoku_without_torch_or_this_package(tmp_path):
    exported("sudoku-lean", tmp_path)
    example = EXAMPLES / "using/onnx_sudoku.py"
    alone = "import runpy, sys; sys.modules.update(torch=None, cmm_dist=None); del sys.argv[0]; "
    alone += "runpy.run_path(sys.argv[0], run_name='__main__')"

    printed = subprocess.check_output([sys.executable, "-c", alone, example, tmp_path / "a.onnx"])

    task, answer = get_task("sudoku", 9), "".join(printed.decode().split()[:81])
    assert task.check(*task.from_text([runpy.run_path(example)["PUZZLE"], answer])[:, None])


@slow
def test_the_example_plots_a_state_settling(tmp_path):
    subprocess.run([sys.executable, EXAMPLES / "using/settling.py"], cwd=tmp_path, check=True)

    assert (tmp_path / "settling.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--onnx model/model.safetensors", "holds something else"),
        ("--onnx no/a.onnx", "no folder no"),
        (f"--onnx a.onnx --like {EXAMPLES / 'maze.txt'}", "Sudoku"),
    ],
)
def test_a_slip_is_refused_before_any_work(flags, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, tiny_network(SUDOKU))

    assert main(["export", "model", *flags.split()]) == 2

    assert cause in capsys.readouterr().err and load_network("model")
