"""Against what the official code gave for an untrained TRM on eight real tasks."""

import json

import numpy as np
import pytest
import safetensors.torch
import torch

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.errors import UserError
from cmm_dist.objective.terms import language_model
from cmm_dist.tasks.arc import Arc, variants
from cmm_dist.tasks.arc.official import read_official


@pytest.fixture(scope="module")
def reference(shared):
    return shared / "reference/trm_arc"


@pytest.fixture(scope="module")
def imported(reference, tmp_path_factory):
    out = tmp_path_factory.mktemp("imported") / "model"
    assert main(["import", f"{reference}/step_0", f"--data={reference}/data", f"--out={out}"]) == 0
    return out


def held_out_rows(reference):
    names = ("inputs", "labels", "puzzle_identifiers", "puzzle_indices")
    inputs, labels, ids, starts = (np.load(reference / f"data/test/all__{n}.npy") for n in names)
    return inputs, labels, np.repeat(ids, np.diff(starts))


def test_logits_and_loss_are_the_official_codes(reference, imported):
    expected = safetensors.torch.load_file(reference / "expected.safetensors")
    inputs, labels, ids = held_out_rows(reference)
    model = cmm_dist.load(imported)

    logits, labels = model.logits(inputs, 2, puzzle_ids=ids), torch.from_numpy(labels).long()

    for segment, ours in enumerate(logits, 1):
        theirs = expected[f"segment{segment}.logits"]
        loss = language_model(ours, labels, "stablemax", scored=labels != 0).mean()
        print((ours[:3] - theirs).abs().max(), loss - expected[f"segment{segment}.lm_loss"])
        torch.testing.assert_close(ours[:3], theirs, rtol=0, atol=1e-4)
        assert loss == pytest.approx(float(expected[f"segment{segment}.lm_loss"]), abs=1e-3)
    with pytest.raises(UserError, match="needs puzzle_ids: 20 whole numbers from 0 to 32"):
        model.logits(inputs, 2)


@pytest.mark.parametrize("data", ["data", "raw/arc-agi_evaluation_challenges.json"])
def test_the_submission_is_the_official_evaluators(reference, imported, tmp_path, data):
    """In fp32, as the official file was made. A CPU with bf16 would pick that."""
    cmm_dist.evaluate(imported, reference / data, submission=tmp_path / "s.json", precision="fp32")

    ours, theirs = (
        path.read_text() for path in (tmp_path / "s.json", reference / "submission.json")
    )
    assert json.loads(ours) == json.loads(theirs)


def test_a_row_is_a_task_and_the_rows_means_are_the_scores(reference, imported, tmp_path):
    file = tmp_path / "rows.jsonl"
    report = cmm_dist.evaluate(imported, reference / "data", segments=1, variants=1, rows=file)

    rows = [json.loads(line) for line in file.read_text().splitlines()]
    assert [row["key"] for row in rows] == list(report["by_task"])
    for name in ("pass@2", "exact", "cell"):
        assert np.mean([row[name] for row in rows]) == pytest.approx(report[name])


def test_our_variants_give_the_official_builders_tokens(reference):
    catalogue, problems = read_official(reference / "data")
    inputs, _, ids = held_out_rows(reference)

    for tokens, identifier in zip(inputs, ids, strict=True):
        name, variant = (
            catalogue.names[catalogue.owners[identifier]],
            catalogue.variants[identifier],
        )
        (problem,) = (problem for problem in problems if problem.name == name)
        ours = [Arc(30).encode(variants.apply(variant, q)).tolist() for q in problem.questions]
        assert tokens.tolist() in ours


def test_a_checkpoint_of_arc_asks_for_its_data(reference, tmp_path, capsys):
    assert main(["import", f"{reference}/step_0", f"--out={tmp_path}/m"]) == 2
    assert "has 33 rows" in (said := capsys.readouterr().err) and "add --data" in said
