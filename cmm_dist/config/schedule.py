"""A run's length and learning rate. An epoch fetches one variant of each training puzzle."""

import math
from dataclasses import dataclass

from cmm_dist.config.schema import Config


@dataclass(frozen=True)
class Schedule:
    config: Config
    base_puzzles: int

    def epoch(self, segments: int) -> float:
        train = self.config.train
        return segments * train.batch_size / (train.segments_per_batch * self.base_puzzles)

    @property
    def total_steps(self) -> int:
        """The run's length, if no step is skipped and `train.max_minutes` does not end it
        sooner."""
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

    def evaluates(self, step: int) -> bool:
        every, first = self.config.run.eval_every, self.config.run.eval_from
        early = first and step < every and step % first == 0 and (step // first).bit_count() == 1
        return every > 0 and bool(early or step % every == 0)

    def embedding_frozen(self, segments: int) -> bool:
        after = self.config.train.freeze_embedding_after
        return after is not None and self.epoch(segments) >= after

    def _time_spent(self, seconds: float) -> float:
        return seconds / (60 * (self.config.train.max_minutes or math.inf))

    def extra_clues(self, segments: int, seconds: float = 0) -> int:
        """Return the most extra clues that a puzzle may get once `segments` have been trained."""
        train = self.config.train
        steps = segments / train.segments_per_step
        decays = (
            (train.extra_clues, max(steps / self.total_steps, self._time_spent(seconds))),
            (train.warmup_clues, steps / train.warmup_clue_steps),
        )
        return max(round(clues * math.sqrt(max(0, 1 - done))) for clues, done in decays)

    def learning_rate(self, step: int, seconds: float = 0) -> float:
        """Return the learning rate of a step, counted from 1. Skipped steps are not counted."""
        optim = self.config.optim
        ratio = 1.0
        if optim.schedule == "exponential":
            done = self.epoch((step - 1) * self.config.train.segments_per_step) / optim.decay_epochs
            ratio = optim.decay_ratio**done if done <= 1 else optim.final_ratio
        elif optim.schedule == "cosine" and step > optim.warmup_steps:
            span = max(1, self.total_steps - optim.warmup_steps)
            by_time = self._time_spent(seconds) * optim.follow_minutes
            done = min(1, max((step - optim.warmup_steps) / span, by_time))
            wave = (1 + math.cos(math.pi * done)) / 2
            ratio = optim.final_ratio + (1 - optim.final_ratio) * wave
        return optim.lr * ratio * min(1, step / max(1, optim.warmup_steps))
