"""A mixer that knows the Sudoku board: a prior that the paper's model lacks.

A token is a (cell, digit) pair. It belongs to four units: the same digit in its row, its column and
its box, and the other digits of its cell. It sends each unit a learned message, and receives the
log-mean-exp of what the unit's other members sent. Only these memberships are given; what the
messages mean, and what follows from them, is learned.

No weight belongs to a position or a digit, so the weights fit every board size, and a symmetry of
the puzzle does the same to the logits. A transpose turns rows into columns, yet a token must be
able to tell its row one thing and its column another. So in every vector the first quarter of the
channels trades places with the second under a transpose, and every matrix commutes with that swap.

There are two blocks. `grid` computes its messages with a matrix. `lean_grid` sends half of its
state as it is, which leaves two products of the five and half of the logarithms.
"""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cmm_dist.config.schema import ModelConfig
from cmm_dist.errors import UserError
from cmm_dist.model.layers import Block, Weights, linear_weight, rms_norm, truncated_normal
from cmm_dist.model.mixers.pooling import (
    FLOOR,
    IGNORED,
    LIMIT,
    NEVER,
    ValueHeads,
    from_others,
    widen,
)
from cmm_dist.plugins import register
from cmm_dist.tasks import Task
from cmm_dist.tasks.sudoku import BLANK, BOXES, Sudoku

_GAIN = 2.0  # on messages and logits, which need a wider range than a state of unit RMS has
_STATE_GAIN = 3.0  # on channels that are sent as they are

# Row, column, box and cell, as axes of [channel, band, row, stack, column, digit, batch].
_UNITS = ((3, 4), (1, 2), (2, 4), (5,))


def _swap(t: Tensor, dim: int) -> Tensor:
    first, second, *rest = t.chunk(4, dim)
    return torch.cat([second, first, *rest], dim)


def _invariant(t: Tensor) -> Tensor:
    """The part of [..., channels] that the swap leaves alone."""
    return (t + _swap(t, -1)) / 2


def _commuting(matrix: Tensor) -> Tensor:
    """The part of a matrix that commutes with the swap."""
    return (matrix + _swap(_swap(matrix, 0), 1)) / 2


def _inner_width(config: ModelConfig) -> int:
    return 4 * max(1, round(config.expansion * config.hidden_size / 4))


