"""One supervised segment on some slots: the new carry, and their part of every loss term."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cmm_dist import plugins
from cmm_dist.config.schema import Config, Term
from cmm_dist.config.slots import Layout
from cmm_dist.errors import UserError
from cmm_dist.model.carry import Batch, Carry
from cmm_dist.model.compiling import fusing
from cmm_dist.model.noise import Draws
from cmm_dist.model.recursion import Recursion, State
from cmm_dist.objective.supervised import SupervisedSegment
from cmm_dist.tasks.base import PADDING, Task


class Outcome(NamedTuple):
    carry: Carry
    losses: dict[Term, Tensor]  # scalars; summed over all slots' outcomes they are batch means
    solved: Tensor  # bool [B]


def goes_by_checker(config: Config, task: Task) -> bool:
    """Whether any valid answer counts as solved in training, or only the label."""
    if config.train.solved_by == "checker" and not task.has("check"):
        raise UserError(f"the task {task.name} has no checker; use train.solved_by=label")
    return config.train.solved_by == "checker" or not task.needs_labels


@dataclass(frozen=True)
class SegmentObjective:
    config: Config
    layout: Layout
    gather: Callable[[Tensor], Tensor]  # from a rank's share of rows to all slots' rows
    made_up: bool = False  # whether the puzzles are, so that no checker could read them

    def __call__(
        self,
        recursion: Recursion,
        carry: Carry,
        batch: Batch,
        slots: range,
        draws: Draws,
        puzzles: Tensor | None = None,
    ) -> Outcome:
        """`puzzles` is the embeddings of what the slots hold once they are refilled."""
        carry = carry.refill(batch)
        recursion = recursion.seeing(carry.inputs)
        x = recursion.embed(carry.inputs, puzzles)
        before = State(carry.z_h, carry.z_l).replace_where(carry.halted, recursion.initial(x))
        state = recursion.segment(before, x, draws)
        logits, halting = recursion.read(state.z_h)
        solved, labels = self._judged(recursion.network.task, carry, logits.argmax(-1))
        carry = carry._replace(**before._asdict())
        carry = carry.advance(state, halting, batch, self.config.act, x, logits)
        segment = SupervisedSegment(
            *(carry.inputs, labels, x, *state, logits, halting, solved),
            is_last=carry.segments >= self.config.act.max_segments,
            segments=carry.segments,
            recursion=recursion,
            draws=draws,
            slots=slots,
            config=self.config,
            layout=self.layout,
            gather=self.gather,
            puzzles=puzzles,
            before=before,
        )
        with fusing(recursion.execution.compile_terms):
            losses = {term: self._part_of_mean(term, segment) for term in self.config.loss.active}
        return Outcome(carry, losses, solved)

    def _judged(self, task: Task, carry: Carry, answers: Tensor) -> tuple[Tensor, Tensor]:
        """Which slots are solved, and their labels. An answer that is accepted becomes one."""
        unscored = carry.labels == PADDING
        if self.made_up or not goes_by_checker(self.config, task):
            return ((answers == carry.labels) | unscored).all(1), carry.labels
        boards = (t.cpu().numpy().astype(task.token_type) for t in (carry.inputs, answers))
        solved = torch.as_tensor(task.check(*boards), dtype=torch.bool, device=answers.device)
        return solved, torch.where(solved[:, None] & ~unscored, answers, carry.labels)

    def _part_of_mean(self, term: Term, segment: SupervisedSegment) -> Tensor:
        options = (self.config.loss.options.model_extra or {}).get(term, {})
        values = plugins.find("loss", term)(segment, **options)
        if not isinstance(values, Tensor) or values.shape != segment.solved.shape:
            found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise UserError(
                f"the loss term {term} must return one value for each puzzle, a tensor of shape "
                f"{list(segment.solved.shape)}, and returned {found}; the trainer takes the mean"
            )
        if torch.is_grad_enabled() and not values.requires_grad:
            raise UserError(f"the loss term {term} has no gradient, so nothing would learn from it")
        return values.float().sum() / self.layout.total
