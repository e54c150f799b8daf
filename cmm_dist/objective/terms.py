"""The CMM's loss, term by term. After each segment, training minimises

    L = lm + bce                   the answer is right, and the halting head knows whether it is
      + rep_x + rep_z              different puzzles have different states
      + equil_x + equil_z          x and the final state are fixed points of F_H
      + rh_stable + rh_unstable    the final state attracts its neighbours, and x repels them

where each term is multiplied by its weight in `loss.terms`, and left out if that weight is 0.
A term takes a finished segment and returns one value for each puzzle, float32 [B]. `Objective`, in
`segment.py`, averages and adds them, and AlgGradNorm, in `balance.py`, may adapt the weights.

Below, each registered term is followed by its formula.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional as F

from cmm_dist.model.compiling import fusible
from cmm_dist.model.gradients import mean_diagonal, rademacher
from cmm_dist.model.recursion import Recursion
from cmm_dist.model.rules import State
from cmm_dist.objective.segment import SupervisedSegment
from cmm_dist.plugins import register, traits
from cmm_dist.tasks.base import PADDING

Map = Callable[[Tensor], Tensor]
_ORDERS = {"stablemax": 1, "stablemax3": 3, "stablemax5": 5}


# L_LM: the cross-entropy of the answer, under softmax or one of the StableMax family.


@register("loss", "lm")
def lm(s: SupervisedSegment) -> Tensor:
    """The cross-entropy of the answer, with the probabilities that `loss.lm` defines."""
    loss, scored = s.config.loss, s.labels != PADDING
    return language_model(s.logits, s.labels, loss.lm, loss.lm_knee, scored, loss.label_smoothing)


@fusible
def language_model(
    logits: Tensor,
    labels: Tensor,
    kind: str,
    knee: float | None = None,
    scored: Tensor | None = None,
    smoothing: float = 0,
) -> Tensor:
    """L, the mean cross-entropy of the `scored` cells, or k log(1 + L / k) with a knee k.

    Past the knee a puzzle counts less the further it is from solved, which makes a guess cheaper.
    """
    scored = torch.ones_like(labels) if scored is None else scored
    by_cell = cross_entropy(logits, labels, kind, smoothing)
    loss = (by_cell * scored).sum(1) / scored.sum(1).clamp(min=1)
    return loss if knee is None else knee * (loss / knee).log1p()


def cross_entropy(logits: Tensor, labels: Tensor, kind: str, smoothing: float = 0) -> Tensor:
    """-log(s(x_label) / sum_j s(x_j)) for each cell: [..., vocabulary] and int64 [...] to [...].

    With label smoothing, that share of the target is spread evenly over the vocabulary.
    """
    wide = logits.to(torch.promote_types(logits.dtype, torch.float32))
    losses = -log_scores(wide, kind).log_softmax(-1)
    of_label = losses.gather(-1, labels.unsqueeze(-1)).squeeze(-1)
    return of_label.lerp(losses.mean(-1), smoothing) if smoothing else of_label


def log_scores(logits: Tensor, kind: str) -> Tensor:
    """log s(x), where s(x) = T(x) for x >= 0, 1 / T(-x) below, and T is a Taylor series of exp."""
    if kind == "softmax":
        return logits
    # Not abs() or sign(): their derivative at 0 is 0, and that of log s is 1.
    sign = torch.where(logits >= 0, 1.0, -1.0)
    return sign * _log_taylor(sign * logits, _ORDERS[kind])


def _log_taylor(magnitude: Tensor, order: int) -> Tensor:
    """log(1 + a + ... + a^n / n!) for a >= 0, in Horner's form."""
    # Past this the fifth power would overflow float32, and log is linear in log a anyway.
    bounded = magnitude.clamp(max=1e6)
    series = bounded / order
    for degree in range(order - 1, 0, -1):
        series = (1 + series) * bounded / degree
    return series.log1p() + order * (magnitude.clamp(min=1e6) / 1e6).log()


# L_BCE: the halting head predicts whether the answer is right.


@register("loss", "bce")
def bce(s: SupervisedSegment) -> Tensor:
    """The binary cross-entropy with which the halting head predicts whether the answer is right."""
    if not traits("halting", s.config.act.halting).looks_ahead:
        return halting(s.halting, s.solved)
    with torch.no_grad():
        ahead = s.recursion.segment(s.after.detach(), s.x, s.draws)
        target = continue_target(s.recursion.read(ahead.z_h)[1], s.is_last)
    return halting(s.halting, s.solved, target)


