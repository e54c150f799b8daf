"""Update rules: what one cycle of the recursion does to the state. `model.recursion` names one.

A rule is a module, so it can own weights. It can also carry tensors of its own in the state, which
are then reset, checkpointed and split among ranks together with z_H and z_L.
"""

import functools
import math
from collections import namedtuple
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cmm_dist.config.schema import ModelConfig
from cmm_dist.errors import UserError
from cmm_dist.model.noise import Draws
from cmm_dist.plugins import register
from cmm_dist.tasks import Task

# Names that the carry, or a state from `Recursion.start`, uses beside a rule's own fields.
_RESERVED = ("x", "inputs", "labels", "segments", "halted", "ids")


class State(NamedTuple):
    """The state of B puzzles. A rule may add fields, whose first dimension is B too."""

    z_h: Tensor  # [B, S, D]
    z_l: Tensor  # [B, S, D]

    def map(self, function: Callable[..., Tensor], *others: "State") -> "State":
        """Applies `function` to each field, and to the same field of the `others`."""
        return type(self)(*(function(*tensors) for tensors in zip(self, *others, strict=True)))

    def detach(self) -> "State":
        return self.map(Tensor.detach)

    def select(self, rows: Any) -> "State":
        """The state of some puzzles, chosen by a slice, indices or a mask."""
        return self.map(lambda tensor: tensor[rows])

    def replace_where(self, slots: Tensor, other: "State") -> "State":
        """Takes `other` for the puzzles where `slots`, bool [B], is true."""
        return self.map(
            lambda old, new: new.where(slots.view(-1, *[1] * (old.ndim - 1)), old), other
        )

    def extended(self, **tensors: Tensor) -> "State":
        """A state with these fields added or replaced."""
        return state_from(self._asdict() | tensors)


def state_from(tensors: dict[str, Tensor]) -> State:
    return _state_class(tuple(tensors))(**tensors)


@functools.cache
def _state_class(fields: tuple[str, ...]) -> type[State]:
    """A NamedTuple cannot be subclassed to add fields, so each set of fields gets its own class."""
    if fields == State._fields:
        return State
    kind = cast(Any, namedtuple("State", fields))
    for method in (State.map, State.detach, State.select, State.replace_where, State.extended):
        setattr(kind, method.__name__, method)
    kind.__reduce__ = lambda state: (state_from, (state._asdict(),))  # for pickle and torch.save
    return kind


@dataclass(frozen=True)
class Levels:
    """The network as a rule calls it, in the run's precision and with the run's noise."""

    low: Callable[..., Tensor]
    """`low(z, context)` is one update of z: F_L(z + context), with the Euler step and the noise."""
    high: Callable[..., Tensor]
    """`high(z, context)` is the same update with F_H."""
    logits: Callable[[Tensor], Tensor]
    """`logits(z_h)` reads the answer from z_H, as float32 [B, cells, vocabulary]."""
    config: ModelConfig
    inputs: Tensor | None
    """The puzzles, int64 [B, cells]."""
    random: Draws | None
    """In training, random numbers that are the same on any number of ranks. Otherwise None."""
    last_step_only: bool
    """Whether `model.gradient` asks for no gradient through the earlier updates of z_L."""


def gradient_if(wanted: bool) -> AbstractContextManager[None]:
    return nullcontext() if wanted else torch.no_grad()


@register("recursion", "standard")
class UpdateRule(nn.Module):
    """Updates z_L `model.l_cycles` times and then z_H once, as HRM, TRM and the CMM do.

    This is also the base class of all other rules. A subclass's constructor gets `config`, `width`,
    `tokens` and `task` if it names them. Its other arguments are the settings under
    `model.recursion_options`.
    """

    def __init__(self) -> None:
        super().__init__()

    def start(self, x: Tensor) -> dict[str, Tensor]:
        """Return the rule's own fields of the first state, by name. They may replace z_h or z_l."""
        return {}

    def cycle(self, f: Levels, state: State, x: Tensor) -> State:
        """Run one cycle: z_L = F_L(z_L + z_H + x) N_L times, and then z_H = F_H(z_H + z_L)."""
        z_l, context = state.z_l, state.z_h + x
        for steps_left in reversed(range(f.config.l_cycles)):
            with gradient_if(steps_left == 0 or not f.last_step_only):
                z_l = f.low(z_l, context)
        return state._replace(z_h=f.high(state.z_h, z_l), z_l=z_l)

    def forward(self, method: str, *args: Any) -> Any:
        """`torch.func.functional_call` can only call `forward`, which passes the call on."""
        return getattr(self, method)(*args)


