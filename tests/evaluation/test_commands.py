"""`cmm eval`, `cmm solve` and `cmm_dist.load`, on a small model that really solves."""

import csv as csv_module
import io
import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from torch.nn import functional as F

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.config.schema import SolveConfig, SolveDefaults
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.errors import UserError
from cmm_dist.evaluation.model import Model
from cmm_dist.model.recursion import Recursion
from cmm_dist.storage.model_folder import export_model
from cmm_dist.tasks import get_task
from tests.evaluation.stand_ins import SUDOKU, make_puzzles, tiny_network, write_csv

PUZZLES = make_puzzles(8)
TEXTS = [SUDOKU.to_text(row) for row in PUZZLES.inputs]
MAZE = get_task("maze", 2)


def export(folder, network, defaults=None):
    notes = {"source": "generated"}
    export_model(folder, network.config, network.task, network.state_dict(), notes, defaults)
    return str(folder)


def memorising(puzzles, segments):
    network = tiny_network(puzzles.task, hidden_size=16, l_cycles=1)
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    inputs, labels = torch.tensor(puzzles.inputs).long(), torch.tensor(puzzles.labels).long()
    for _ in range(40):
        recursion, loss = Recursion(network), 0
        state = recursion.initial(x := recursion.embed(inputs))
        for _ in range(segments):
            state = recursion.segment(state, x)
            loss += F.cross_entropy(recursion.read(state.z_h)[0].transpose(1, 2), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return network


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """It knows the first four puzzles by heart, and no others."""
    return export(tmp_path_factory.mktemp("model"), memorising(PUZZLES[:4], segments=3))


@pytest.fixture
def csv(tmp_path):
    return write_csv(tmp_path / "puzzles.csv", PUZZLES, ratings=[0] * 4 + [50] * 4)


@pytest.fixture
def cmm(capsys):
    def run(*words, status=0):
        assert main(list(map(str, words))) == status
        out, err = capsys.readouterr()
        if "--json" in words and status < 2:
            return [json.loads(line) for line in out.splitlines()]
        return err if status == 2 else out

    return run


def test_eval_scores_the_16th_segments_logits_and_says_how(cmm, model, csv):
    (report,) = cmm("eval", model, csv, "--json", "--precision", "fp32")
    right = cmm_dist.load(model).logits(PUZZLES.inputs, 16)[-1].argmax(-1).numpy() == PUZZLES.labels
    assert (report["exact"], report["cell"]) == (right.all(1).mean(), right.mean())
    assert (report["puzzles"], report["mean_segments"], report["precision"]) == (8, 16, "fp32")
    assert report["protocol"] == "one try of 16 fixed segments, no noise"
    assert (report["source"], report["trained_on"]) == ("file:puzzles.csv", "generated")


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_eval_prints_accuracy_ratings_and_dynamics(cmm, model, csv):
    lines = cmm("eval", model, csv, "--segments", 2, "--dynamics", "--dynamics-limit", 5).split(
        "\n"
    )
    rows = {line.split("  ")[0]: line for line in reversed(lines)}
    assert "50.0% (21.5-78.5)" in rows["fixed"]
    assert rows["0 to <1"].split()[3] == "100.0%"
    assert rows["30 to <100"].split()[3] == "0.0%"
    assert rows["2"].split()[1] == "80.0%"


def test_eval_labels_a_list_and_counts_the_rows_that_it_skips(cmm, model, tmp_path):
    listed = tmp_path / "list.txt"
    listed.write_text("\n".join([TEXTS[0], "11" + "." * 14, *TEXTS[1:]]))
    assert "line 2" in cmm("eval", model, listed, status=2)
    (report,) = cmm("eval", model, listed, "--skip-bad", "--limit", 5, "--early-stop", "--json")
    assert (report["puzzles"], report["skipped"], report["exact"]) == (5, 1, 0.8)


def test_solve_gives_the_networks_own_answers(cmm, model, csv):
    rows = cmm(
        "solve", csv, "--model", model, "--segments", 3, "--precision", "fp32", "--json", status=1
    )
    answers = cmm_dist.load(model).logits(PUZZLES.inputs, 3).argmax(-1).numpy()
    assert [row["status"] for row in rows] == ["solved"] * 4 + ["unsolved"] * 4
    assert [row["question"] for row in rows] == TEXTS
    for index, row in enumerate(rows):
        assert row["answer"] == SUDOKU.to_text(answers[row["segments"] - 1, index])


def test_solve_takes_a_puzzle_or_standard_input_and_draws_it(cmm, model, monkeypatch):
    drawn = cmm("solve", TEXTS[0], "--model", model)
    assert drawn.startswith("Puzzle 1: solved")
    assert drawn.count("[") == 16 - TEXTS[0].count(".")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXTS[7].encode())))
    assert cmm("solve", "-", "--model", model, status=1).startswith(
        "Puzzle 1: unsolved after 16 segments"
    )


