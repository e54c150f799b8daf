import re

import numpy as np
import pytest
import safetensors.torch
import torch
import yaml
from torch.nn import functional as F

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.errors import UserError
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.objective.terms import cross_entropy
from cmm_dist.storage.model_folder import export_model, load_network, read_notes
from cmm_dist.storage.official import import_checkpoint, official_name
from cmm_dist.training.initialize import start_from
from tests.data.samples import warnings_logged
from tests.evaluation import reference_model
from tests.evaluation.stand_ins import tiny_network

TRM = {
    "name": "recursive_reasoning.trm@TinyRecursiveReasoningModel_ACTV1",
    "hidden_size": 16,
    "num_heads": 2,
    "expansion": 4,
    "H_cycles": 2,
    "L_cycles": 2,
    "H_layers": 0,
    "L_layers": 1,
    "pos_encodings": "rope",
    "puzzle_emb_ndim": 16,
    "mlp_t": False,
}
HRM = TRM | {"name": "hrm.hrm_act_v1@HierarchicalReasoningModel_ACTV1", "H_layers": 1}
INNER = "_orig_mod.model.inner."


def save(folder, arch=TRM, cells=81, dtype=torch.float32, prefix=INNER, change=lambda state: None):
    """A checkpoint as the official trainer leaves it, and its weights as they were stored."""
    drawn = reference_model.random_weights(arch, cells, 11 if cells == 81 else 6)
    stored = {name: torch.tensor(array).to(dtype) for name, array in drawn.items()}
    weights = {name: tensor.double().numpy() for name, tensor in stored.items()}
    change(stored)
    torch.save({prefix + name: tensor for name, tensor in stored.items()}, folder / "step_7")
    training = {"lr": 1e-4, "data_paths": ["data/mine"], "load_checkpoint": None}
    (folder / "all_config.yaml").write_text(yaml.dump({"arch": arch, **training}))
    return folder / "step_7", weights


def refusal(checkpoint):
    with pytest.raises(UserError) as caught:
        import_checkpoint(checkpoint, checkpoint.with_name("out"))
    assert not checkpoint.with_name("out").exists()
    return str(caught.value)


