"""How much computation a model may spend on each puzzle. Imports no torch."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from cmm_dist.config.schema import PAPER_SEGMENTS, ModelConfig, NoiseKind, SolveDefaults
from cmm_dist.errors import UserError

RESTART_NOISE = 0.1  # for a model that neither recommends a noise nor was trained with one


@dataclass(frozen=True)
class Protocol:
    """Each puzzle gets up to `restarts` tries from the first state, of up to `segments` segments.

    The first of several tries has no noise, so that further restarts can only add to what it
    solves.
    """

    segments: int = PAPER_SEGMENTS
    restarts: int = 1
    noise: float = 0.0
    seed: int = 0
    noise_kind: NoiseKind | None = None  # if not the kind that the model was trained with
    restart_segments: int | None = None  # if the tries after the first are shorter

    def __post_init__(self) -> None:
        for name, least in (("segments", 1), ("restarts", 1), ("seed", 0)):
            value = getattr(self, name)
            if not isinstance(value, Integral) or not least <= int(value) < 2**63:
                raise UserError(f"{name} must be a whole number of {least} or more, not {value!r}")
        if not (math.isfinite(self.noise) and self.noise >= 0):
            raise UserError(f"noise must be 0 or more, not {self.noise}")
        if self.restarts > 1 and not self.noise:
            raise UserError(
                "without noise every restart gives the same answer; set the noise above 0"
            )

    def is_noisy(self, run: Any) -> Any:
        """Whether the run of that number has noise. `run` may be an array of numbers."""
        return (self.noise > 0) & ((run > 0) | (self.restarts == 1))

    def length(self, run: Any) -> Any:
        """The most segments of the run of that number. `run` may be an array of numbers."""
        later = min(self.restart_segments or self.segments, self.segments)
        return later + (run == 0) * (self.segments - later)

    def spent_before(self, run: Any) -> Any:
        """The segments of all the runs before that one, if each goes to its end."""
        return (run > 0) * (self.segments + (run - 1) * self.length(1))

    def __str__(self) -> str:
        runs = "one try" if self.restarts == 1 else f"up to {self.restarts} restarts"
        kind = f"{self.noise_kind} " if self.noise_kind else ""
        noise = f"{kind}noise {self.noise:g}, seed {self.seed}" if self.noise else "no noise"
        shorter = self.restarts > 1 and self.length(1) < self.segments
        later = f" ({self.length(1)} after the first)" if shorter else ""
        return f"{runs} of up to {self.segments} segments{later}, {noise}"


def choose_protocol(
    model: ModelConfig,
    defaults: SolveDefaults,
    segments: int | None = None,
    restarts: int | None = None,
    noise: float | None = None,
    seed: int = 0,
) -> Protocol:
    """Fill in what the caller left out from the model's `defaults`, or else from the paper."""
    later = None
    if segments is None:
        segments, later = defaults.default_segments, defaults.restart_segments
    if restarts is None:
        restarts = 1 if noise == 0 else defaults.restarts or 1
    if noise is None and restarts == 1:
        noise = (defaults.noise or 0.0) if defaults.restarts in (None, 1) else 0.0
    if noise is None:
        noise = defaults.noise or (model.noise.sigma if model.noise.enabled else RESTART_NOISE)
    return Protocol(segments, restarts, noise, seed, defaults.noise_kind, later)
