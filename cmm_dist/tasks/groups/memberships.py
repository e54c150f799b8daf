"""A batch's groups as tensors, and sums along them at a cost that is linear in the memberships.

Adding into rows by index would need atomic additions, whose order differs from run to run. So each
sum is taken row by row over a sorted list, forwards and backwards.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn import functional as F

from cmm_dist.errors import UserError
from cmm_dist.model.compiling import is_exporting
from cmm_dist.model.mixers.pooling import from_others
from cmm_dist.tasks import Task
from cmm_dist.tasks.groups import BLANK, HEADER, Groups
from cmm_dist.tasks.groups.puzzle import ParseError, Puzzle


class Owners(NamedTuple):
    """The cell of each of a batch's M memberships, or else the group of each."""

    owner: Tensor  # int64 [M]
    order: Tensor  # int64 [M]: the memberships, by owner
    starts: Tensor  # int64 [owners]: where each one's begin in that order

    @classmethod
    def of(cls, owner: Tensor, owners: int) -> "Owners":
        counts = _counts(owner, owners)
        size = owner.shape[0]  # `len` would fix the batch of an export
        order = (owner * size + torch.arange(size, device=owner.device)).argsort()
        return cls(owner, order, counts.cumsum(0) - counts)

    def spread(self, rows: Tensor) -> Tensor:
        """[owners, width] to [M, width]: each membership gets its owner's row."""
        if _needs_plain_operations():
            return rows.index_select(0, self.owner)
        return _Spread.apply(rows, *self) if rows.requires_grad else _spread(rows, *self)

    def collect(self, rows: Tensor) -> Tensor:
        """[M, width] to [owners, width]: each owner gets the sum of its memberships' rows."""
        if _needs_plain_operations():
            sums = rows.new_zeros(self.starts.shape[0], rows.shape[1])
            return sums.scatter_add(0, self.owner[:, None].expand_as(rows), rows)
        return _Collect.apply(rows, *self) if rows.requires_grad else _collect(rows, *self)


def _needs_plain_operations() -> bool:
    """ONNX would make a loop of the bags. Forward mode and `torch.func` cannot see into them."""
    if torch.compiler.is_compiling():
        return is_exporting()
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def _counts(owner: Tensor, owners: int) -> Tensor:
    return owner.new_zeros(owners).scatter_add(0, owner, torch.ones_like(owner))


def _spread(rows: Tensor, owner: Tensor, order: Tensor, starts: Tensor) -> Tensor:
    # Bags of one: inductor would compute a row anew for each index that picks it.
    return F.embedding_bag(owner[:, None], rows.detach().contiguous(), mode="sum")


def _collect(rows: Tensor, owner: Tensor, order: Tensor, starts: Tensor) -> Tensor:
    return F.embedding_bag(order, rows.detach().contiguous(), starts, mode="sum")


class _Spread(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, rows: Tensor, *owners: Tensor) -> Tensor:
        context.save_for_backward(*owners)
        return _spread(rows, *owners)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        return Owners(*context.saved_tensors).collect(gradient), None, None, None


class _Collect(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, rows: Tensor, *owners: Tensor) -> Tensor:
        context.save_for_backward(*owners)
        return _collect(rows, *owners)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        return Owners(*context.saved_tensors).spread(gradient), None, None, None


class Memberships(NamedTuple):
    """Cell c of puzzle b is the owner c B + b. Padding belongs to cell 0 and to a spare group."""

    cells: Owners
    groups: Owners
    real: Tensor  # bool [M]: not padding
    full: Tensor  # bool [M]: in a group that has a cell for every value

    def others(self, rows: Tensor) -> Tensor:
        """From each membership's row, the sum of the other rows of its group."""
        return from_others(rows, lambda t: self.groups.spread(self.groups.collect(t)))


class Layout:
    """Where a task's rows hold their cells and groups. Any tokens give some valid structure."""

    def __init__(self, task: Task, user: str) -> None:
        """`user` is the setting that asks for groups."""
        self.seq_len, self.vocab_size = task.seq_len, task.vocab_size
        self.blank, self.fixed = BLANK, None
        if isinstance(task, Groups):
            self.cells = task.cells
        elif task.has("groups") and task.blank:
            self.cells, self.blank = task.seq_len, task.symbols.index(task.blank) + 1
            self.fixed = _declared(task)
        else:
            raise UserError(
                f"{user} needs the task groups, or one with a `blank` and a method `groups`, and "
                f"the data is {task}"
            )
        self.values = task.vocab_size - 2

    def tokens_of_values(self, inputs: Tensor) -> Tensor:
        """int64 [values]."""
        tokens = torch.arange(1, self.values + 1, device=inputs.device)
        return tokens + (tokens >= self.blank)

    def offered(self, inputs: Tensor) -> Tensor:
        """bool [values, B]: which values each puzzle has."""
        counts = (
            self.values + 0 * inputs[:, 0] if self.fixed else inputs[:, self.cells].clamp(min=1)
        )
        return torch.arange(self.values, device=inputs.device)[:, None] < counts

    def memberships(self, inputs: Tensor) -> Memberships:
        puzzles = inputs.shape[0]
        if self.fixed:
            # Copied from pinned memory, the list does not make the host wait for a GPU.
            row = torch.tensor(self.fixed, pin_memory=inputs.is_cuda)
            members = row.to(inputs.device, non_blocking=True).expand(puzzles, -1)
        else:
            members = inputs[:, self.cells + HEADER :]
        real, slot = members > 1, torch.arange(puzzles, device=inputs.device)[:, None]
        cell = (members // 2 - 1).clamp(0, self.cells - 1) * puzzles + slot
        # A group of one cell binds nothing and is left out, so there are at most half as many.
        starts = members % 2
        real = real & ((starts == 0) | F.pad(real & (starts == 0), (0, 1))[:, 1:])
        groups = members.shape[1] // 2 + 1
        group = ((starts * real).cumsum(1) * real + slot * groups).flatten()
        sizes = _counts(group, puzzles * groups)[group].view_as(members)
        full = real & (sizes == self.offered(inputs).sum(0)[:, None])
        return Memberships(
            Owners.of(cell.flatten(), self.cells * puzzles),
            Owners.of(group, puzzles * groups),
            real.flatten(),
            full.flatten(),
        )


def _declared(task: Task) -> list[int]:
    """A task's own groups, checked, as a row of `Groups` would hold them."""
    groups = [[int(cell) for cell in group] for group in task.groups()]
    try:
        puzzle = Puzzle(task.vocab_size - 2, np.zeros(task.seq_len, int), groups).checked()
    except ParseError as error:
        raise UserError(f"the method `groups` of the task {task.name}: {error}") from None
    return puzzle.members() or [0]