@fusible
def halting(logits: Tensor, solved: Tensor, continue_target: Tensor | None = None) -> Tensor:
    """BCE(q_halt, [answer = label]), plus BCE(q_continue, G_continue) under Q-learning."""
    halt, go_on = logits.unbind(1)
    loss = F.binary_cross_entropy_with_logits(halt, solved.float(), reduction="none")
    if continue_target is None:
        return loss
    return loss + F.binary_cross_entropy_with_logits(go_on, continue_target, reduction="none")


def continue_target(next_logits: Tensor, last_segment: Tensor) -> Tensor:
    """G_continue: the next segment's Q_halt at N_super, and before it the larger of its two Q."""
    return torch.where(last_segment, next_logits[:, 0], next_logits.amax(1)).sigmoid()


# L_rep: the mean squared cosine between two puzzles, at x and at the final z_H.


@register("loss", "rep_x")
def rep_x(s: SupervisedSegment) -> Tensor:
    """The mean squared cosine between two puzzles' embeddings x, which pushes them apart."""
    if not s.layout.gathers:
        return _repulsion(s, s.x, s.x)
    # Tokens cross the network, not their embeddings.
    puzzles = None if s.puzzles is None else s.gather(s.puzzles.detach())
    return _repulsion(s, s.x, s.recursion.embed(s.gather(s.inputs.short()).long(), puzzles))


@register("loss", "rep_z")
def rep_z(s: SupervisedSegment) -> Tensor:
    """The mean squared cosine between two puzzles' final z_H, which pushes them apart."""
    return _repulsion(s, s.z_h, s.gather(s.z_h.detach()) if s.layout.gathers else s.z_h)


def _repulsion(s: SupervisedSegment, own: Tensor, peers: Tensor) -> Tensor:
    layout, rows = s.layout, torch.arange(s.slots.start, s.slots.stop, device=own.device)
    sums = _within_groups(own, peers, rows, layout.group, layout.gathers)
    return sums * (layout.total / layout.pairs)


