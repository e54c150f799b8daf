"""The two parts of priml's recipe that know the board, and that our package therefore lacks."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cmm_dist import register
from cmm_dist.config.schema import ModelConfig
from cmm_dist.model.rules import AnswerFeedback, Levels, State
from cmm_dist.objective.segment import SupervisedSegment
from cmm_dist.tasks import Task


def _memberships(like: Tensor) -> Tensor:
    """[27, 81]: which cells belong to each row, column and box."""
    cell = torch.arange(81, device=like.device)
    row, column = cell // 9, cell % 9
    units = torch.stack([row, column, row // 3 * 3 + column // 3])
    return (units[:, None] == cell[:9, None]).flatten(0, 1).to(like.dtype)


@register("recursion", "priml")
class FeedbackWithPositions(AnswerFeedback):
    """Feeds the answer back, and adds embeddings of each cell's row, column and box to x."""

    def __init__(self, config: ModelConfig, tokens: int, task: Task) -> None:
        super().__init__(config, tokens, task)
        self.units = nn.Parameter(torch.randn(27 * config.hidden_size) / config.hidden_size**0.5)

    def cycle(self, f: Levels, state: Any, x: Tensor) -> State:
        positions = _memberships(x).T @ self.units.view(27, -1) * math.sqrt(x.shape[-1])
        return super().cycle(f, state, x + F.pad(positions, (0, 0, x.shape[1] - 81, 0)))


@register("loss", "digit_counts")
def digit_counts(s: SupervisedSegment) -> Tensor:
    """Asks each digit's probabilities to add up to 1 in every row, column and box."""
    probabilities = s.logits[..., -9:].softmax(-1)
    return (_memberships(probabilities) @ probabilities - 1).square().mean((1, 2))
