"""One supervised segment on some slots: the new carry, and their part of every loss term."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from cmm_dist.model.carry import Carry, Offer
from cmm_dist.model.jacobian import rademacher
from cmm_dist.model.noise import Draws
from cmm_dist.model.recursion import Recursion, State
from cmm_dist.objective import terms
from cmm_dist.settings.schema import Config, Term
from cmm_dist.settings.slots import Layout


class Outcome(NamedTuple):
    carry: Carry
    losses: dict[Term, Tensor]  # scalars; summed over all slots' outcomes they are batch means
    solved: Tensor  # bool [B]


@dataclass(frozen=True)
class SegmentObjective:
    config: Config
    layout: Layout
    gather: Callable[[Tensor], Tensor]  # from a rank's share of rows to all slots' rows

    def __call__(
        self, recursion: Recursion, carry: Carry, offer: Offer, slots: range, draws: Draws
    ) -> Outcome:
        carry = carry.refill(offer)
        x = recursion.embed(carry.inputs)
        initial = recursion.initial(x)
        state = State(carry.z_h, carry.z_l).replace_where(carry.halted, initial)
        state = recursion.segment(state, x, draws)
        logits, halting = recursion.read(state.z_h)
        solved = (logits.argmax(-1) == carry.labels).all(1)
        carry = carry.advance(state, halting, offer, self.config.act)
        at_input = State(x, initial.z_l)

        def bce() -> Tensor:
            if self.config.act.halting == "bce":
                return terms.halting(halting, solved)
            with torch.no_grad():
                _, ahead = recursion.read(recursion.segment(state.detach(), x, draws).z_h)
            last = carry.segments >= self.config.act.max_segments
            return terms.halting(halting, solved, terms.continue_target(ahead, last))

        def routh_hurwitz(term: Callable[..., Tensor], at: State) -> Tensor:
            # A finite difference drowns in half precision.
            execution = replace(recursion.execution, dtype=torch.float32, compile=False)
            wide = Recursion(recursion.network, execution, recursion.parameters)
            return term(wide.high, at, rademacher(draws.normal(at.z_h)).float())

        def return_z() -> Tensor:
            # It costs a cycle, so every n-th slot of the global batch stands in for n of them.
            stride = loss.return_stride
            rows = slice(-slots.start % stride, None, stride)
            push = State(*(loss.return_noise * draws.normal(z)[rows] for z in state))
            if not len(solved[rows]):
                return 0 * logits[:, 0, 0]
            chosen = State(state.z_h[rows], state.z_l[rows])
            gap = terms.return_to(lambda z: recursion.cycle(z, x[rows]), chosen, push)
            return gap * solved[rows] * (self.layout.total / math.ceil(self.layout.total / stride))

        def rep_x() -> Tensor:
            peers = x
            if self.layout.gathers:  # tokens cross the network, not their embeddings
                peers = recursion.embed(self.gather(carry.inputs.byte()).long())
            return self._repulsion(x, peers, slots)

        def rep_z() -> Tensor:
            peers = self.gather(carry.z_h) if self.layout.gathers else state.z_h
            return self._repulsion(state.z_h, peers, slots)

        loss = self.config.loss
        by_slot: dict[Term, Callable[[], Tensor]] = {
            "lm": lambda: terms.language_model(logits, carry.labels, loss.lm, loss.lm_knee),
            "bce": bce,
            "equil_x": lambda: terms.equilibrium(recursion.high, at_input),
            "equil_z": lambda: terms.equilibrium(recursion.high, state),
            "rh_stable": lambda: routh_hurwitz(terms.rh_stable, state),
            "rh_unstable": lambda: routh_hurwitz(terms.rh_unstable, at_input),
            "return_z": return_z,
        }
        by_pair = {"rep_x": rep_x, "rep_z": rep_z}
        losses = {
            term: by_pair[term]() if term in by_pair else by_slot[term]().sum() / self.layout.total
            for term in loss.active
        }
        return Outcome(carry, losses, solved)

    def _repulsion(self, own: Tensor, peers: Tensor, slots: range) -> Tensor:
        layout = self.layout
        rows = torch.arange(slots.start, slots.stop, device=own.device)[:, None]
        columns = torch.arange(layout.total, device=own.device) if layout.gathers else rows.T
        paired = (rows // layout.group == columns // layout.group) & (rows != columns)
        return terms.repulsion(own, peers, paired) / layout.pairs
