"""What ARC calls a task: a few pairs that show a rule, and inputs to apply it to."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

Pair = tuple[np.ndarray, np.ndarray]  # grids of colours, uint8 [height, width]
_NAMED = 10


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    demonstrations: Sequence[Pair]
    questions: Sequence[np.ndarray] = ()
    answers: Sequence[np.ndarray] = ()  # one for each question, or none at all
    split: str = "train"
    variants: np.ndarray | None = None  # those that its source has given it
    known_as: str | None = None  # its key, where some of its demonstrations are not trained on

    @property
    def tests(self) -> list[Pair]:
        return list(zip(self.questions, self.answers, strict=False))

    @property
    def side(self) -> int:
        """The side of the smallest canvas that holds all of the task's grids."""
        shown = [grid for pair in self.demonstrations for grid in pair]
        return max(max(grid.shape) for grid in (*shown, *self.questions, *self.answers))

    @property
    def key(self) -> str:
        """A model knows a task by the pairs that it trained on, whatever their order and name."""
        if self.known_as:
            return self.known_as
        pairs = sorted({f"{to_text(a)}>{to_text(b)}" for a, b in self.demonstrations})
        return hashlib.sha256(" ".join(pairs).encode()).hexdigest()[:16]

    @property
    def content(self) -> tuple[str, ...]:
        """Equal for two tasks just when they are the same one."""
        return self.key, *map(to_text, self.questions), "", *map(to_text, self.answers)

    def for_training(self) -> "Problem":
        """Return this task with its test pairs added to the demonstrations."""
        if not self.questions:
            return self
        pairs = [*self.demonstrations, *self.tests]
        return replace(self, demonstrations=pairs, questions=(), answers=(), known_as=None)


def to_text(grid: np.ndarray) -> str:
    """Rows of digits, with a slash between them."""
    return b"/".join(map(bytes, grid + ord("0"))).decode()


def from_text(text: str) -> np.ndarray:
    return np.array([[*map(int, row)] for row in text.split("/")], np.uint8)[: len(text)]


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more
