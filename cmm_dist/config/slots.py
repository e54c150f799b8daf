"""How the slots of the global batch are dealt to ranks, micro-batches and repulsion groups."""

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise

from cmm_dist.config.schema import Config
from cmm_dist.errors import UserError

# If each rank gets whole repulsion groups, z_H need not be gathered. That is worth giving the
# fullest rank up to this factor more slots than an even split would.
_TOLERATED_IMBALANCE = 1.125


def split(slots: range, parts: int, unit: int = 1) -> list[range]:
    """Contiguous parts, as even as whole units allow, the larger first. Some may be empty."""
    each, extra = divmod(math.ceil(len(slots) / unit), parts)
    edges = accumulate((unit * (each + (part < extra)) for part in range(parts)), initial=0)
    return [slots[start:stop] for start, stop in pairwise(edges)]


@dataclass(frozen=True)
class Layout:
    total: int
    group: int  # slots i and j repel each other if i // group == j // group
    shares: list[range]  # by rank
    micro_batches: int  # the same on every rank, since ZeRO 2 and 3 communicate in each one
    gathers: bool  # whether some group spans ranks
    _unit: int

    def pieces(self, rank: int) -> list[range]:
        return split(self.shares[rank], self.micro_batches, self._unit)

    @property
    def largest_piece(self) -> int:
        return len(self.pieces(0)[0])

    @property
    def pairs(self) -> int:
        """Ordered pairs within groups: B(B - 1) when the batch is one group."""
        whole, rest = divmod(self.total, self.group)
        return whole * self.group * (self.group - 1) + rest * (rest - 1)


def lay_out(config: Config, ranks: int) -> Layout:
    total, limit = config.train.batch_size, config.train.micro_batch_size
    if total < ranks:
        raise UserError(
            f"train.batch_size={total} leaves some of the {ranks} ranks without a puzzle. It "
            "counts the puzzles of all ranks together, so raise it or use fewer ranks"
        )
    group = min(config.loss.repulsion_group or total, total) if config.loss.repels else 1
    even, by_group = split(range(total), ranks), split(range(total), ranks, group)
    if limit is None or len(even[0]) <= limit:
        allowed = min(_TOLERATED_IMBALANCE * len(even[0]), limit or total)
        if by_group[-1] and len(by_group[0]) <= allowed:
            return Layout(total, group, by_group, 1, False, 1)
        return Layout(total, group, even, 1, any(share.start % group for share in even), 1)
    if group > limit or not by_group[-1]:
        raise UserError(
            f"train.micro_batch_size={limit} would split the groups of {group} puzzles that the "
            f"repulsion terms compare; set loss.repulsion_group to between 2 and {max(limit, 2)}, "
            "or raise train.micro_batch_size"
        )
    groups = math.ceil(len(by_group[0]) / group)
    return Layout(total, group, by_group, math.ceil(groups / (limit // group)), False, group)
