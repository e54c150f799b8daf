"""What a loss term sees of a finished segment."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from cmm_dist.config.schema import Config
from cmm_dist.config.slots import Layout
from cmm_dist.model.noise import Draws
from cmm_dist.model.recursion import Recursion, State


@dataclass(frozen=True)
class SupervisedSegment:
    """Of B slots: all that a halting rule's `Segment` has, the labels, and the means to go on."""

    inputs: Tensor  # int64 [B, cells]
    labels: Tensor  # int64 [B, cells]; padding, 0, is not scored
    x: Tensor  # [B, S, D]
    z_h: Tensor  # [B, S, D], at the segment's end
    z_l: Tensor
    logits: Tensor  # float32 [B, cells, vocabulary]
    halting: Tensor  # float32 [B, 2]
    solved: Tensor  # bool [B]
    is_last: Tensor  # bool [B]: this was segment N_super
    segments: Tensor  # int64 [B]: spent on the puzzle, this one included
    recursion: Recursion
    draws: Draws
    slots: range
    config: Config
    layout: Layout
    gather: Callable[[Tensor], Tensor]  # from a rank's share of rows to all slots' rows
    puzzles: Tensor | None = None  # a few-shot task's puzzle embeddings, [B, width]
    before: State | None = None  # at the segment's start

    def at_z(self, rows: slice) -> State:
        return State(self.z_h[rows], self.z_l[rows])

    def at_x(self, rows: slice) -> State:
        return State(self.x[rows], self.recursion.initial(self.x[rows]).z_l)

    def on(self, rows: slice, recursion: Recursion | None = None) -> Recursion:
        """The recursion, for the states of some slots."""
        return (recursion or self.recursion).seeing(self.inputs[rows])

    def sampled(self, term: Callable[[slice], Tensor]) -> Tensor:
        """For a term that calls the network again: every n-th slot of the batch stands in for n."""
        stride, total = self.config.loss.aux_stride, self.layout.total
        rows = slice(-self.slots.start % stride, None, stride)
        nothing = 0 * self.halting[:, 0]  # still in the graph, as AlgGradNorm needs
        if not self.slots[rows]:
            return nothing
        values = term(rows) * (total / math.ceil(total / stride))
        return nothing.slice_scatter(values, 0, rows.start, None, stride)