@pytest.mark.parametrize("name", ["trm_mlp", "trm_attention", "hrm"])
def test_logits_losses_and_gradients_are_the_official_codes(shared, tmp_path, name):
    expected = safetensors.torch.load_file(shared / "reference" / name / "expected.safetensors")
    import_checkpoint(shared / "reference" / name / "step_0", tmp_path / "out")
    network = load_network(tmp_path / "out")
    recursion, labels = Recursion(network), expected["labels"].long()
    state = recursion.initial(recursion.embed(expected["inputs"].long()))
    # trm_mlp magnifies rounding: on another make of CPU, the official code itself is 4e-4 and
    # then 4e-3 from what it stored.
    limits = (1e-4, 1e-3, 1e-2) if name == "trm_mlp" else (1e-4,) * 3
    for segment, limit in zip(("segment1", "segment2", "segment3"), limits, strict=True):
        state = recursion.segment(state.detach(), recursion.embed(expected["inputs"].long()))
        logits, halting = recursion.read(state.z_h)
        outputs = {
            "logits": logits,
            "q_halt_logits": halting[:, 0],
            "q_continue_logits": halting[:, 1],
        }
        for key, found in outputs.items():
            torch.testing.assert_close(found, expected[f"{segment}.{key}"], atol=limit, rtol=0)
        lm = cross_entropy(logits, labels, "stablemax").mean()
        solved = (logits.argmax(-1) == labels).all(1).float()
        halt = F.binary_cross_entropy_with_logits(halting[:, 0], solved)
        assert lm.item() == pytest.approx(expected[f"{segment}.lm_loss"].item(), rel=1e-3)
        assert halt.item() == pytest.approx(expected[f"{segment}.q_halt_loss"].item(), rel=1e-3)
        if segment == "segment2":
            (lm + 0.5 * halt).backward()
    norms = {
        f"segment2.grad_norm.model.inner.{official_name(key)}": parameter.grad.norm().item()
        for key, parameter in network.named_parameters()
        if key != "ends.prefix"  # a buffer in the official code
    }
    wanted = {key: norm.item() for key, norm in expected.items() if "grad_norm" in key}
    assert norms == pytest.approx(wanted, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trm_mlp", "trm_attention", "hrm"])
def test_compiled_logits_are_the_official_codes_up_to_its_own_rounding(shared, tmp_path, name):
    """Compiled code sums in another order, and trm_mlp magnifies rounding tenfold a segment."""
    expected = safetensors.torch.load_file(shared / "reference" / name / "expected.safetensors")
    import_checkpoint(shared / "reference" / name / "step_0", tmp_path / "out")

    def errors(execution):
        recursion = Recursion(load_network(tmp_path / "out"), execution)
        x = recursion.embed(expected["inputs"].long())
        state = recursion.initial(x)
        for segment in (1, 2, 3):
            state = recursion.segment(state.detach(), x)
            yield (recursion.read(state.z_h)[0] - expected[f"segment{segment}.logits"]).abs().max()

    pairs = zip(errors(Execution(compile=True)), errors(Execution(torch.float64)), strict=True)
    for compiled, rounding in pairs:
        assert compiled < max(1e-4, 2 * rounding) < 1e-2


SHAPES = {
    "wide and deep": (TRM | {"hidden_size": 24, "num_heads": 3, "L_layers": 3, "H_layers": 2}, {}),
    "other cycles": (TRM | {"H_cycles": 1, "L_cycles": 4, "rope_theta": 50.0}, {}),
    "mlp ignores rope": (TRM | {"mlp_t": True, "puzzle_emb_len": 0, "expansion": 5.5}, {}),
    "long prefix vector": (TRM | {"puzzle_emb_len": 3, "puzzle_emb_ndim": 20}, {}),
    "no prefix": (TRM | {"puzzle_emb_len": 0, "puzzle_emb_ndim": 0, "rms_norm_eps": 0.01}, {}),
    "learned positions": (TRM | {"pos_encodings": "learned", "mlp_t": True}, {}),
    "no positions": (TRM | {"pos_encodings": "none"}, {"prefix": "model.inner."}),
    "bf16": (TRM, {"dtype": torch.bfloat16}),
    "maze": (TRM | {"H_cycles": 1, "L_cycles": 1}, {"cells": 900}),
    "small maze": (TRM | {"mlp_t": True}, {"cells": 36}),
    "hrm": (HRM | {"H_layers": 3, "L_layers": 2, "puzzle_emb_ndim": 40}, {}),
    "hrm with mlp": (HRM | {"mlp_t": True, "H_cycles": 3, "L_cycles": 1}, {}),
}


@pytest.mark.parametrize(("arch", "stored"), SHAPES.values(), ids=SHAPES)
def test_an_import_computes_what_an_independent_forward_pass_does(tmp_path, arch, stored):
    checkpoint, weights = save(tmp_path, arch, **stored)
    import_checkpoint(checkpoint, tmp_path / "out")
    model = cmm_dist.load(tmp_path / "out")
    cells = np.random.default_rng(1).integers(1, 6, (1, stored.get("cells", 81)))
    logits, halting = reference_model.forward(arch, weights, cells[0], segments=2)
    assert model.task.name == ("maze" if "cells" in stored else "sudoku")
    np.testing.assert_allclose(model.logits(cells, 2)[:, 0], logits, atol=1e-4)
    recursion = Recursion(load_network(tmp_path / "out"))
    x = recursion.embed(torch.tensor(cells))
    _, found = recursion.read(recursion.segment(recursion.initial(x), x).z_h)
    np.testing.assert_allclose(found.detach()[0], halting[0], atol=1e-4)


def test_missing_extra_and_misshapen_tensors_are_all_named(tmp_path):
    def spoil(state):
        del state["L_level.layers.0.mlp.down_proj.weight"]
        state |= {"stray.weight": torch.zeros(1), "q_head.weight": torch.zeros(2, 5)}

    message = refusal(save(tmp_path, change=spoil)[0])
    assert "missing: L_level.layers.0.mlp.down_proj.weight" in message
    assert "extra: stray.weight" in message
    assert "q_head.weight is [2, 5], not [2, 16]" in message


def test_a_checkpoint_that_would_run_code_is_refused_and_the_code_does_not_run(tmp_path):
    class Touch:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    assert "could run code" in refusal(save(tmp_path, change=lambda s: s.update(x=Touch()))[0])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"puzzle_emb.weights": torch.zeros(900, 16)}, "ARC"),
        ({"H_init": torch.full((16,), torch.nan)}, "H_init holds NaN"),
        ({"step": 3}, "step is not a tensor"),
    ],
)
def test_unusable_tensors_are_refused(tmp_path, change, cause):
    assert cause in refusal(save(tmp_path, change=lambda state: state.update(change))[0])


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"lr": 1}, "no `arch` section"),
        ({"arch": TRM | {"name": TRM["name"].replace("trm", "trm_singlez")}}, "neither HRM nor"),
        ({"arch": TRM | {"H_cycles": "many"}}, "H_cycles"),
        ({"arch": TRM | {"pos_encodings": "rope2d"}}, "pos_encodings=rope2d is not in the"),
        ({"arch": TRM | {"num_heads": 5}}, "does not split"),
        (None, "all_config.yaml is missing"),
    ],
)
def test_a_config_that_does_not_describe_an_hrm_or_trm_is_refused(tmp_path, config, cause):
    checkpoint, _ = save(tmp_path)
    (tmp_path / "all_config.yaml").unlink()
    if config:
        (tmp_path / "all_config.yaml").write_text(yaml.dump(config))
    assert cause in refusal(checkpoint)


