"""A step's losses and counts. They stay on the device until one all-reduce at the step's end."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from cmm_dist.config.schema import Term
from cmm_dist.distributed.world import World
from cmm_dist.objective.segment import Outcome


@dataclass(frozen=True)
class StepReport:
    """The same bits on every rank."""

    weights: dict[Term, float]
    losses: dict[Term, float]  # means over the step's segments
    measured_losses: dict[Term, float]  # on the segment that AlgGradNorm measured
    gradient_norms: dict[Term, float]
    halted: float  # puzzles that left their slots; of those:
    solved: float
    segments_used: float
    overflowed: bool
    stop: bool
    seconds: float


class StepTally:
    def __init__(self, weights: Mapping[Term, float], segments: int, world: World) -> None:
        self.weights, self._segments, self._world = dict(weights), segments, world
        self._losses, self._measured = torch.zeros(2, len(weights), device=world.device)
        self._counts = torch.zeros(3, dtype=torch.int64, device=world.device)
        self._gradients: Tensor | None = None

    def add(self, outcome: Outcome) -> None:
        halted = outcome.carry.halted
        self._losses += torch.stack(list(outcome.terms.values())).detach()
        counted = [halted, halted & outcome.solved, halted * outcome.carry.segments]
        self._counts += torch.stack([column.sum() for column in counted])

    def measure(self, losses: Mapping[Term, Tensor], gradients: Tensor, unit: float) -> None:
        """`gradients` are those at w of each term times its weight and `unit`, [terms, w]."""
        pairs = zip(gradients, self.weights.values(), strict=True)
        stacked = torch.stack([row / max(unit * weight, 1e-30) for row, weight in pairs])
        self._gradients = stacked if self._gradients is None else self._gradients + stacked
        self._measured += torch.stack(list(losses.values())).detach()

    def _gradient_norms(self) -> Tensor:
        """Return the norms of the gradients summed over ranks. Local norms would be too large."""
        if self._gradients is None:
            return torch.zeros_like(self._losses)
        return self._world.sum(self._gradients).double().norm(dim=1)

    def reduce(self, overflowed: Tensor, stop: bool, seconds: float) -> StepReport:
        world = self._world
        # Norms and time count from rank 0 alone, so unlike devices and clocks still agree.
        norms = self._gradient_norms() * world.is_main
        host = torch.tensor([stop, seconds * world.is_main], dtype=torch.float64)
        parts = [self._losses / self._segments, self._measured, norms, self._counts, overflowed]
        flat = torch.cat(
            [part.to(world.device, torch.float64).flatten() for part in (*parts, host)]
        )
        values = iter(world.sum(flat).tolist())
        losses, measured, sizes = ({term: next(values) for term in self.weights} for _ in range(3))
        halted, solved, used, overflows, stops, seconds = values
        finite = all(map(math.isfinite, [*losses.values(), *sizes.values()]))
        return StepReport(
            weights=self.weights,
            losses=losses,
            measured_losses=measured,
            gradient_norms=sizes,
            halted=halted,
            solved=solved,
            segments_used=used,
            overflowed=overflows > 0 or not finite,
            stop=stops > 0,
            seconds=seconds,
        )
