"""A Sudoku mixer that treats all digits alike, and learns which cells belong together.

As in `lean_grid`, a token is a (cell, digit) pair and no weight belongs to a digit. But it is told
nothing of rows, columns or boxes. It learns soft partitions of the cells, as `learned_groups` does,
and a token hears the mean message of the same digit in the other cells of each of its groups. It
also hears the mean message of its cell's other digits.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cmm_dist.config.schema import ModelConfig
from cmm_dist.model.layers import Block, Weights, linear_weight, rms_norm
from cmm_dist.model.mixers.learned_groups import MEAN_GAIN, random_memberships, shares_of
from cmm_dist.model.mixers.pooling import IGNORED, widen
from cmm_dist.plugins import register
from cmm_dist.tasks import Task
from cmm_dist.tasks.sudoku.mixer import LeanGridEmbeddingAndHeads

_SHARPNESS = 7.0  # with more, partitions tend to settle before they have found the real groups
_INITIAL_STD = 0.4  # of the memberships' logits


class LearnedGridEmbeddingAndHeads(LeanGridEmbeddingAndHeads):
    @staticmethod
    def constrained(weight: Tensor) -> Tensor:
        """No channel belongs to rows or columns, so none has to equal another."""
        return weight


def _message_widths(width: int) -> tuple[int, int]:
    """How many of its channels a token sends to its groups, and how many to its cell."""
    return width // 8, width // 6


@register("mixer", "learned_grid")
class LearnedGridBlock(Block):
    """Learns groups of a Sudoku's cells, and exchanges messages in them for each digit alike.

    Args:
        partitions: How many ways of dividing the cells into groups are learned. Spare ones make it
            likelier that all the real ones are found.
        groups: The most groups in each partition. Null means a third more than the board's side.
            With many more, one partition tends to blend rows with boxes.
    """

    ends = LearnedGridEmbeddingAndHeads
    ignores = IGNORED
    channel_major = True

    def __init__(
        self,
        config: ModelConfig,
        tokens: int,
        task: Task,
        partitions: int = 6,
        groups: int | None = None,
    ) -> None:
        super().__init__()
        width = config.hidden_size
        inner = max(1, round(config.expansion * width))
        to_groups, to_cell = _message_widths(width)
        groups = task.size * 4 // 3 if groups is None else groups
        self.memberships = random_memberships(partitions, task.seq_len, groups, _SHARPNESS)
        self.memberships.data *= _INITIAL_STD
        # All partitions start with the same input weights. Otherwise two of them often take over,
        # share rows, columns and boxes between them, and leave the rest unused.
        drawn = linear_weight(inner, width + partitions * to_groups + to_cell).detach()
        own, from_groups, from_cell = drawn.split([width, partitions * to_groups, to_cell], 1)
        alike = from_groups[:, ::partitions].repeat_interleave(partitions, 1)
        self.channel_in = nn.Parameter(torch.cat([own, alike, from_cell], 1))
        self.bias = nn.Parameter(torch.zeros(inner))
        self.channel_out = linear_weight(width, inner, 0.37)

    @staticmethod
    def prepare(w: Weights) -> Weights:
        return {
            "shares": shares_of(w["memberships"], _SHARPNESS),
            # The bias meets a row of ones, because on a CPU `addmm` is slow to broadcast a column.
            "channel_in": torch.cat([w["channel_in"], w["bias"][:, None]], 1),
            "channel_out": w["channel_out"],
        }

    @staticmethod
    def run(h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        tokens, slots, width = h.shape
        cells, sent = w["shares"].shape[1], _message_widths(width)
        # The input is a sum of two states; half of it keeps an untrained block near the identity.
        own = (h.permute(2, 0, 1) / 2).reshape(width, cells, -1, slots)  # [D, cells, digits, B]
        to_groups, to_cell, _ = own.split([*sent, width - sum(sent)])

        by_cell = to_groups.transpose(0, 1)
        from_groups = (w["shares"] @ by_cell.flatten(1)).view(-1, *by_cell.shape)
        from_groups = from_groups.permute(2, 0, 1, 3, 4).flatten(0, 1)
        others = widen(to_cell).sum(2, keepdim=True) - to_cell
        from_cell = (others * (MEAN_GAIN / (own.shape[2] - 1))).to(own.dtype)

        inputs = torch.cat([own, from_groups, from_cell, torch.ones_like(from_cell[:1])])
        update = w["channel_out"] @ F.relu(w["channel_in"] @ inputs.flatten(1))
        new = rms_norm(own.flatten(1) + update, 0, config.norm_eps)
        return new.view(width, tokens, slots).permute(1, 2, 0)
