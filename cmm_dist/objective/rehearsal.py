"""A training segment on made-up puzzles, with no other rank: for trials and for counting."""

import torch
from torch import Tensor

from cmm_dist.config.schema import Config
from cmm_dist.config.slots import Layout
from cmm_dist.model.carry import Batch, Carry
from cmm_dist.model.network import Network
from cmm_dist.model.noise import Draws
from cmm_dist.model.recursion import Recursion
from cmm_dist.model.trial import made_up_cells, made_up_embeddings
from cmm_dist.objective.segment import Outcome, SegmentObjective


class Rehearsal:
    def __init__(
        self,
        config: Config,
        layout: Layout,
        slots: range,
        network: Network,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        """`dtype` is that of the states."""
        self._objective = SegmentObjective(config, layout, self._gather, made_up=True)
        self._slots, self._total, self._device = slots, layout.total, device
        self.carry = Carry.empty(network, len(slots), dtype).to(device, dtype)
        cells = made_up_cells(network.task, len(slots), device)
        self._batch = Batch(cells, cells.flip(1), self.carry.segments)
        self._puzzles = made_up_embeddings(network, len(slots), device)

    def _gather(self, rows: Tensor) -> Tensor:
        return rows[torch.arange(self._total, device=rows.device) % len(rows)].contiguous()

    def __call__(self, recursion: Recursion) -> Outcome:
        draws = Draws((0,), self._slots, self._total, self._device)
        return self._objective(
            recursion, self.carry, self._batch, self._slots, draws, self._puzzles
        )