@fusible
def _within_groups(own: Tensor, peers: Tensor, rows: Tensor, group: int, gathered: bool) -> Tensor:
    """`rows` are the slots of `own`. `peers` are of the same slots, or `gathered` from all."""
    columns = torch.arange(len(peers), device=own.device) if gathered else rows
    paired = (rows[:, None] // group == columns // group) & (rows[:, None] != columns)
    return repulsion(own, peers, paired)


@fusible
def repulsion(own: Tensor, peers: Tensor, paired: Tensor) -> Tensor:
    """For each i, the sum of <u_i, u_j>^2 over the j marked in `paired`, with u = z / |z|.

    `own` is [b, S, D], `peers` [n, S, D] and `paired` bool [b, n]. Only `own` is differentiated,
    and twice over: each pair also stands as (j, i) in the rows of whoever owns j. Summed over all
    owners, the value and the gradient are those of the whole batch.
    """
    rows, columns = own.flatten(1).float(), peers.detach().flatten(1).float()
    lengths = rows.norm(dim=1, keepdim=True) * columns.norm(dim=1)
    total = ((rows @ columns.T / lengths.clamp(min=1e-12)).square() * paired).sum(1)
    return 2 * total - total.detach()


# L_equil: how far F_H moves a state that should be a fixed point.


@register("loss", "equil_x")
def equil_x(s: SupervisedSegment) -> Tensor:
    """The mean squared distance by which F_H moves x, which asks x to be a fixed point."""
    return s.sampled(lambda rows: equilibrium(s.on(rows).high, s.at_x(rows)))


@register("loss", "equil_z")
def equil_z(s: SupervisedSegment) -> Tensor:
    """The mean squared distance by which F_H moves the final z_H, which should be a fixed point."""
    return s.sampled(lambda rows: equilibrium(s.on(rows).high, s.at_z(rows)))


def equilibrium(f_high: Map, state: State) -> Tensor:
    """mean (detach(z_H) - F_H(z_H + z_L))^2."""
    return _mean_square_gap(f_high(state.z_h + state.z_l), state.z_h.detach())


@fusible
def _mean_square_gap(z: Tensor, target: Tensor) -> Tensor:
    return (z.float() - target).square().mean((1, 2))


# L_RH: the first Routh-Hurwitz condition, on the mean diagonal of F_H's Jacobian.


@register("loss", "rh_stable")
def rh_stable(s: SupervisedSegment) -> Tensor:
    """The Routh-Hurwitz penalty that asks the final state to attract the states near it."""
    return _routh_hurwitz(s, stability, s.at_z)


@register("loss", "rh_unstable")
def rh_unstable(s: SupervisedSegment) -> Tensor:
    """The Routh-Hurwitz penalty that asks x to repel the states near it."""
    return _routh_hurwitz(s, instability, s.at_x)


def stability(f_high: Map, state: State, probe: Tensor) -> Tensor:
    """ReLU(tr(dF_H/dz_H) / K - 1)^2. `f_high` computes in float32."""
    return (mean_diagonal(f_high, state.z_h.float() + state.z_l, probe) - 1).relu().square()


def instability(f_high: Map, state: State, probe: Tensor) -> Tensor:
    """ReLU(1 - tr(dF_H/dz_H) / K)^2. `f_high` computes in float32."""
    return (1 - mean_diagonal(f_high, state.z_h.float() + state.z_l, probe)).relu().square()


def _routh_hurwitz(
    s: SupervisedSegment, term: Callable[..., Tensor], at: Callable[[slice], State]
) -> Tensor:
    # A finite difference drowns in half precision.
    execution = replace(s.recursion.execution, dtype=torch.float32, compile=False)
    wide = Recursion(s.recursion.network, execution, s.recursion.parameters)
    probe = rademacher(s.draws.normal(s.x)).float()
    return s.sampled(lambda rows: term(s.on(rows, wide).high, at(rows), probe[rows]))


# Not in the paper: a state should rest if its answer is right, and keep moving if it is wrong.


@register("loss", "rest_z")
def rest_z(s: SupervisedSegment, floor: float = 0.15) -> Tensor:
    """Asks a state to rest if its answer is right, and to keep moving if it is wrong.

    Args:
        floor: A wrong state is penalised if the last cycle changed z_H by less than this RMS.
    """
    with torch.no_grad():
        answers, earlier = s.logits.argmax(-1), s.recursion.read(s.previous.z_h)[0].argmax(-1)
        kept = ((answers == earlier) | (s.labels == PADDING)).all(1)
    return rest(s.z_h, s.previous.z_h.detach(), s.solved, kept, floor)


@fusible
def rest(z_h: Tensor, previous: Tensor, solved: Tensor, kept: Tensor, floor: float) -> Tensor:
    """r^2 for a solved puzzle and ReLU(floor - r)^2 for any other, with r = RMS(z_H - previous).

    `previous` is z_H before the segment's last cycle, so r is the residual. A puzzle that this very
    cycle solved has not `kept` its answer, and is not penalised for having moved.
    """
    residual = (_mean_square_gap(z_h, previous) + 1e-8).sqrt()  # the root has no derivative at 0
    return torch.where(solved, residual * kept, (floor - residual).relu()).square()


# Not in the paper: a solved state should pull a disturbed copy of itself back.


@register("loss", "return_z")
def return_z(s: SupervisedSegment) -> Tensor:
    """Perturbs a solved state, and is its mean squared distance from there after one cycle."""
    recursion, size = s.recursion, s.config.loss.return_noise
    noise = [size * s.draws.normal(z) for z in (s.z_h, s.z_l)]
    constants = {name: parameter.detach() for name, parameter in recursion.parameters.items()}
    frozen = Recursion(recursion.network, recursion.execution, constants)

    def of_solved(rows: slice) -> Tensor:
        home, x, push = s.at_z(rows), s.x[rows], State(*(draw[rows] for draw in noise))
        push = worst_push(partial(s.on(rows, frozen).cycle, x=x.detach()), home, push, size)
        return return_to(partial(s.on(rows).cycle, x=x), home, push) * s.solved[rows]

    return s.sampled(of_solved)


def return_to(cycle: Callable[[State], State], state: State, push: State) -> Tensor:
    """mean (cycle(z + push) - z)^2 over z_H and z_L, with z detached.

    It is small only where z is a fixed point that pulls its neighbours in.
    """
    home = state.detach()
    back = cycle(home._replace(z_h=home.z_h + push.z_h, z_l=home.z_l + push.z_l))
    return (_mean_square_gap(back.z_h, home.z_h) + _mean_square_gap(back.z_l, home.z_l)) / 2


def worst_push(cycle: Callable[[State], State], state: State, push: State, size: float) -> State:
    """The gradient of `return_to` at `push`, scaled to an RMS of `size`.

    That is one step of power iteration. A random push would barely touch the few directions that a
    cycle stretches, among the thousands that it shrinks.
    """
    with torch.enable_grad():
        push = State(*(part.detach().requires_grad_() for part in push))
        gaps = return_to(cycle, state, push)
        # As a sum over the state, so that no entry underflows in half precision.
        slopes = torch.autograd.grad(gaps.sum() * push.z_h[0].numel(), push)
    rms = torch.cat(slopes, 1).float().square().mean((1, 2), keepdim=True).sqrt().clamp(min=1e-12)
    return State(*((size / rms * slope).to(slope.dtype) for slope in slopes))