def test_a_maze_is_solved_by_any_shortest_path(cmm, tmp_path):
    question, label, other = (MAZE.from_text([text]) for text in ("S  G", "S oG", "So G"))
    model = export(tmp_path / "m", memorising(Puzzles(MAZE, question, other), segments=1))
    csv = write_csv(tmp_path / "maze.csv", Puzzles(MAZE, question, label))
    (report,) = cmm("eval", model, csv, "--segments", 1, "--json")
    assert (report["exact"], report["shortest_path"]) == (0, 1)
    (row,) = cmm("solve", csv, "--model", model, "--json", "--picture", tmp_path / "maze.svg")
    assert (row["answer"], row["status"]) == ("So G", "solved")
    assert "<svg" in (tmp_path / "maze.svg").read_text()


def test_a_picture_has_a_board_for_the_puzzle_and_for_each_segment(cmm, model, tmp_path):
    widths = []
    for segments in (1, 3):
        cmm(
            "solve",
            TEXTS[7],
            "--model",
            model,
            "--segments",
            segments,
            "--picture",
            tmp_path / "p.png",
            status=1,
        )
        widths.append(imread(tmp_path / "p.png").shape[1])
    assert widths[1] == 2 * widths[0]


def test_a_models_advice_guides_solve_and_an_evaluation_takes_only_its_segments(cmm, tmp_path, csv):
    advised = export(
        tmp_path / "m", tiny_network(), SolveDefaults(segments=2, restarts=3, noise=0.4)
    )
    (row,) = cmm("solve", TEXTS[0], "--model", advised, "--json", status=1)
    assert (row["segments"], row["runs"]) == (2, 3)
    (default,) = cmm("eval", advised, csv, "--json")
    assert (default["headline"], default["restarts"], default["noise"]) == ("fixed", 1, 0)
    assert default["segments"] == 2
    assert cmm("eval", advised, csv, "--restarts", 2, "--json")[0]["noise"] == 0.4


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["." * 80 + "1"], "trained on 4x4 Sudoku, and these puzzles are 9x9 Sudoku"),
        (["S" + " " * 898 + "G"], "30x30 maze"),
        (["puzles.txt"], "neither a file nor a puzzle"),
        (["11" + "." * 14], "clashing clues"),
        ([TEXTS[0], "--restarts", 2, "--noise", 0], "same answer"),
        ([TEXTS[0], "--device", "cuda:99"], "no device cuda:99"),
        ([TEXTS[0], "--picture", "p.bmp"], "must end in .png"),
    ],
)
def test_a_mistake_exits_2_with_its_cause(cmm, model, words, cause):
    assert cause in cmm("solve", "--model", model, *words, status=2)


def test_eval_refuses_puzzles_of_another_board(cmm, csv, tmp_path):
    maze_model = export(tmp_path / "m", tiny_network(MAZE))
    assert "trained on 2x2 maze" in cmm("eval", maze_model, csv, status=2)


def test_python_solves_text_lists_files_and_tokens_alike(model, csv):
    loaded = cmm_dist.load(model, precision="fp32")
    solutions = loaded.solve(TEXTS)
    assert [s.answer for s in solutions[:4]] == [SUDOKU.to_text(row) for row in PUZZLES.labels[:4]]
    for given in ("\n".join(TEXTS), csv, str(csv), PUZZLES.inputs, torch.tensor(PUZZLES.inputs)):
        assert loaded.solve(given) == solutions
    assert loaded.solve([]) == []
    with pytest.raises(UserError, match=r"puzzles\[1\].*clashing"):
        loaded.solve([TEXTS[0], "11" + "." * 14])


def test_logits_are_float32_whatever_the_precision(model):
    tokens = torch.tensor(PUZZLES.inputs).long()
    logits = cmm_dist.load(model, precision="bf16").logits(tokens, 3)
    assert (logits.shape, logits.dtype) == ((3, 8, 16, 6), torch.float32)
    assert torch.equal(logits, cmm_dist.load(model, precision="fp32").logits(tokens, 3))
    for bad in (tokens[0], tokens[:, :9], tokens.float(), np.full((1, 16), 6)):
        with pytest.raises(UserError):
            cmm_dist.load(model).logits(bad, 1)


def test_every_method_and_command_runs_the_models_own_segments_and_cycles(cmm, tmp_path, csv):
    network = cmm_dist.load(export(tmp_path / "m", tiny_network())).network
    live = Model(network, SolveConfig(segments=3, h_cycles=2), precision="fp32")
    folder, tokens = live.save(tmp_path / "m"), torch.tensor(PUZZLES.inputs).long()
    expected = Model(tiny_network(h_cycles=6)).logits(tokens, 1)[0]
    cell = (expected.argmax(-1).numpy() == PUZZLES.labels).mean()

    for model in (live, cmm_dist.load(folder, precision="fp32")):
        assert model.segments == len(model.states(tokens).z_h) == 3
        assert model.solve(TEXTS[0])[0].segments == 3
        torch.testing.assert_close(model.logits(tokens)[-1], expected)
        torch.testing.assert_close(model.network(tokens)[0], expected)
        assert cmm_dist.evaluate(model, csv)["cell"] == cell
    assert cmm("eval", folder, csv, "--precision=fp32", "--json")[0]["cell"] == cell


