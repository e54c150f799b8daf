"""A mixer for any puzzle of groups. No weight belongs to a cell, a value, a size or a group.

A token is a (value, cell) pair. It sends a quarter of its state to the same value in each of its
groups, and another quarter to the other values of its cell. It receives three signals: a soft
maximum over its groups, a soft minimum over those that have a cell for every value, and the sum
from its cell. Only this wiring is given. What the messages mean is learned.

Messages are summed and never averaged, so one strong message counts the same in a group of any
size.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cmm_dist.config.schema import ModelConfig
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
from cmm_dist.tasks.base import PADDING
from cmm_dist.tasks.groups.memberships import Layout, Memberships, Owners

_GAIN = 3.0  # on messages and logits, which need a wider range than a state of unit RMS has
_USUAL = 8  # other members; it only centres what is heard
_PRIME = 10_007


def _tie_breakers(values: int, cells: int, device: torch.device) -> Tensor:
    """Arbitrary numbers from -1 to 1, [values, cells], the same in a batch of any size."""
    value, cell = torch.arange(values, device=device)[:, None], torch.arange(cells, device=device)
    key = (cell * 101 + value * 3571 + 17) % _PRIME
    return (key * key * key % _PRIME) * (2 / _PRIME) - 1


class GroupEmbeddingAndHeads(ValueHeads):
    """A token knows whether its cell is blank, is given as another value, or as its own.

    It also gets an arbitrary number. Without one, nothing could choose among a graph's colours.
    """

    def __init__(self, config: ModelConfig, task: Task) -> None:
        super().__init__()
        self.layout = Layout(task, f"model.mixer={config.mixer}")
        self.tokens = self.layout.values * self.layout.cells
        embedding = truncated_normal(4, config.hidden_size, std=1)
        embedding[::3] *= 0.1  # x is added at every call, and would drown what a blank has learned
        self.embedding = nn.Parameter(embedding)
        self.add_heads(config.hidden_size)

    def embed(self, cells: Tensor, w: Weights) -> Tensor:
        layout, embedding = self.layout, w["embedding"]
        given = cells[:, : layout.cells].T
        own = given == layout.tokens_of_values(cells)[:, None, None]
        blank = (given == layout.blank).expand_as(own)
        ties = _tie_breakers(layout.values, layout.cells, cells.device)[..., None] * blank
        kinds = torch.stack([t.to(embedding.dtype) for t in (blank, ~blank & ~own, own, ties)], -1)
        return (kinds.flatten(0, 1) @ embedding).transpose(0, 1)

    def read(self, z_h: Tensor, w: Weights) -> tuple[Tensor, Tensor]:
        layout, inputs = self.layout, w["inputs"]
        scores = F.linear(z_h.transpose(0, 1), _GAIN * w["head"])
        scores = scores.view(layout.values, layout.cells, -1).permute(2, 1, 0)
        scores = torch.where(layout.offered(inputs).T[:, None], scores, NEVER)
        blank = inputs[:, : layout.cells] == layout.blank
        doubt = self.doubt(scores) * blank
        mean = doubt.sum(1) / blank.sum(1).clamp(min=1)
        halting = self.halting(mean, doubt.amax(1), scores.dtype, w)

        before, after = scores.split([layout.blank - 1, layout.values - layout.blank + 1], -1)
        logits = torch.cat([F.pad(part, (1, 0), value=NEVER) for part in (before, after)], -1)
        # A clue stays as it is, and so does padding.
        tokens = torch.arange(layout.vocab_size, device=inputs.device)
        kept = torch.where(inputs[:, : layout.cells, None] == tokens, 0.0, NEVER)
        logits = torch.where(blank[..., None], logits, kept.to(logits.dtype))
        rest = torch.where(tokens == PADDING, 0.0, NEVER).to(logits.dtype)
        rest = rest.expand(inputs.shape[0], layout.seq_len - layout.cells, -1)
        return torch.cat([logits, rest], 1), halting


def _hear_groups(sent: Tensor, members: Memberships) -> tuple[Tensor, Tensor]:
    """[values, cells x B, channels] to the loudest group and the quietest full one, alike."""
    values, owners, channels = sent.shape
    others = members.others(members.cells.spread(sent.transpose(0, 1).reshape(owners, -1)))
    loud = members.cells.collect(others * members.real[:, None])
    quiet = members.cells.collect(members.full[:, None] / (others + FLOOR))
    loud, quiet = (t.view(owners, values, channels).transpose(0, 1) for t in (loud, quiet))
    return loud / 3, quiet / 3


@register("mixer", "groups")
class GroupBlock(Block):
    """Exchanges messages within the groups of any puzzle of groups, whatever its size."""

    ends = GroupEmbeddingAndHeads
    ignores = IGNORED
    any_size = True

    def __init__(self, config: ModelConfig, shape: tuple[int, int], task: Task) -> None:
        super().__init__()
        self.layout = Layout(task, f"model.mixer={config.mixer}")
        width = config.hidden_size
        inner = max(1, round(config.expansion * width))
        self.own_in = linear_weight(inner, width, 0.6)
        self.heard_in = linear_weight(inner, 3 * width // 4, 0.6)
        self.bias = nn.Parameter(torch.zeros(inner))
        self.channel_out = linear_weight(width, inner, 0.26)

    @staticmethod
    def prepare(w: Weights) -> Weights:
        both = torch.cat([w["own_in"], w["heard_in"] / 2], 1)
        return {"both_in": both, "bias": w["bias"], "channel_out": w["channel_out"]}

    def see(self, inputs: Tensor) -> Weights:
        cells, groups, real, full = self.layout.memberships(inputs)
        return {
            **{f"cell_{name}": t for name, t in cells._asdict().items()},
            **{f"group_{name}": t for name, t in groups._asdict().items()},
            "real": real,
            "full": full,
            "offered": self.layout.offered(inputs).repeat(1, self.layout.cells)[..., None],
        }

    @staticmethod
    def run(h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        values, width = w["offered"].shape[0], h.shape[-1]
        cells, groups = (
            Owners(*(w[f"{kind}_{n}"] for n in Owners._fields)) for kind in ("cell", "group")
        )
        members = Memberships(cells, groups, w["real"], w["full"])
        own = h.view(values, -1, width) / 2  # the input is a sum of two states
        to_groups, to_cell = (
            (_GAIN * widen(quarter)).clamp(-LIMIT, LIMIT).exp() / _USUAL
            for quarter in own.chunk(4, -1)[:2]
        )
        to_cell = to_cell * w["offered"]
        heard = (*_hear_groups(to_groups, members), from_others(to_cell, lambda t: t.sum(0)))
        both = torch.cat([own, *((t + FLOOR).log().to(own.dtype) for t in heard)], -1)
        inner = F.relu(F.linear(both.flatten(0, 1), w["both_in"], w["bias"]))
        new = own.flatten(0, 1) + F.linear(inner, w["channel_out"])
        return rms_norm(new, -1, config.norm_eps).view(h.shape)
