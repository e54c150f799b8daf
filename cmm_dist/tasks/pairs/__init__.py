"""Any inputs and outputs: text, or sequences or rectangles of whole numbers, of any sizes.

Each lies in the top left corner of one canvas, with padding around it. Where outputs are not shaped
like their inputs, the rest of a label is a mark of its own, so that the model learns where to stop.
"""

from __future__ import annotations

import functools
import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cmm_dist.errors import UserError
from cmm_dist.tasks.base import PADDING, ParseError, Task

if TYPE_CHECKING:
    from rich.text import Text

UNSCORED = -100  # PyTorch's `ignore_index`
MAX_CELLS, MAX_VALUES = 128 * 128, 32_000
FORMS = ("a number", "a sequence", "a rectangle")  # by dimensions

Pair = tuple[np.ndarray, np.ndarray | None]


@dataclass
class _Extent:
    """What the pairs of one form need."""

    count: int = 0
    canvas: np.ndarray = field(default_factory=lambda: np.ones(2, int))
    values: set[Any] = field(default_factory=set)
    marks_ends: bool = False

    def add(self, question: np.ndarray, answer: np.ndarray) -> None:
        self.count += 1
        self.marks_ends |= answer.shape != question.shape
        for part in (question, answer):
            self.canvas = np.maximum(self.canvas, np.atleast_2d(part).shape)
            self.values.update(part.ravel().tolist())


