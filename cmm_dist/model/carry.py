"""The carry: what each slot of the batch holds from one segment to the next.

A slot keeps its puzzle until the puzzle halts, and then takes the one that the batch offers it.
Halting is arithmetic on masks, never control flow, so all ranks run the same operations.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cmm_dist.config.schema import ActConfig
from cmm_dist.model.halting import Segment
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.model.rules import State


class Batch(NamedTuple):
    """The puzzles on offer for one segment. A slot takes its row only if it has halted."""

    inputs: Tensor  # int64 [B, cells]
    labels: Tensor  # int64 [B, cells]
    min_segments: Tensor  # int64 [B]: a puzzle may not halt sooner, which is exploration
    first_slot: int = 0  # the place of the first row among the slots of all ranks
    segment: int = 0  # how many segments the run has had before; it seeds the noise
    ids: Tensor | None = None  # int64 [B], if the task's puzzles have identifiers

    @property
    def slots(self) -> range:
        return range(self.first_slot, self.first_slot + len(self.inputs))

    def to(self, device: torch.device | str) -> "Batch":
        return self._map(lambda tensor: tensor.to(device))

    def part(self, slots: range) -> "Batch":
        """The rows of some of its `slots`."""
        rows = slice(slots.start - self.first_slot, slots.stop - self.first_slot)
        return self._map(lambda tensor: tensor[rows])._replace(first_slot=slots.start)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        parts: list[Any] = [function(part) if isinstance(part, Tensor) else part for part in self]
        return Batch(*parts)


class Carry(NamedTuple):
    state: State
    inputs: Tensor  # int64 [B, cells]
    labels: Tensor  # int64 [B, cells]
    segments: Tensor  # int64 [B], spent on this puzzle
    halted: Tensor  # bool [B]

    @property
    def z_h(self) -> Tensor:
        return self.state.z_h

    @property
    def z_l(self) -> Tensor:
        return self.state.z_l

    @classmethod
    @torch.no_grad()
    def empty(cls, network: Network, slots: int, dtype: torch.dtype) -> "Carry":
        """On the network's device, with every slot halted so that each takes a puzzle.

        `dtype` is that of z_H and z_L, which are token-major in memory as the blocks want them.
        """
        device, width = next(network.parameters()).device, network.config.hidden_size
        x = torch.zeros(network.ends.tokens, slots, width, dtype=dtype, device=device)
        state = Recursion(network, Execution(dtype)).initial(x.transpose(0, 1))
        cells = torch.zeros(slots, network.task.seq_len, dtype=torch.int64, device=device)
        segments = torch.zeros(slots, dtype=torch.int64, device=device)
        return cls(state.map(torch.zeros_like), cells, cells.clone(), segments, segments == 0)

    def state_dict(self) -> dict[str, Tensor]:
        """Every tensor by name, those of the state among them."""
        return self.state._asdict() | dict(zip(self._fields[1:], self[1:], strict=True))

    def load_state_dict(self, tensors: Mapping[str, Tensor]) -> None:
        for name, tensor in self.state_dict().items():
            tensor.copy_(tensors[name])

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
        previous: State | None = None,
    ) -> "Carry":
        """The carry after a segment that ended in `state` with the logits `halting`, [B, 2]."""
        state, segments = state.detach(), self.segments + 1
        z_h, z_l = state.z_h, state.z_l
        segment = Segment(
            self.inputs, x, self.state, z_h, z_l, logits, halting, segments, True, previous
        )
        wants = segment.halts(act)
        enough = torch.where(wants, batch.min_segments, act.patience or act.max_segments)
        halted = segments >= enough.clamp(max=act.max_segments)
        # z_H is computed from z_L, so a NaN in either shows in z_H.
        broken = ~z_h.sum(2, dtype=torch.float32).sum(1).isfinite()
        return Carry(state, self.inputs, self.labels, segments, halted | broken)


def draw_min_segments(key: tuple[int, ...], slots: int, act: ActConfig) -> np.ndarray:
    """With probability `act.exploration` a minimum from 2..N_super, else 1; int64 [slots]."""
    random = np.random.default_rng(key)
    explores = random.random(slots) < act.exploration
    minimum = random.integers(min(2, act.max_segments), act.max_segments + 1, slots)
    return np.where(explores, minimum, 1)
