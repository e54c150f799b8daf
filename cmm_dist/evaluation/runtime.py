"""Where and how a network runs at test time: device, precision, batch size and compilation."""

import math
from collections.abc import Iterable, Iterator, Sized
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from cmm_dist.config.schema import Precision
from cmm_dist.errors import UserError
from cmm_dist.model import hardware
from cmm_dist.model.recursion import Recursion, State
from cmm_dist.model.trial import dry_run_evaluation, why_compiled_code_fails
from cmm_dist.utils.log import log

# Numbers in one state of a whole batch. This is enough to hide the cost of launching each
# operation. On a CPU a larger batch would be slower, since it no longer fits the cache.
_CPU_STATE, _GPU_STATE = 2**20, 2**24
_MAX_SLOTS = 1024
_MAX_LOOKAHEAD = 2**16  # puzzles
Block = TypeVar("Block", bound=Sized)  # some puzzles


def device_of(recursion: Recursion) -> torch.device:
    return next(iter(recursion.parameters.values())).device


def to_device(array: np.ndarray, device: torch.device) -> Tensor:
    """Copy an array without waiting for the work that a GPU has queued."""
    tensor = torch.from_numpy(np.ascontiguousarray(array))
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor


def cells_for(recursion: Recursion, questions: np.ndarray) -> Tensor:
    return to_device(questions.astype(np.int64), device_of(recursion))


def state_size(recursion: Recursion) -> int:
    """The count of numbers in one puzzle's z_H."""
    return recursion.network.ends.tokens * recursion.config.hidden_size


def default_slots(recursion: Recursion) -> int:
    """The batch size that is fast on the recursion's device: a power of two."""
    budget = _CPU_STATE if device_of(recursion).type == "cpu" else _GPU_STATE
    fitting = max(1, min(_MAX_SLOTS, budget // state_size(recursion)))
    return 1 << (fitting.bit_length() - 1)


def variant(recursion: Recursion, **changes: object) -> Recursion:
    """The same weights under an `Execution` with some fields changed."""
    execution = replace(recursion.execution, **changes)  # type: ignore[arg-type]
    if execution == recursion.execution:
        return recursion
    return Recursion(recursion.network, execution, recursion.parameters)


def choose_device(asked: str | None) -> torch.device:
    if asked in (None, "auto"):
        asked = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = str(asked).partition(":")
    if asked != "cpu" and (kind != "cuda" or not (index or "0").isdecimal()):
        raise UserError(f"unknown device {asked!r}; choose cpu, cuda or cuda:N")
    if kind == "cuda" and int(index or 0) >= (count := torch.cuda.device_count()):
        raise UserError(f"there is no device {asked}: torch sees {count} GPUs. Use cpu")
    device = torch.device(str(asked))
    if kind == "cuda":
        hardware.require_kernels(device)
    return device


def choose_precision(precision: str, device: torch.device) -> Precision:
    if precision not in ("auto", *hardware.DTYPES):
        raise UserError(f"unknown precision {precision!r}; choose auto, fp32, fp16 or bf16")
    return hardware.choose_precision(precision, device, "--precision ")


def describe_execution(recursion: Recursion) -> dict[str, str | bool]:
    names = {dtype: name for name, dtype in hardware.DTYPES.items()}
    return {
        "precision": names[recursion.execution.dtype],
        "device": hardware.describe_device(device_of(recursion)),
        "compiled": recursion.execution.compile,
    }


def compile_if_it_pays(
    recursion: Recursion,
    blocks: Iterable[Block],
    asked: str | bool,
    segments_each: float,
    slots: int | None = None,
) -> tuple[Recursion, Iterator[Block]]:
    """Decide from the amount of work whether to compile, and return the recursion to use.

    It reads only as far into `blocks` as it needs to, and returns an iterator over all of them.
    """
    device, slots = device_of(recursion), slots or default_slots(recursion)
    needed = hardware.segments_to_repay_compiling(recursion.network, device, slots, training=False)
    enough = max(slots, min(slots * needed / segments_each, _MAX_LOOKAHEAD))
    seen, blocks = look_ahead(blocks, enough)
    pays = seen >= enough and math.isfinite(needed)
    compiled, reason = hardware.choose_compile(asked, device, pays, "--compile ")
    if compiled:
        log.info("compiling the network, which takes about 20 s the first time")
        dry_run = partial(dry_run_evaluation, variant(recursion, compile=True), slots)
        if failure := why_compiled_code_fails(dry_run, recursion.execution.dtype):
            if asked is True:
                raise hardware.cannot_compile(failure, "--compile ")
            compiled, reason = False, failure
    if pays and asked == "auto" and not compiled:
        log.info(f"not compiling: {reason}")
    return variant(recursion, compile=compiled), blocks


def look_ahead(blocks: Iterable[Block], enough: float) -> tuple[int, Iterator[Block]]:
    """Count puzzles until there are `enough`. Returns the count, and all the blocks."""
    rest, ahead, seen = iter(blocks), [], 0
    for block in rest:
        ahead.append(block)
        if (seen := seen + len(block)) >= enough:
            break
    return seen, chain(ahead, rest)


class Unrolled(NamedTuple):
    """One segment of a batch."""

    x: Tensor
    before: State
    state: State
    logits: Tensor  # float32 [B, cells, vocabulary]


@torch.no_grad()
def unroll(
    recursion: Recursion, cells: Tensor, embeddings: Tensor | None = None
) -> Iterator[Unrolled]:
    """Run a batch without noise, and yield its segments endlessly. `cells` is int64 [B, cells]."""
    recursion = recursion.seeing(cells)
    x = recursion.embed(cells, embeddings)
    state = recursion.initial(x)
    while True:
        before, state = state, recursion.segment(state, x)
        yield Unrolled(x, before, state, recursion.read(state.z_h)[0])
