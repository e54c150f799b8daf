"""`cmm export`. The file is written only after onnxruntime has reproduced the model's logits."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import torch
from torch import Tensor

from cmm_dist import __version__
from cmm_dist.data.readers.sources import open_questions
from cmm_dist.errors import CmmError, UserError
from cmm_dist.evaluation.memory import require_memory
from cmm_dist.evaluation.model import Model
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.model.trial import made_up_cells
from cmm_dist.storage.card import Card
from cmm_dist.storage.embeddings import file_name
from cmm_dist.tasks import require_task
from cmm_dist.tools.export import graph
from cmm_dist.utils.log import log
from cmm_dist.utils.outputs import OutputFile

TOLERANCE = 1e-3
# An ONNX file starts with the format's version and then the producer's name.
ONNX = OutputFile("cmm export", rb"\x08.\x12\x08cmm-dist")
_PUZZLES, _FEW_CYCLES = 3, 2
_ROUNDING = 2.0**-22  # changes the last bits of a float32
_MARGIN = 30  # how many times its own rounding error the export may differ from the model


def _sized_like(model: Model, puzzles: str | None) -> Network:
    task = open_questions(puzzles, task=model.network.takes).task if puzzles else model.task
    require_task((network := model.test_network(task)).task, task)
    require_memory(model.recursion(task), _PUZZLES)
    return network


def _trial_inputs(network: Network) -> list[Tensor]:
    """Real puzzles where the task can make some: on nonsense a state may never settle."""
    task, inputs = network.task, [made_up_cells(network.task, _PUZZLES, torch.device("cpu"))]
    with suppress(UserError):  # it has no generator
        questions = task.generate(_PUZZLES, np.random.default_rng(0))[0]
        inputs = [torch.from_numpy(np.asarray(questions, np.int64))]
    if width := network.ends.puzzle_width:
        inputs.append(0.1 * torch.randn(_PUZZLES, width, generator=torch.Generator()))
    return inputs


@torch.no_grad()
def _torch_logits(
    network: Network,
    inputs: Sequence[Tensor],
    cycles: int,
    nudge: float = 0,
    dtype: torch.dtype = torch.float32,
) -> np.ndarray:
    """All logits of each puzzle in one row. `nudge` perturbs each weight by that relative size."""
    generator = torch.Generator()
    weights = {
        name: weight * (1 + nudge * torch.randn(weight.shape, generator=generator))
        for name, weight in network.named_parameters()
    }
    recursion = Recursion(network, Execution(dtype), weights).seeing(inputs[0])
    x = recursion.embed(*inputs)
    state = recursion.initial(x)
    for _ in range(cycles):
        state = recursion.cycle(state, x)
    return torch.cat([part.flatten(1) for part in recursion.read(state.z_h)], 1).numpy()


def _rounding_errors(
    network: Network, inputs: Sequence[Tensor], cycles: int, expected: np.ndarray
) -> np.ndarray:
    """For each puzzle, how far torch's logits move with another batch size and rounded weights."""
    alone = [[part[row : row + 1] for part in inputs] for row in range(len(expected))]
    again = np.vstack([_torch_logits(network, puzzle, cycles, _ROUNDING) for puzzle in alone])
    return np.abs(again - expected).max(1)