def _hear(messages: Tensor, size: int) -> Tensor:
    """[channels, tokens x B] to the same; each quarter of them goes to one kind of unit."""
    rows, columns = BOXES[size]
    board = (size // rows, rows, size // columns, columns, size)
    sent = widen(messages).clamp(-LIMIT, LIMIT).exp().view(4, len(messages) // 4, *board, -1)
    heard = []
    for own, unit in zip(sent.unbind(), _UNITS, strict=True):
        others = from_others(own, partial(torch.sum, dim=unit, keepdim=True)) / (size - 1)
        heard.append((others + FLOOR).log().flatten(1))
    return torch.cat(heard).to(messages.dtype)


class GridEmbeddingAndHeads(ValueHeads):
    """A token knows only whether its cell is blank, is given as another digit, or as its own."""

    @staticmethod
    def constrained(weight: Tensor) -> Tensor:
        """Ties the row and column channels of the embedding or of the head together."""
        return _invariant(weight)

    def __init__(self, config: ModelConfig, task: Task) -> None:
        super().__init__()
        if not isinstance(task, Sudoku):
            raise UserError(
                f"model.mixer={config.mixer} is made for Sudoku, and the data is {task}; "
                "use model.mixer=attention or mlp"
            )
        self.size, self.tokens = task.size, task.size**3
        embedding = truncated_normal(3, config.hidden_size, std=1)
        embedding[0] *= 0.1  # x is added at every call, and would drown what a blank has learned
        self.embedding = nn.Parameter(embedding)
        self.add_heads(config.hidden_size)

    def _kinds(self, cells: Tensor, w: Weights) -> Tensor:
        """One-hot, [tokens, B, 3]: the backward pass of a lookup is slow with so few rows."""
        given = cells.T[:, None]
        digits = torch.arange(self.size, device=cells.device)[:, None] + BLANK + 1
        kind = (given > BLANK).long() + (given == digits)
        rows = kind.flatten(0, 1)[..., None] == torch.arange(3, device=cells.device)
        return rows.to(w["embedding"].dtype)

    def embed(self, cells: Tensor, w: Weights) -> Tensor:
        return (self._kinds(cells, w) @ self.constrained(w["embedding"])).transpose(0, 1)

    def read(self, z_h: Tensor, w: Weights) -> tuple[Tensor, Tensor]:
        scores = F.linear(z_h.transpose(0, 1), _GAIN * self.constrained(w["head"]))
        digits = scores.view(self.size**2, self.size, -1).permute(2, 0, 1)
        doubt = self.doubt(digits)
        halting = self.halting(doubt.mean(1), doubt.amax(1), digits.dtype, w)
        return F.pad(digits, (BLANK + 1, 0), value=NEVER), halting


@register("mixer", "grid")
class GridBlock(Block):
    """Exchanges learned messages within a Sudoku's rows, columns, boxes and cells."""

    ends = GridEmbeddingAndHeads
    ignores = IGNORED

    def __init__(self, config: ModelConfig, tokens: int) -> None:
        super().__init__()
        width = config.hidden_size
        inner = _inner_width(config)
        self.send = linear_weight(width, width, 0.85)
        self.own_in = linear_weight(inner, width, 0.85)
        self.heard_in = linear_weight(inner, width, 0.85)
        self.bias = nn.Parameter(torch.zeros(inner))
        self.heard_out = linear_weight(width, width, 0.12)
        self.channel_out = linear_weight(width, inner, 0.37)

    @staticmethod
    def run(h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        tokens, _, width = h.shape
        # The input is a sum of two states; half of it keeps an untrained block near the identity.
        own = h.flatten(0, 1) / 2
        # Messages are channel-major, so that pooling runs along the batch in vector registers.
        heard = _hear(_GAIN * _commuting(w["send"]) @ own.T, round(tokens ** (1 / 3))).T
        inner = F.linear(own, _commuting(w["own_in"])) + F.linear(heard, _commuting(w["heard_in"]))
        update = F.linear(F.relu(inner + _invariant(w["bias"])), _commuting(w["channel_out"]))
        direct = F.linear(heard, _commuting(w["heard_out"]))
        return rms_norm(own + update + direct, -1, config.norm_eps).view(tokens, -1, width)


class LeanGridEmbeddingAndHeads(GridEmbeddingAndHeads):
    def embed(self, cells: Tensor, w: Weights) -> Tensor:
        x = self.constrained(w["embedding"]).T @ self._kinds(cells, w).flatten(0, 1).T
        return x.view(len(x), self.tokens, -1).permute(2, 1, 0)


@register("mixer", "lean_grid")
class LeanGridBlock(Block):
    """A cheaper form of `grid`, which sends half of the state itself as the message."""

    ends = LeanGridEmbeddingAndHeads
    ignores = IGNORED
    channel_major = True

    def __init__(self, config: ModelConfig, tokens: int) -> None:
        super().__init__()
        width, inner = config.hidden_size, _inner_width(config)
        self.own_in = linear_weight(inner, width, 0.85)
        self.heard_in = linear_weight(inner, width // 2, 0.85)
        self.bias = nn.Parameter(torch.zeros(inner))
        self.channel_out = linear_weight(width, inner, 0.37)

    @staticmethod
    def prepare(w: Weights) -> Weights:
        return {
            "both_in": torch.cat([_commuting(w["own_in"]), _commuting(w["heard_in"])], 1),
            "bias": _invariant(w["bias"])[:, None],
            "channel_out": _commuting(w["channel_out"]),
        }

    @staticmethod
    def run(h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        tokens, _, width = h.shape
        own = h.permute(2, 0, 1).flatten(1) / 2
        messages, _ = own.view(4, 2, width // 8, -1).unbind(1)  # half of each quarter
        heard = _hear(_STATE_GAIN * messages.flatten(0, 1), round(tokens ** (1 / 3)))
        inner = F.relu(w["both_in"] @ torch.cat([own, heard]) + w["bias"])
        new = rms_norm(own + w["channel_out"] @ inner, 0, config.norm_eps)
        return new.view(width, tokens, -1).permute(1, 2, 0)
