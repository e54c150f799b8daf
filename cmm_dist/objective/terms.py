"""The loss terms' formulas. Each gives one value a slot, float32 [B]."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from cmm_dist.model.compiling import fusible
from cmm_dist.model.jacobian import mean_diagonal
from cmm_dist.model.recursion import State
from cmm_dist.objective.stablemax import cross_entropy

Map = Callable[[Tensor], Tensor]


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


@fusible
def _mean_square_gap(z: Tensor, target: Tensor) -> Tensor:
    return (z.float() - target).square().mean((1, 2))


def equilibrium(f_high: Map, state: State) -> Tensor:
    """mean (detach(z_H) - F_H(z_H + z_L))^2."""
    return _mean_square_gap(f_high(state.z_h + state.z_l), state.z_h.detach())


def return_to(cycle: Callable[[State], State], state: State, push: State) -> Tensor:
    """mean (cycle(z + push) - z)^2 over z_H and z_L, with z detached. Not in the paper.

    It is small only where z is a fixed point that pulls its neighbours in.
    """
    home = state.detach()
    back = cycle(State(home.z_h + push.z_h, home.z_l + push.z_l))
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


def rh_stable(f_high: Map, state: State, probe: Tensor) -> Tensor:
    """ReLU(tr(dF_H/dz_H) / K - 1)^2. `f_high` computes in float32."""
    return (mean_diagonal(f_high, state.z_h.float() + state.z_l, probe) - 1).relu().square()


def rh_unstable(f_high: Map, state: State, probe: Tensor) -> Tensor:
    """ReLU(1 - tr(dF_H/dz_H) / K)^2. `f_high` computes in float32."""
    return (1 - mean_diagonal(f_high, state.z_h.float() + state.z_l, probe)).relu().square()


def repulsion(own: Tensor, peers: Tensor, paired: Tensor) -> Tensor:
    """The sum of `repulsion_by_slot`."""
    return repulsion_by_slot(own, peers, paired).sum()


@fusible
def repulsion_by_slot(own: Tensor, peers: Tensor, paired: Tensor) -> Tensor:
    """For each i, the sum of <u_i, u_j>^2 over the j marked in `paired`, with u = z / |z|.

    `own` is [b, S, D], `peers` [n, S, D] and `paired` bool [b, n]. Only `own` is differentiated,
    and twice over: each pair also stands as (j, i) in the rows of whoever owns j. Summed over all
    owners, the value and the gradient are those of the whole batch.
    """
    rows, columns = own.flatten(1).float(), peers.detach().flatten(1).float()
    lengths = rows.norm(dim=1, keepdim=True) * columns.norm(dim=1)
    total = ((rows @ columns.T / lengths.clamp(min=1e-12)).square() * paired).sum(1)
    return 2 * total - total.detach()
