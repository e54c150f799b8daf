"""Dynamic loss scaling for fp16."""

from dataclasses import dataclass

_CEILING = 2.0**100  # the scaled loss must stay a float32


@dataclass
class LossScale:
    value: float
    growth_interval: int
    dynamic: bool
    clean_steps: int = 0

    def update(self, overflowed: bool) -> None:
        """Halve on an overflow; double after `growth_interval` steps without one."""
        if not self.dynamic:
            return
        self.clean_steps = 0 if overflowed else self.clean_steps + 1
        if overflowed:
            self.value /= 2
        elif self.clean_steps >= self.growth_interval:
            self.value, self.clean_steps = min(2 * self.value, _CEILING), 0

    @property
    def collapsed(self) -> bool:
        return self.value < 1
