"""The fused ACT carry: what each slot of the batch holds from one segment to the next.

Halting is arithmetic on masks, never control flow, so all ranks run the same operations.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cmm_dist.config.schema import ActConfig
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import State
from cmm_dist.model.segment import Segment


class Batch(NamedTuple):
    """One fetched batch. A slot takes its row only if it has halted."""

    inputs: Tensor  # int64 [B, cells]
    labels: Tensor  # int64 [B, cells]
    min_segments: Tensor  # int64 [B], the exploration draw


class Carry(NamedTuple):
    z_h: Tensor  # [B, S, D]
    z_l: Tensor  # [B, S, D]
    inputs: Tensor  # int64 [B, cells]
    labels: Tensor  # int64 [B, cells]
    segments: Tensor  # int64 [B], spent on this puzzle
    halted: Tensor  # bool [B]

    @classmethod
    def empty(cls, network: Network, slots: int, dtype: torch.dtype) -> "Carry":
        """Every slot halted, so that each takes a puzzle from the first batch."""
        z = torch.zeros(slots, network.ends.tokens, network.config.hidden_size, dtype=dtype)
        cells = torch.zeros(slots, network.task.seq_len, dtype=torch.int64)
        segments = torch.zeros(slots, dtype=torch.int64)
        return cls(z, z.clone(), cells, cells.clone(), segments, segments == 0)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Carry":
        """On `device`, with states of `dtype` that are token-major in memory."""
        z_h, z_l = (z.to(device, dtype).transpose(0, 1).contiguous() for z in self[:2])
        rest = (column.to(device) for column in self[2:])
        return Carry(z_h.transpose(0, 1), z_l.transpose(0, 1), *rest)

    def refill(self, batch: Batch) -> "Carry":
        """Halted slots take the offered puzzle. `halted` stays set until their state is reset."""
        return self._replace(
            inputs=torch.where(self.halted[:, None], batch.inputs, self.inputs),
            labels=torch.where(self.halted[:, None], batch.labels, self.labels),
            segments=torch.where(self.halted, 0, self.segments),
        )

    def advance(
        self,
        state: State,
        halting: Tensor,
        batch: Batch,
        act: ActConfig,
        x: Any = None,
        logits: Any = None,
    ) -> "Carry":
        """The carry after a segment that ended in `state` with the logits `halting`, [B, 2]."""
        z_h, z_l = state.detach()
        before, segments = State(self.z_h, self.z_l), self.segments + 1
        wants = Segment(self.inputs, x, before, z_h, z_l, logits, halting, segments, True).halts(
            act
        )
        halted = (segments >= act.max_segments) | (wants & (segments >= batch.min_segments))
        # z_H is computed from z_L, so a NaN in either shows in z_H.
        broken = ~z_h.sum(2, dtype=torch.float32).sum(1).isfinite()
        return Carry(z_h, z_l, self.inputs, self.labels, segments, halted | broken)


def draw_min_segments(key: tuple[int, ...], slots: int, act: ActConfig) -> np.ndarray:
    """With probability `act.exploration` a minimum from 2..N_super, else 1; int64 [slots]."""
    random = np.random.default_rng(key)
    explores = random.random(slots) < act.exploration
    minimum = random.integers(min(2, act.max_segments), act.max_segments + 1, slots)
    return np.where(explores, minimum, 1)
