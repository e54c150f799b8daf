"""`sudoku-cmm` in half precision, compiled and not, against fp32 on the CPU.

Usage: python -m benchmarks.gpu_check.numerics DEVICE PRECISION PUZZLES OUT.json
"""

import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import cmm_dist
from benchmarks.precision import logits_and_gradient
from cmm_dist.config.schema import Precision
from cmm_dist.model.hardware import DTYPES
from cmm_dist.model.recursion import Execution
from cmm_dist.model.trial import TOLERANCE
from cmm_dist.storage.model_folder import load_network
from cmm_dist.training.entry import keep_compiled_code

_MODEL = "sudoku-cmm"
_SIZES = {"cuda": {"limit": 512, "segments": 8}, "cpu": {"limit": 16, "segments": 2}}


def _outputs(device: str, execution: Execution) -> list[Tensor]:
    """The logits and the gradient after two cycles. More cycles would magnify any rounding."""
    network = load_network(_MODEL).to(device).requires_grad_()
    network.config = network.config.model_copy(update={"h_cycles": 1})
    puzzles = network.task.generate(8, np.random.default_rng(0))
    cells, labels = (torch.tensor(rows, device=device).long() for rows in puzzles)
    return [tensor.cpu() for tensor in logits_and_gradient(network, execution, cells, labels)]


def compare(device: str, precision: Precision, puzzles: str) -> dict[str, Any]:
    def score(**how: Any) -> dict[str, Any]:
        return cmm_dist.evaluate(_MODEL, puzzles, **_SIZES[device], **how)

    exact, reference = (
        _outputs("cpu", Execution()),
        score(device="cpu", precision="fp32", compile=False),
    )
    count, solved = reference["puzzles"], reference["valid"]
    # Rounding changes which of the hard puzzles get solved, so the two scores differ by chance.
    allowed = 3 * math.sqrt(2 * solved * (1 - solved) / count) + 1 / count
    figures: dict[str, Any] = {"puzzles": count, "fp32_on_cpu": {"solved": solved}, "problems": []}
    summary = [f"fp32 solves {solved:.1%}"]
    for way, compiled in (("uncompiled", False), ("compiled", True)):
        try:
            found = _outputs(device, Execution(DTYPES[precision], compile=compiled))
            accuracy = score(device=device, precision=precision, compile=compiled)["valid"]
        except Exception as error:
            figures["problems"].append(f"{way}: {type(error).__name__}: {str(error)[:2000]}")
            continue
        errors = [float((a - b).norm() / b.norm()) for a, b in zip(found, exact, strict=True)]
        figures[way] = {"solved": accuracy, "logits_error": errors[0], "gradient_error": errors[1]}
        line = f"{way} {accuracy:.1%}, logits off by {errors[0]:.1%}, gradient by {errors[1]:.1%}"
        summary.append(line)
        close = all(error <= TOLERANCE[DTYPES[precision]] for error in errors)
        if not close or abs(accuracy - solved) > allowed:
            figures["problems"].append(f"{summary[0]}, but {line}")
    return figures | {"summary": "; ".join(summary)}


if __name__ == "__main__":
    device, precision, puzzles, out = sys.argv[1:]
    keep_compiled_code()
    Path(out).write_text(json.dumps(compare(device, precision, puzzles)))  # type: ignore[arg-type]
