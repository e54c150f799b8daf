"""Train presets scaled down, on two ranks, to see if they learn: scale_down.py OUT.json [PRESET...]

Width, cycles, batch and board shrink, and the schedule is shortened in proportion. The rate grows
as the width shrinks. N_accum, N_grad, optimizer, terms, AlgGradNorm and the frozen embedding stay.
"""

import json
import sys
from pathlib import Path
from typing import Any

import cmm_dist
from cmm_dist.config.loader import load_config
from cmm_dist.config.schedule import Schedule

WIDTH, PUZZLES = 32, 2000
BOARDS = {"sudoku": 4, "maze": 5}
SEGMENTS = {"sudoku": 1500, "maze": 5000}  # at least
STEPS = 150  # at least
FOR_ATTENTION = {
    "model.heads": 4,
    "model.rope_theta": 10,  # at 10,000, most of a small head cannot tell the cells apart
    "optim.lr": 3.2e-3,
    "optim.weight_decay": 0.1,  # a step decays by rate times this, which stays near the preset's
    "engine.precision": "fp32",  # a CPU's attention is slower in bf16
    "engine.compile": True,
}
CMM = "sudoku_512 sudoku_512_node sudoku_512_balanced sudoku_128 sudoku_128_tied maze_128"
BASELINES = "trm_sudoku trm_sudoku_attention trm_maze hrm_sudoku hrm_maze sudoku_512_as_written"


def scaled_down(preset: str, segments: int | None = None) -> dict[str, Any]:
    config = load_config(preset)
    model, train, optim = config.model, config.train, config.optim
    segments = segments or SEGMENTS[config.data.task or "sudoku"]
    batch = 48 if model.rotary else 16
    steps = max(STEPS, segments // train.segments_per_step)
    epochs = steps * train.segments_per_step * batch / (train.segments_per_batch * PUZZLES)
    frozen = train.freeze_embedding_after
    settings = {
        "model.hidden_size": WIDTH,
        "model.inner_multiple": WIDTH,
        "model.h_cycles": 2,
        "model.l_cycles": 1,
        "train.batch_size": batch,
        "train.micro_batch_size": None,
        "train.epochs": epochs,
        "train.freeze_embedding_after": frozen and frozen * epochs / train.epochs,
        "optim.lr": min(0.01, optim.lr * model.hidden_size / WIDTH),
        "optim.warmup_steps": round(
            optim.warmup_steps * steps / Schedule(config, 1000).total_steps
        ),
        "engine.activation_checkpointing": False,
        "engine.compile": False,
        "run.eval_every": 0,
        "eval.limit": 200,
        "eval.extra_clues": 0,
    }
    if optim.schedule == "exponential":
        settings["optim.decay_epochs"] = optim.decay_epochs * epochs / train.epochs
    return settings | FOR_ATTENTION if model.rotary else settings


def measure(preset: str, folder: Path) -> dict[str, Any]:
    task = load_config(preset).data.task or "sudoku"
    if not (data := folder / task).exists():
        sizes = {"size": BOARDS[task], "count": PUZZLES, "validation": 200, "test_count": 500}
        # The question is whether each objective can be fitted, not whether it generalises.
        cmm_dist.build_shards(data, task=task, generate=True, keep_overlap=True, **sizes)
    where = {"data.path": data, "run.dir": folder / preset}
    run = cmm_dist.train(preset, scaled_down(preset) | where, ranks=2)
    report = cmm_dist.evaluate(run.path, data)
    halting = report["scores"]["halting"]["valid"]
    return {"steps": run.step, "solved": report["valid"], "halting": halting}


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    out = Path(sys.argv[1])
    results = json.loads(out.read_bytes()) if out.exists() else {}
    for name in sys.argv[2:] or f"{CMM} {BASELINES}".split():
        results[name] = measure(name, Path("runs/scaled-down"))
        out.write_text(json.dumps(results, indent=1) + "\n")
