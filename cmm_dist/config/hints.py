"""Help for an error about a setting: its description, or the setting that was probably meant."""

import difflib
from collections.abc import Sequence

from cmm_dist.config.schema import described_settings

# The official HRM and TRM code's names, and the paper's, in lower case.
_OURS = {
    "h_cycles": "model.h_cycles",
    "l_layers": "model.layers",
    "num_heads": "model.heads",
    "pos_encodings": "model.positions",
    "rms_norm_eps": "model.norm_eps",
    "puzzle_emb_len": "model.prefix_len",
    "puzzle_emb_ndim": "model.prefix_width",
    "mlp_t": "model.mixer (mlp for true, attention for false)",
    "halt_max_steps": "act.max_segments",
    "halt_exploration_prob": "act.exploration",
    "no_act_continue": "act.halting (bce for true, q_learning for false)",
    "forward_dtype": "engine.precision",
    "loss_type": "loss.lm",
    "global_batch_size": "train.batch_size",
    "data_path": "data.path",
    "data_paths": "data.path",
    "lr_warmup_steps": "optim.warmup_steps",
    "lr_min_ratio": "optim.final_ratio, with optim.schedule=cosine",
    "learning_rate": "optim.lr",
    "beta1": "optim.betas",
    "beta2": "optim.betas",
    "ema_rate": "ema.decay",
    "eval_interval": "run.eval_every, which counts steps and not epochs",
    "checkpoint_every_eval": "run.checkpoint_every",
    "checkpoint_path": "run.dir",
    "load_checkpoint": "run.init_from, after `cmm import`",
    "project_name": "wandb.project",
    "run_name": "wandb.name",
    "n_h": "model.h_cycles",
    "n_l": "model.l_cycles",
    "n_super": "act.max_segments",
    "n_accum": "train.segments_per_batch",
    "n_grad": "train.segments_per_step",
}
_A_PRESET = "a preset chooses the architecture, such as --config trm_sudoku or hrm_sudoku"
_NOT_HERE = {
    "arch": _A_PRESET,
    "arch.name": _A_PRESET,
    "defaults": _A_PRESET,
    "arch.loss.name": _A_PRESET,
    "data_paths_test": "the shards at data.path hold the test puzzles too",
    "evaluators": "`cmm eval` scores a model",
    "eval_save_outputs": "`cmm solve --json` gives a model's answers",
    "min_eval_interval": "a run is evaluated every run.eval_every steps from its start",
    "freeze_weights": "only the embedding can be frozen, by train.freeze_embedding_after",
}


def quoted_description(key: str) -> str:
    """Return a setting's description as the end of a message, or "" if the key has none."""
    for name, field in described_settings().items():
        if f"{key}.".startswith(f"{name}."):
            return f' ({name}: "{" ".join(str(field.description).split())}")'
    return ""


def hint_for(key: str, valid: Sequence[str]) -> str:
    """Return a sentence that suggests a setting for an unknown key, if any is close enough."""
    name = key.lower().lstrip("+-").replace("-", "_")
    if name in valid:
        return f"Did you mean {name}?"
    ending = name.rpartition(".")[2]
    if reason := _NOT_HERE.get(name):
        return f"It is a setting of the official HRM and TRM code. Here, {reason}"
    if ours := _OURS.get(ending):
        return f"Did you mean {ours}?"
    endings = {other.rpartition(".")[2] for other in valid}
    if ending not in endings and "." in name.removeprefix("arch."):
        near = difflib.get_close_matches(name, valid, n=1, cutoff=0.85)
        ending = near[0] if near else ending
    near = [ending] if ending in valid else difflib.get_close_matches(ending, endings, 1, 0.7)
    if meant := [other for other in valid if near and f".{other}".endswith(f".{near[0]}")]:
        return f"Did you mean {' or '.join(meant)}?"
    return f"The sections are {', '.join(dict.fromkeys(v.partition('.')[0] for v in valid))}"