def _onnx_errors(
    model: onnx.ModelProto, inputs: Sequence[Tensor], expected: np.ndarray
) -> np.ndarray:
    """For each puzzle, the largest error of a logit under onnxruntime, at two batch sizes."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, torch.get_num_threads()
    errors = np.zeros(len(expected))
    try:
        content, providers = model.SerializeToString(), ["CPUExecutionProvider"]
        session = onnxruntime.InferenceSession(content, options, providers=providers)
        for count in (1, len(expected)):
            given = {name: t[:count].numpy() for name, t in zip(graph.INPUTS, inputs, strict=False)}
            found = np.hstack([part.reshape(count, -1) for part in session.run(None, given)])
            errors[:count] = np.maximum(errors[:count], np.abs(found - expected[:count]).max(1))
    except Exception as error:  # onnxruntime's errors share no other class
        cause = " ".join(str(error).split())[:400]
        raise CmmError(
            f"onnxruntime cannot run the export, so no file is written: {cause}"
        ) from None
    return errors


def _checked(network: Network, cycles: int) -> tuple[onnx.ModelProto, float]:
    """Export the model, and return it with the largest difference from torch's logits."""
    inputs = _trial_inputs(network)
    if not np.isfinite(expected := _torch_logits(network, inputs, cycles)).all():
        raise UserError("this model's own logits are not finite, so no export can be checked")
    traced = graph.trace(network, inputs)
    model = graph.looped(traced, cycles)
    errors = _onnx_errors(model, inputs, expected)
    if not errors.max() <= TOLERANCE:  # the rounding error may be torch's
        with suppress(RuntimeError):  # a mixer need not work in float64
            exact = _torch_logits(network, inputs, cycles, dtype=torch.float64)
            errors = np.fmin(errors, _onnx_errors(model, inputs, exact))
    if not errors.max() <= TOLERANCE:
        # Some models magnify rounding, in any runtime, and may differ as they do from themselves.
        # After many cycles that could excuse anything, so the first few are compared too.
        own = _rounding_errors(network, inputs, cycles, expected)
        first = _torch_logits(network, inputs, few := min(cycles, _FEW_CYCLES))
        early = _onnx_errors(graph.looped(traced, few), inputs, first)
        own_early = _rounding_errors(network, inputs, few, first)
        allowed = TOLERANCE + _MARGIN * np.stack([own, own_early])
        if not (np.stack([errors, early]) <= allowed).all():
            raise CmmError(
                f"the export's logits differ from ours by {max(errors.max(), early.max()):.2g}, "
                f"so no file is written. Check that the mixer {network.config.mixer} computes "
                "only with torch and keeps no state between block calls"
            )
        log.warning(
            f"the file's logits are not within {TOLERANCE:g} of ours, because this model "
            f"magnifies rounding: rounding alone changes our own logits by {own.max():.2g}"
        )
    if not graph.takes_any_batch(traced):
        log.warning(
            f"the mixer {network.config.mixer} fixes its batch size when it is traced, so the "
            "file takes any batch but works on a puzzle at a time. To avoid this, write "
            "`h.shape[0]` and not `len(h)`"
        )
    return model, float(errors.max())


def _metadata(network: Network, card: Card, segments: int) -> dict[str, str]:
    task = network.task
    facts = {
        "task": task.name,
        "tokens": task.token_rule,
        "answer": "The largest of each cell's `logits` names its token. `halting` holds the "
        "logits of halting and of going on.",
        "shape": task.shape,
        "symbols": task.symbols[: task.vocab_size - 1],
        "synonyms": task.synonyms,
        "options": task.options,
        "segments": segments,
        "halting_rule": {"name": network.act.halting, **network.act.options.model_dump()},
        "notes": card.notes,
        "weights_sha256": card.checksum,
    }
    if card.embeddings:
        facts["embeddings"] = (
            f"The model's {file_name(card.embeddings)} has them as `vectors`, a row for each "
            "puzzle identifier in `ids`. Those of other identifiers are zero."
        )
    return {k: v if isinstance(v, str) else json.dumps(v, default=str) for k, v in facts.items()}


def export_onnx(model: str, out: Path, segments: int | None, like: str | None) -> tuple[int, float]:
    """Returns the number of segments, and the largest difference from our logits."""
    ONNX.check(out, inputs=[model, like])
    loaded = Model.load(model, "cpu", "fp32")
    network, card = _sized_like(loaded, like).requires_grad_(False), loaded.card
    assert card
    segments = segments or loaded.defaults_for(network.task).default_segments
    exported, gap = _checked(network, segments * network.config.h_cycles)
    exported.producer_name, exported.producer_version = "cmm-dist", __version__
    onnx.helper.set_model_props(exported, _metadata(network, card, segments))
    ONNX.write(out, exported.SerializeToString())
    return segments, gap
