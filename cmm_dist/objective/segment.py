"""One supervised segment on some slots: the new carry, and their part of every loss term."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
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

        def bce() -> Tensor:
            if self.config.act.halting == "bce":
                return terms.halting(halting, solved)
            with torch.no_grad():
                _, ahead = recursion.read(recursion.segment(state.detach(), x, draws).z_h)
            last = carry.segments >= self.config.act.max_segments
            return terms.halting(halting, solved, terms.continue_target(ahead, last))

        # The terms that call the network again look at every n-th slot of the global batch.
        loss = self.config.loss
        rows = slice(-slots.start % loss.aux_stride, None, loss.aux_stride)
        at_z, at_x = (State(z_h[rows], z_l[rows]) for z_h, z_l in (state, (x, initial.z_l)))

        def routh_hurwitz(term: Callable[..., Tensor], at: State) -> Tensor:
            # A finite difference drowns in half precision.
            execution = replace(recursion.execution, dtype=torch.float32, compile=False)
            wide = Recursion(recursion.network, execution, recursion.parameters)
            return term(wide.high, at, rademacher(draws.normal(x)[rows]).float())

        def return_z() -> Tensor:
            push = State(*(loss.return_noise * draws.normal(z)[rows] for z in state))
            return terms.return_to(partial(recursion.cycle, x=x[rows]), at_z, push) * solved[rows]

        def rep_x() -> Tensor:
            peers = x
            if self.layout.gathers:  # tokens cross the network, not their embeddings
                peers = recursion.embed(self.gather(carry.inputs.byte()).long())
            return self._repulsion(x, peers, slots)

        def rep_z() -> Tensor:
            peers = self.gather(carry.z_h) if self.layout.gathers else state.z_h
            return self._repulsion(state.z_h, peers, slots)

        by_slot: dict[Term, Callable[[], Tensor]] = {
            "lm": lambda: terms.language_model(logits, carry.labels, loss.lm, loss.lm_knee),
            "bce": bce,
        }
        by_sampled_slot: dict[Term, Callable[[], Tensor]] = {
            "equil_x": lambda: terms.equilibrium(recursion.high, at_x),
            "equil_z": lambda: terms.equilibrium(recursion.high, at_z),
            "rh_stable": lambda: routh_hurwitz(terms.rh_stable, at_z),
            "rh_unstable": lambda: routh_hurwitz(terms.rh_unstable, at_x),
            "return_z": return_z,
        }
        by_pair = {"rep_x": rep_x, "rep_z": rep_z}

        def part_of_mean(term: Term) -> Tensor:
            if term in by_pair:
                return by_pair[term]()
            if term in by_slot:
                return by_slot[term]().sum() / self.layout.total
            if not slots[rows]:
                return 0 * halting[0, 0]
            return by_sampled_slot[term]().sum() / math.ceil(self.layout.total / loss.aux_stride)

        return Outcome(carry, {term: part_of_mean(term) for term in loss.active}, solved)

    def _repulsion(self, own: Tensor, peers: Tensor, slots: range) -> Tensor:
        layout = self.layout
        rows = torch.arange(slots.start, slots.stop, device=own.device)[:, None]
        columns = torch.arange(layout.total, device=own.device) if layout.gathers else rows.T
        paired = (rows // layout.group == columns // layout.group) & (rows != columns)
        return terms.repulsion(own, peers, paired) / layout.pairs
