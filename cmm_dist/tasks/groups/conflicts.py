"""A loss that needs no labels, and so favours none of a puzzle's valid answers."""

from torch import Tensor

from cmm_dist.objective.segment import SupervisedSegment
from cmm_dist.objective.terms import log_scores
from cmm_dist.plugins import register
from cmm_dist.tasks.base import PADDING
from cmm_dist.tasks.groups.memberships import Layout

_SURE = 1 - 1e-4  # at most, so that a clash of two sure cells costs a finite amount


@register("loss", "conflicts")
def conflicts(s: SupervisedSegment) -> Tensor:
    """For puzzles of groups, penalises two cells of a group that take the same value.

    It is the mean over memberships of -log sum_v p_iv prod_j (1 - p_jv), where j runs over the
    other members. The sum is the chance that no other member draws the value of i. `loss.lm_knee`
    applies to it. A puzzle that has a label is left to the term `lm`, if that term is on.
    """
    layout, loss = Layout(s.recursion.network.task, "loss.terms.conflicts"), s.config.loss
    members, puzzles = layout.memberships(s.inputs), s.inputs.shape[0]
    log_p = log_scores(s.logits[:, : layout.cells], loss.lm).log_softmax(-1)
    log_p = members.cells.spread(log_p.transpose(0, 1).flatten(0, 1))
    free = members.others((-_SURE * log_p.exp()).log1p())
    costs = (-(log_p + free).logsumexp(-1) * members.real).view(puzzles, -1)
    mean = costs.sum(1) / members.real.view(puzzles, -1).sum(1).clamp(min=1)
    if "lm" in loss.active:
        mean = mean * (s.labels == PADDING).all(1)
    return mean if loss.lm_knee is None else loss.lm_knee * (mean / loss.lm_knee).log1p()