def test_a_live_model_is_scored_as_it_is_now_and_can_train_on(model, csv):
    live = cmm_dist.load(model)
    assert cmm_dist.evaluate(live, csv, segments=3)["exact"] == 0.5

    live.network.ends.head.data.zero_()

    assert cmm_dist.evaluate(live, csv, segments=3, precision="fp32")["exact"] == 0
    assert live.precision == "auto" and all(w.requires_grad for w in live.network.parameters())
    with pytest.raises(UserError, match="cannot evaluate a CallableNetwork"):
        cmm_dist.evaluate(live.network, csv)


@pytest.mark.parametrize("precision", ["auto", "bf16"])
def test_the_dynamics_of_each_row_are_of_the_run_that_was_scored(
    cmm, model, csv, tmp_path, precision
):
    flags = ["--segments=3", "--batch-size=3", "--singular-values=0", f"--precision={precision}"]

    (report,) = cmm(
        "eval", model, csv, *flags, "--dynamics", "--rows", tmp_path / "r.csv", "--json"
    )

    with (tmp_path / "r.csv").open() as file:
        rows = list(csv_module.DictReader(file))
    assert report["precision"] == precision.replace("auto", "fp32")
    assert report["dynamics"][-1]["cell"] == report["cell"]
    assert [row["outcome"][:5] for row in rows] == ["right"] * 4 + ["wrong"] * 4
    assert sum(outcome["puzzles"] for outcome in report["outcomes"]) == 8
    assert all(float(row["spectral_radius"]) > 0 for row in rows)
    loaded = cmm_dist.load(model)
    z_h = loaded.states(PUZZLES.inputs, 4).z_h  # a segment of this model is one cycle
    residuals = (z_h[3] - z_h[2]).square().mean((1, 2)).sqrt().tolist()
    tolerance = 0.03 if precision == "bf16" else 1e-5
    assert [float(row["residual"]) for row in rows] == pytest.approx(residuals, abs=tolerance)


def test_a_score_on_shards_that_overlap_says_so_beside_the_figures(cmm, model, csv, tmp_path):
    shards = cmm_dist.build_shards(
        tmp_path / "s", train=csv, test=csv, augment=0, keep_overlap=True
    )

    assert "8 of the test puzzles are also in the training split" in cmm("eval", model, shards)
    assert [cmm("eval", model, data, "--json")[0]["overlap"] for data in (shards, csv)] == [8, 0]


def test_an_overflow_in_fp16_is_an_error_and_no_score(tmp_path, csv):
    network = tiny_network()
    network.low[0].channel_in.data.mul_(1e3)

    assert cmm_dist.evaluate(Model(network), csv, segments=1, precision="fp32")["puzzles"] == 8
    with pytest.raises(UserError, match="overflows in fp16; use --precision fp32"):
        cmm_dist.evaluate(Model(network), csv, segments=1, precision="fp16")


@pytest.mark.parametrize("side", [4, 9])
def test_a_sudoku_with_several_solutions_is_said_to_have_them(side):
    several, single = {
        4: ("..343412..434321", ".23434122143432."),
        9: (
            "1" + "." * 80,
            "...75...65......9......457..8....3..4...6......3142....61...4.3.4...1.5.....7.61.",
        ),
    }[side]

    solutions = cmm_dist.load({4: "groups", 9: "sudoku-lean"}[side]).solve([several, single], 1, 1)

    assert [s.to_json().get("has_several_solutions") for s in solutions] == [True, None]
    assert ["several solutions" in s.account() for s in solutions] == [True, False]


def test_a_picture_never_replaces_the_puzzles(cmm, model, tmp_path):
    (puzzles := tmp_path / "p.svg").write_text(TEXTS[0])

    assert "replace the input" in cmm(
        "solve", puzzles, "--model", model, "--picture", puzzles, status=2
    )
    assert puzzles.read_text() == TEXTS[0]


def test_solving_imports_no_training_code(model):
    script = "import sys, cmm_dist.cli as c; c.main(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", script, "solve", TEXTS[0], "--model", model]
    output = subprocess.check_output(command, text=True)
    assert "Puzzle 1: solved" in output
    assert not {
        "deepspeed",
        "accelerate",
        "numba",
        "scipy",
        "cmm_dist.distributed",
        "cmm_dist.training",
    } & {*output.split()}


@pytest.mark.slow
def test_a_compiled_evaluation_in_a_fresh_process_scores_as_the_eager_one(cmm, model, csv):
    words = ["eval", model, str(csv), "--json", "--precision", "fp32", "--batch-size", "4"]
    command = [sys.executable, "-m", "cmm_dist", *words, "--compile", "true"]
    compiled = json.loads(subprocess.check_output(command))
    assert compiled["compiled"]
    assert compiled["scores"] == cmm(*words)[0]["scores"]