@dataclass(frozen=True)
class Pairs(Task):
    """`size` is the canvas's width."""

    height: int = 1
    values: tuple[Any, ...] = (0,)  # the user's, in ascending order
    dimensions: tuple[int, int] = (1, 1)  # of an input and of an output
    marks_ends: bool = False
    first_token: int = 1  # 0 where the values are HRM's tokens, of which 0 is padding
    between: str | None = None  # the tokens of text: "" for characters, " " for words

    name = "pairs"
    scorer = "cmm_dist.tasks.pairs.scorer:PairScorer"
    reader = "cmm_dist.tasks.pairs.reader:PairReader"
    sizes = range(1, MAX_CELLS + 1)
    picture_key = "a colour for each value"

    @classmethod
    def fitting(cls, pairs: Iterable[Pair], between: str | None = None) -> Pairs:
        """The smallest canvas and vocabulary for the pairs of the commonest form.

        `encode` names the rows of another form.
        """
        forms: dict[tuple[int, int, bool], _Extent] = defaultdict(_Extent)
        for question, answer in pairs:
            output = question if answer is None else answer
            (extent := forms[question.ndim, output.ndim, answer is not None]).add(question, output)
            if len(extent.values) > MAX_VALUES + 1:
                break
        form = max(forms, key=lambda form: (form[2], forms[form].count))
        extent = forms[form]
        if form[2] and (bare := forms.get((form[0], form[0], False))):  # inputs with no output
            extent.canvas = np.maximum(extent.canvas, bare.canvas)
            extent.values |= bare.values
        height, width = extent.canvas.tolist()
        values = tuple(sorted(extent.values - {UNSCORED}))
        return cls(width, height, values, form[:2], extent.marks_ends, between=between)

    def __post_init__(self) -> None:
        if self.seq_len > MAX_CELLS:
            raise UserError(
                f"these pairs need a canvas of {self.height:,}x{self.size:,} cells, and the limit "
                f"is {MAX_CELLS:,} in all; leave out the largest pairs"
            )
        if len(self.values) > MAX_VALUES:
            raise UserError(
                f"these pairs have more than {MAX_VALUES:,} distinct values, which is the limit; "
                "each value is a class, so write large numbers as digits"
            )

    def __str__(self) -> str:
        if self.between is not None:
            unit = "word" if self.between else "character"
            return f"pairs of text, a {unit} a token (up to {self.size}, of {len(self.values):,})"
        canvas = f"{self.height}x{self.size}" if 2 in self.dimensions else f"{self.size}-cell"
        return f"{canvas} pairs of {len(self.values):,} values"

    @property
    def options(self) -> dict[str, Any]:
        """Options that are None are left out, because stored shards' checksums depend on that."""
        return {key: value for key, value in super().options.items() if value is not None}

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.size

    @property
    def vocab_size(self) -> int:
        return self.first_token + len(self.values) + self.marks_ends

    @property
    def end_token(self) -> int:
        return self.vocab_size - 1 if self.marks_ends else PADDING

    @functools.cached_property
    def _table(self) -> np.ndarray:
        return np.array(self.values, np.int64 if self.between is None else str)

    @property
    def preset(self) -> str:
        return "grid" if self.dimensions == (2, 2) and not self.marks_ends else "sequence"

    @property
    def at_any_size(self) -> Task:
        return AnyCanvas(*astuple(self)) if self.first_token else self

    @property
    def at_any_length(self) -> Task:
        is_sequence = self.first_token and 2 not in self.dimensions
        return LongerCanvas(*astuple(self)) if is_sequence else self

    def resized(self, like: Task) -> Pairs:
        return Pairs(like.size, like.shape[0], *astuple(self)[2:])

    def sizes_of(self, questions: np.ndarray) -> Sequence[str]:
        inside = np.reshape(questions, (-1, *self.shape)) >= self.first_token
        heights, widths = inside.any(2).sum(1), inside.any(1).sum(1)
        if self.dimensions[0] == 2:
            return [f"side {side}" for side in np.maximum(heights, widths)]
        return [f"length {width}" for width in widths]

    def encode(self, question: np.ndarray, answer: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Two rows of tokens; the second is all padding where there is no answer."""
        inputs = self._on_canvas(question, "input", self.dimensions[0], PADDING)
        if answer is None:
            return inputs, np.zeros_like(inputs)
        labels = self._on_canvas(answer, "output", self.dimensions[1], self.end_token)
        if not self.marks_ends and answer.shape != question.shape:
            raise ParseError(
                f"the output has shape {list(answer.shape)} and the input {list(question.shape)}, "
                "but this model's outputs are shaped like its inputs"
            )
        if not labels.any() or (answer == UNSCORED).all():
            raise ParseError("no cell of the output is scored")
        return inputs, labels

    def _on_canvas(self, part: np.ndarray, what: str, dimensions: int, rest: int) -> np.ndarray:
        if part.ndim != dimensions:
            raise ParseError(
                f"the {what} is {FORMS[part.ndim]}, and others are {FORMS[dimensions]}"
            )
        grid, canvas = np.atleast_2d(part), np.full(self.shape, rest, self.token_type)
        height, width = grid.shape
        if width > self.size and self.between is not None:
            raise ParseError(f"the {what} has {width} tokens, beyond the model's {self.size}")
        if height > self.height or width > self.size:
            raise ParseError(
                f"the {what} is {height}x{width}, beyond the model's {self.height}x{self.size}"
            )
        places = np.searchsorted(self._table, grid)
        scored = grid != UNSCORED
        if len(unknown := grid[scored & (self._table.take(places, mode="clip") != grid)]):
            known = ", ".join(map(repr, self.values[:12])) + ", ..." * (len(self.values) > 12)
            raise ParseError(
                f"the {what} holds {unknown[0].item()!r}, and the model knows only {known}"
            )
        canvas[:height, :width] = np.where(scored, places + self.first_token, PADDING)
        return canvas.ravel()

    @property
    def token_rule(self) -> str:
        end = (
            f" In an answer, token {self.end_token} marks the cells beyond its end."
            * self.marks_ends
        )
        return (
            f"Put the input in the top left corner of a {self.height}x{self.size} canvas, and read "
            "that row by row. A cell's token is the place of its value in the task's values, "
            f"counted from {self.first_token}. The rest of the canvas is token 0.{end}"
        )

    def express(self, question: np.ndarray, answer: np.ndarray | None = None) -> Any:
        """Text, or nested lists of values. None, or `!` in text, is a cell with no value."""
        shown = np.reshape(question if answer is None else answer, self.shape)
        inside = np.reshape(question, self.shape) >= self.first_token
        if answer is not None and self.marks_ends:
            inside = shown != self.end_token
        height, width = (1 + max(axis, default=0) for axis in np.nonzero(inside))
        rows = [list(map(self._value_of, row)) for row in shown[:height, :width].tolist()]
        if self.between is not None:
            return self.between.join(value or "!" for value in rows[0]) if inside.any() else ""
        return (rows[0][0], rows[0], rows)[self.dimensions[answer is not None]]

    def _value_of(self, token: int) -> Any:
        place = token - self.first_token
        return self.values[place] if 0 <= place < len(self.values) else None

    def to_text(self, tokens: np.ndarray) -> str:
        return json.dumps(self.express(tokens))

    def symbol_of(self, token: int) -> str:
        return "" if (value := self._value_of(token)) is None else str(value)

    def scored(self, questions: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return np.asarray((labels != PADDING) & (labels != self.end_token))

    def lawful(self, question: np.ndarray, answer: np.ndarray) -> np.ndarray:
        return np.ones(self.seq_len, bool)

    def draw(self, question: np.ndarray, answer: np.ndarray | None = None) -> Text:
        from rich.text import Text

        width, text = len(str(self.values[-1])) * (self.between is None), []
        for title, shown in (("input", None), ("output", answer))[: 1 + (answer is not None)]:
            for row in np.atleast_2d(np.array(self.express(question, shown), object)):
                cells = ("?" if value is None else str(value) for value in row)
                text.append(f"{title:<8}" + " ".join(cell.rjust(width) for cell in cells))
                title = ""
        return Text("\n".join(text))


class AnyCanvas(Pairs):
    """A model's values, on a canvas that the data has yet to settle."""

    def around(self, pairs: Iterable[Pair]) -> Pairs:
        """An output that is not given may be as large as those that the model learned from."""
        shapes = [np.atleast_2d(part).shape for pair in pairs for part in pair if part is not None]
        height, width = np.max(shapes + [self.shape] * (self.marks_ends or not shapes), 0).tolist()
        return self.resized(Pairs(width, height))


class LongerCanvas(AnyCanvas):
    """A canvas that grows for longer pairs. It never shrinks, since attention sees the padding."""

    def around(self, pairs: Iterable[Pair]) -> Pairs:
        return self.resized(Pairs(max(self.size, super().around(pairs).size)))
