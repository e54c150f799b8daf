"""Where and how a network runs at test time: device, precision, batch size, compilation."""

import math
import re
from collections.abc import Iterable, Iterator, Sized
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from cmm_dist.errors import UserError
from cmm_dist.log import log
from cmm_dist.model import hardware
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.model.trial import rehearse_evaluation, why_compiled_code_fails

# Numbers in one state of a whole batch: enough to hide the cost of launching each operation, and
# on a CPU no more, since a larger batch only leaves the cache.
_CPU_STATE, _GPU_STATE = 2**20, 2**24
_MAX_SLOTS = 1024
_MAX_LOOKAHEAD = 2**16  # puzzles
Some = TypeVar("Some", bound=Sized)  # of the puzzles


def device_of(recursion: Recursion) -> torch.device:
    return next(iter(recursion.parameters.values())).device


def cells_for(recursion: Recursion, inputs: np.ndarray) -> Tensor:
    return torch.from_numpy(inputs.astype(np.int64)).to(device_of(recursion))


def answers_of(logits: Tensor) -> np.ndarray:
    return (
        logits.argmax(-1).to(torch.uint8 if logits.shape[-1] < 256 else torch.int16).cpu().numpy()
    )


def state_size(recursion: Recursion) -> int:
    """Numbers in one puzzle's z_H."""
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
    return torch.device(str(asked))


def _in_flags(error: UserError) -> UserError:
    """The trainer's settings are flags here."""
    return UserError(re.sub(r"engine\.(precision|compile)=", r"--\1 ", str(error)))


def choose_dtype(precision: str, device: torch.device) -> torch.dtype:
    if precision not in ("auto", *hardware.DTYPES):
        raise UserError(f"unknown precision {precision!r}; choose auto, fp32, fp16 or bf16")
    try:
        return hardware.DTYPES[hardware.choose_precision(precision, device)]
    except UserError as error:
        raise _in_flags(error) from None


def prepare(network: Network, device: str | None = None, precision: str = "auto") -> Recursion:
    """Move the network to its device, and freeze it."""
    chosen = choose_device(device)
    if chosen.type == "cuda":
        hardware.require_kernels(chosen)
    dtype = choose_dtype(precision, chosen)
    return Recursion(network.to(chosen).requires_grad_(False), Execution(dtype))


def describe_execution(recursion: Recursion) -> dict[str, str | bool]:
    names = {dtype: name for name, dtype in hardware.DTYPES.items()}
    return {
        "precision": names[recursion.execution.dtype],
        "device": hardware.describe_device(device_of(recursion)),
        "compiled": recursion.execution.compile,
    }


def compile_if_it_pays(
    recursion: Recursion,
    blocks: Iterable[Some],
    asked: str | bool,
    segments_each: float,
    slots: int | None = None,
) -> tuple[Recursion, Iterator[Some]]:
    """Reads just far enough ahead in `blocks` to know, and hands them all back."""
    device, slots = device_of(recursion), slots or default_slots(recursion)
    needed = hardware.segments_to_repay_compiling(recursion.network, device, slots, training=False)
    enough = max(slots, min(slots * needed / segments_each, _MAX_LOOKAHEAD))  # puzzles
    rest, ahead, seen = iter(blocks), [], 0
    for block in rest:
        ahead.append(block)
        if (seen := seen + len(block)) >= enough:
            break
    pays = seen >= enough and math.isfinite(needed)
    return _compile(recursion, asked, pays, slots), chain(ahead, rest)


def _compile(recursion: Recursion, asked: str | bool, pays: bool, slots: int) -> Recursion:
    try:
        compiled, reason = hardware.choose_compile(asked, device_of(recursion), pays)
        if compiled:
            log.info("compiling the network, which takes about 20 s the first time")
            rehearse = partial(rehearse_evaluation, variant(recursion, compile=True), slots)
            if failure := why_compiled_code_fails(rehearse, recursion.execution.dtype):
                if asked is True:
                    raise hardware.cannot_compile(failure)
                compiled, reason = False, failure
    except UserError as error:
        raise _in_flags(error) from None
    if pays and asked == "auto" and not compiled:
        log.info(f"not compiling: {reason}")
    return variant(recursion, compile=compiled)