@register("recursion", "feedback")
class AnswerFeedback(UpdateRule):
    """Adds an embedding of the previous segment's answer to x, as rekursiv-ai/priml does.

    The embedding starts at zero, so an untrained model computes what the standard rule would.

    Args:
        corrupt_slots: In training, this share of the puzzles sees a corrupted answer, which teaches
            the model to repair its mistakes.
        corrupt_cells: In a corrupted answer, this share of the cells that the model filled in is
            replaced by random tokens.
    """

    def __init__(
        self,
        config: ModelConfig,
        tokens: int,
        task: Task,
        corrupt_slots: float = 0.5,
        corrupt_cells: float = 0.2,
    ) -> None:
        super().__init__()
        if tokens not in (task.seq_len, task.seq_len + config.prefix_len):
            raise UserError(
                f"model.recursion=feedback needs one token for each cell, which model.mixer="
                f"{config.mixer} does not have; use model.recursion=standard or another mixer"
            )
        if not (0 <= corrupt_slots <= 1 and 0 <= corrupt_cells <= 1):
            raise UserError(
                "model.recursion_options.corrupt_slots and corrupt_cells must be between 0 and 1"
            )
        self.cells, self.vocab_size = task.seq_len, task.vocab_size
        self.corrupt_slots, self.corrupt_cells = corrupt_slots, corrupt_cells
        self.embedding = nn.Parameter(torch.zeros(task.vocab_size, config.hidden_size))

    def start(self, x: Tensor) -> dict[str, Tensor]:
        """Until the first segment has ended, the answer is the padding token in every cell."""
        answer = x.new_zeros((x.shape[0], self.cells), dtype=torch.int64)
        return {"answer": answer, "cycles": x.new_zeros(x.shape[0], dtype=torch.int64)}

    def cycle(self, f: Levels, state: Any, x: Tensor) -> State:
        latest = f.logits(state.z_h.detach()).argmax(-1)
        if f.random and f.inputs is not None:
            latest = self._corrupted(latest, f.inputs, f.random)
        new_segment = (state.cycles > 0) & (state.cycles % f.config.h_cycles == 0)
        answer = torch.where(new_segment[:, None], latest, state.answer)
        # Token-major in memory, like x, and on the scale of the input's embedding.
        rows = F.embedding(answer.T, self.embedding * math.sqrt(x.shape[-1]))
        feedback = F.pad(rows, (0, 0, 0, 0, x.shape[1] - self.cells, 0)).transpose(0, 1)
        state = state._replace(answer=answer, cycles=state.cycles + 1)
        return super().cycle(f, state, x + feedback)

    def _corrupted(self, answer: Tensor, inputs: Tensor, random: Draws) -> Tensor:
        slot, cell, token = random.uniform(3, self.cells).unbind(1)
        chosen = (slot[:, :1] < self.corrupt_slots) & (cell < self.corrupt_cells)
        others = 1 + (token * (self.vocab_size - 1)).long()
        return torch.where(chosen & (answer != inputs), others, answer)


def check_start(fields: object, puzzles: int, rule: str) -> None:
    if not isinstance(fields, dict):
        found = type(fields).__name__
        raise UserError(f"`start` of the recursion {rule} must return a dict, not a {found}")
    for name, tensor in fields.items():
        if name in _RESERVED or hasattr(State, name) != (name in State._fields) or name[0] == "_":
            raise UserError(
                f"the recursion {rule} cannot call a field `{name}`, because that name is "
                "reserved; rename it"
            )
        if not isinstance(tensor, Tensor) or tensor.shape[:1] != (puzzles,):
            raise UserError(
                f"`{name}` from `start` of the recursion {rule} must be a tensor with one row for "
                f"each puzzle, of shape [{puzzles}, ...]"
            )


def check_cycle(new: Any, old: State, rule: str) -> None:
    if getattr(new, "_fields", None) != old._fields:
        raise UserError(
            f"`cycle` of the recursion {rule} must return a state with the fields "
            f"{', '.join(old._fields)}, as `state._replace(z_h=...)` does"
        )
    for name, before, after in zip(old._fields, old, new, strict=True):
        # z_H and z_L are cast as the carry needs. Any other field must keep its type to resume.
        changes_type = name not in State._fields and after.dtype != before.dtype
        if after.shape != before.shape or changes_type:
            raise UserError(
                f"`cycle` of the recursion {rule} changed `{name}` from {before.dtype} "
                f"{list(before.shape)} to {after.dtype} {list(after.shape)}"
            )
