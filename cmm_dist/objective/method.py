"""The method's own loss terms: each takes a finished segment, and gives one value a slot."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from cmm_dist.model.compiling import fusible
from cmm_dist.model.jacobian import rademacher
from cmm_dist.model.recursion import Recursion, State
from cmm_dist.objective import terms
from cmm_dist.objective.supervised import SupervisedSegment
from cmm_dist.plugins import register, traits
from cmm_dist.tasks.base import PADDING


@register("loss", "lm")
def lm(s: SupervisedSegment) -> Tensor:
    loss, scored = s.config.loss, s.labels != PADDING
    return terms.language_model(
        s.logits, s.labels, loss.lm, loss.lm_knee, scored, loss.label_smoothing
    )


@register("loss", "bce")
def bce(s: SupervisedSegment) -> Tensor:
    if not traits("halting", s.config.act.halting).looks_ahead:
        return terms.halting(s.halting, s.solved)
    with torch.no_grad():
        ahead = s.recursion.segment(State(s.z_h, s.z_l).detach(), s.x, s.draws)
        target = terms.continue_target(s.recursion.read(ahead.z_h)[1], s.is_last)
    return terms.halting(s.halting, s.solved, target)


@fusible
def _in_groups(own: Tensor, peers: Tensor, rows: Tensor, group: int, gathered: bool) -> Tensor:
    """`rows` are the slots of `own`. `peers` is of the same slots, or `gathered` from all."""
    columns = torch.arange(len(peers), device=own.device) if gathered else rows
    paired = (rows[:, None] // group == columns // group) & (rows[:, None] != columns)
    return terms.repulsion_by_slot(own, peers, paired)


def _repulsion(s: SupervisedSegment, own: Tensor, peers: Tensor) -> Tensor:
    layout, rows = s.layout, torch.arange(s.slots.start, s.slots.stop, device=own.device)
    return _in_groups(own, peers, rows, layout.group, layout.gathers) * (
        layout.total / layout.pairs
    )


@register("loss", "rep_x")
def rep_x(s: SupervisedSegment) -> Tensor:
    if not s.layout.gathers:
        return _repulsion(s, s.x, s.x)
    # Tokens cross the network, not their embeddings.
    puzzles = None if s.puzzles is None else s.gather(s.puzzles.detach())
    return _repulsion(s, s.x, s.recursion.embed(s.gather(s.inputs.short()).long(), puzzles))


@register("loss", "rep_z")
def rep_z(s: SupervisedSegment) -> Tensor:
    return _repulsion(s, s.z_h, s.gather(s.z_h.detach()) if s.layout.gathers else s.z_h)


@register("loss", "equil_x")
def equil_x(s: SupervisedSegment) -> Tensor:
    return s.sampled(lambda rows: terms.equilibrium(s.on(rows).high, s.at_x(rows)))


@register("loss", "equil_z")
def equil_z(s: SupervisedSegment) -> Tensor:
    return s.sampled(lambda rows: terms.equilibrium(s.on(rows).high, s.at_z(rows)))


def _routh_hurwitz(
    s: SupervisedSegment, term: Callable[..., Tensor], at: Callable[[slice], State]
) -> Tensor:
    # A finite difference drowns in half precision.
    execution = replace(s.recursion.execution, dtype=torch.float32, compile=False)
    wide = Recursion(s.recursion.network, execution, s.recursion.parameters)
    probe = rademacher(s.draws.normal(s.x)).float()
    return s.sampled(lambda rows: term(s.on(rows, wide).high, at(rows), probe[rows]))


@register("loss", "rh_stable")
def rh_stable(s: SupervisedSegment) -> Tensor:
    return _routh_hurwitz(s, terms.rh_stable, s.at_z)


@register("loss", "rh_unstable")
def rh_unstable(s: SupervisedSegment) -> Tensor:
    return _routh_hurwitz(s, terms.rh_unstable, s.at_x)


@register("loss", "return_z")
def return_z(s: SupervisedSegment) -> Tensor:
    recursion, size = s.recursion, s.config.loss.return_noise
    noise = [size * s.draws.normal(z) for z in (s.z_h, s.z_l)]
    constants = {name: parameter.detach() for name, parameter in recursion.parameters.items()}
    frozen = Recursion(recursion.network, recursion.execution, constants)

    def of_solved(rows: slice) -> Tensor:
        home, x, push = s.at_z(rows), s.x[rows], State(*(draw[rows] for draw in noise))
        push = terms.worst_push(partial(s.on(rows, frozen).cycle, x=x.detach()), home, push, size)
        return terms.return_to(partial(s.on(rows).cycle, x=x), home, push) * s.solved[rows]

    return s.sampled(of_solved)
