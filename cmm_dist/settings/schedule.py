"""A run's length and learning rate. An epoch is one variant of each base puzzle, fetched."""

import math
from dataclasses import dataclass

from cmm_dist.settings.schema import Config


@dataclass(frozen=True)
class Schedule:
    config: Config
    base_puzzles: int

    def epoch(self, segments: int) -> float:
        train = self.config.train
        return segments * train.batch_size / (train.segments_per_batch * self.base_puzzles)

    @property
    def total_steps(self) -> int:
        """If no step is skipped, and `train.max_minutes` does not end the run sooner."""
        train = self.config.train
        by_epochs = math.ceil(round(train.epochs / self.epoch(train.segments_per_step), 9))
        return max(1, min(by_epochs, train.max_steps or by_epochs))

    def finished(self, step: int, segments: int, seconds: float) -> bool:
        train = self.config.train
        return (
            step >= (train.max_steps or math.inf)
            or self.epoch(segments) >= train.epochs
            or seconds >= 60 * (train.max_minutes or math.inf)
        )

    def embedding_frozen(self, segments: int) -> bool:
        after = self.config.train.freeze_embedding_after
        return after is not None and self.epoch(segments) >= after

    def learning_rate(self, step: int) -> float:
        """For the step numbered `step`, from 1. Skipped steps have no number, and no effect."""
        optim = self.config.optim
        ratio = 1.0
        if optim.schedule == "exponential":
            done = self.epoch((step - 1) * self.config.train.segments_per_step) / optim.decay_epochs
            ratio = optim.decay_ratio**done if done <= 1 else optim.final_ratio
        elif optim.schedule == "cosine" and step > optim.warmup_steps:
            span = max(1, self.total_steps - optim.warmup_steps)
            wave = (1 + math.cos(math.pi * min(1, (step - optim.warmup_steps) / span))) / 2
            ratio = optim.final_ratio + (1 - optim.final_ratio) * wave
        return optim.lr * ratio * min(1, step / max(1, optim.warmup_steps))