@pytest.mark.parametrize("kept", [0, 3, 5000])
def test_a_checkpoint_that_is_cut_short_is_refused(tmp_path, kept):
    checkpoint, _ = save(tmp_path)
    checkpoint.write_bytes(checkpoint.read_bytes()[:kept])
    assert "cut short" in refusal(checkpoint)


def test_the_command_can_be_repeated_but_never_replaces_another_model(tmp_path, capsys):
    command = ["import", str(save(tmp_path)[0]), "--out", str(tmp_path / "out")]
    assert main(command) == main(command) == 0
    assert "9x9 Sudoku" in capsys.readouterr().out
    assert cmm_dist.load(tmp_path / "out").notes["source"] == "data/mine"
    before = (tmp_path / "out" / "model.safetensors").read_bytes()
    save(tmp_path, HRM)
    assert main(command) == 2
    assert (tmp_path / "out" / "model.safetensors").read_bytes() == before


def test_keys_that_the_import_does_not_follow_are_refused_unless_the_user_vouches(tmp_path, capsys):
    usual = {"forward_dtype": "bfloat16", "no_ACT_continue": True, "loss": {"name": "losses@Head"}}
    strange = {"causal": True, "noise": {"scale": 0.1}, "name": "trm@Mine"}
    for out, keys, status in (("usual", usual, 0), ("strange", usual | strange, 2)):
        checkpoint, _ = save(tmp_path, TRM | keys)
        command = ["import", str(checkpoint), "--out", str(tmp_path / out)]
        assert main(command) == status and (tmp_path / out).exists() == (status == 0)
    assert main([*command, "--ignore-unknown"]) == 0
    (error,) = capsys.readouterr().err.splitlines()
    named = ["arch.causal=true", "arch.noise.scale=0.1", "arch.name=trm@Mine"]
    assert ", ".join(named) in error
    assert read_notes(tmp_path / "strange")["not_followed"] == named


@pytest.mark.parametrize("key", ["model", "state_dict", "model_state_dict"])
def test_weights_saved_beside_the_optimizers_state_are_imported(tmp_path, key):
    checkpoint, weights = save(tmp_path)
    state = torch.load(checkpoint)
    moments = {"state": {name: {"exp_avg": tensor} for name, tensor in state.items()}}
    torch.save({key: state, "adam": moments, "optimizers": [moments], "step": 7}, checkpoint)
    import_checkpoint(checkpoint, tmp_path / "out")
    head = load_network(tmp_path / "out").state_dict()["ends.head"]
    assert np.array_equal(head, weights["lm_head.weight"])


def test_of_two_sets_of_weights_the_user_chooses_one(tmp_path):
    checkpoint, weights = save(tmp_path)
    state = torch.load(checkpoint)
    shadow = {name: 2 * tensor for name, tensor in state.items() if not name.endswith("_init")}
    torch.save({"model": state, "ema": {"shadow": shadow}}, checkpoint)
    assert "--key model or --key ema.shadow" in refusal(checkpoint)
    command = ["import", str(checkpoint), "--out", str(tmp_path / "out"), "--key"]
    assert [main([*command, key]) for key in ("ema", "ema.shadow", "model")] == [2, 0, 2]
    found = load_network(tmp_path / "out").state_dict()
    assert np.array_equal(found["ends.head"], 2 * weights["lm_head.weight"])
    assert np.array_equal(found["initial_h"], weights["H_init"])


@pytest.mark.parametrize(
    ("theirs", "ours", "needed", "free"),
    [
        ({"l_cycles": 4}, {}, "", "model.l_cycles=4"),
        ({"euler_step": 0.5, "noise": {"sigma": 0.1}}, {}, "", "step=0.5 model.noise.sigma=0.1"),
        ({"h_cycles": 2, "layers": 2}, {}, "model.layers=2", "model.h_cycles=2"),
        ({"mixer": "attention"}, {"heads": 2}, "model.mixer=attention model.heads=null", ""),
        ({"mixer": "attention", "positions": "none"}, {}, "attention model.positions=none", ""),
        ({"positions": "none", "prefix_width": 8}, {"heads": 2}, "", ""),
    ],
)
def test_a_start_from_a_model_names_each_setting_that_differs(tmp_path, theirs, ours, needed, free):
    source, network = tiny_network(seed=1, **theirs), tiny_network(**ours)
    export_model(tmp_path, source.config, source.task, source.state_dict(), {})
    if needed:
        with pytest.raises(UserError, match=f"{re.escape(needed)}.*{re.escape(free)}$"):
            start_from(network, str(tmp_path))
    else:
        with warnings_logged() as warnings:
            start_from(network, str(tmp_path))
        assert torch.equal(network.ends.head, source.ends.head)
        assert [line.endswith(free) for line in warnings] == [True] * bool(free)
