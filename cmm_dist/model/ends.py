"""The network's two ends: the embedding from tokens to x, and the heads from z_H to logits."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cmm_dist.config.schema import ModelConfig
from cmm_dist.model.layers import Weights, linear_weight, truncated_normal
from cmm_dist.tasks import Task

# The parameters that `train.freeze_embedding_after` stops.
EMBEDDING = ("ends.embedding", "ends.prefix", "ends.positions", "recursion.embedding")


class Ends(nn.Module):
    """The base class of a mixer's own embedding and output heads.

    Like a `Block`, it owns its parameters but computes with the copies in `w`, which are cast to
    the run's precision. A block selects it through its class attribute `ends`.
    """

    tokens: int  # the number of tokens in the state, which a subclass sets
    puzzle_width = 0  # of a puzzle's own embedding, which `embed` then gets as w["prefix"]

    def embed(self, cells: Tensor, w: Weights) -> Tensor:
        """Embed the puzzles, int64 [B, cells], and return x, [B, tokens, D]."""
        raise NotImplementedError

    def read(self, z_h: Tensor, w: Weights) -> tuple[Tensor, Tensor]:
        """Return the logits, [B, cells, vocabulary], and the halt and continue logits, [B, 2].

        `z_h` is [B, tokens, D]. The puzzles' tokens are in `w["inputs"]`.
        """
        raise NotImplementedError


class CellHeads(Ends):
    """Output heads for a state that has one token for each cell."""

    def add_heads(self, config: ModelConfig, task: Task) -> None:
        self.head = linear_weight(task.vocab_size, config.hidden_size)
        self.halt_weight = nn.Parameter(torch.zeros(2, config.hidden_size))
        self.halt_bias = nn.Parameter(torch.full((2,), -5.0))
        if config.halting_head == "doubt":
            self.halt_margin = nn.Parameter(torch.full((2,), 4.0))

    def doubt(self, rows: Tensor, logits: Tensor, w: Weights) -> Tensor:
        """[cells, B, D] and [cells, B, vocabulary] to the halt and continue logits.

        An answer is as sure as its least sure cell. Each cell is scored by its state and by the
        lead of its best token, and the scores' smooth minimum is the logit. Both are detached, so
        that learning when to halt takes nothing from learning to solve.
        """
        best, second = logits.detach().float().topk(2).values.unbind(-1)
        scores = F.linear(rows.detach(), w["halt_weight"], w["halt_bias"]).float()
        return -(-scores - (best - second).log1p()[..., None] * w["halt_margin"]).logsumexp(0)


class SequenceEmbeddingAndHeads(CellHeads):
    """Gives each cell one token, behind a prefix that is a learned vector followed by zeros.

    In a few-shot task that vector is the puzzle's embedding, and the network does not own it.
    """

    def __init__(self, config: ModelConfig, task: Task) -> None:
        super().__init__()
        width = config.hidden_size
        self.prefix_len = config.prefix_len
        self.tokens = config.prefix_len + task.seq_len
        self.embedding = nn.Parameter(truncated_normal(task.vocab_size, width, std=width**-0.5))
        if config.prefix_len and task.few_shot:
            self.puzzle_width = config.prefix_width or width
        elif config.prefix_len:
            self.prefix = nn.Parameter(torch.zeros(config.prefix_width or width))
        if config.positions == "learned":
            self.positions = nn.Parameter(truncated_normal(self.tokens, width, std=width**-0.5))
        self.add_heads(config, task)

    def embed(self, cells: Tensor, w: Weights) -> Tensor:
        x = F.embedding(cells.T, w["embedding"])  # token-major in memory, as the blocks want it
        width = x.shape[-1]
        if self.prefix_len:
            prefix = F.pad(w["prefix"], (0, self.prefix_len * width - w["prefix"].shape[-1]))
            rows = prefix.view(-1, self.prefix_len, width).transpose(0, 1)
            x = torch.cat([rows.expand(-1, cells.shape[0], -1), x])
        if "positions" in w:
            x = (x + w["positions"][:, None]) * math.sqrt(0.5)  # rounds as HRM and TRM do
        return (x * math.sqrt(width)).transpose(0, 1)

    def read(self, z_h: Tensor, w: Weights) -> tuple[Tensor, Tensor]:
        rows = z_h.transpose(0, 1)
        cells = rows[self.prefix_len :]
        logits = F.linear(cells, w["head"])
        if "halt_margin" in w:
            return logits.transpose(0, 1), self.doubt(cells, logits, w)
        return logits.transpose(0, 1), F.linear(rows[0], w["halt_weight"], w["halt_bias"])
