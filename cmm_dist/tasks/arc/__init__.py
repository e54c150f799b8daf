"""ARC-AGI, in the tokens of HRM and TRM.

A grid lies on a square canvas of padding. Its colours 0 to 9 are the tokens 2 to 11, and token 1
marks the row below it and the column to its right.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from cmm_dist.tasks import Task
from cmm_dist.tasks.arc.options import ScoreOptions, VoteOptions

if TYPE_CHECKING:
    from rich.text import Text

Grids = Sequence[tuple[str, np.ndarray]]  # each with a title
MAX_SIDE = 30
END, BLACK = 1, 2  # tokens
PALETTE = (
    *("#000000", "#1f6fe0", "#e8362d", "#2fb344", "#f7d51d"),
    *("#9aa0a6", "#e040b0", "#ff8a1e", "#86d4f5", "#861b2d"),
)


@dataclass(frozen=True)
class Arc(Task):
    """`size` is the canvas's side."""

    # One for each variant of each task, and 0 for none. The default is for `cmm plan`: about what
    # ARC-AGI-1 and ConceptARC have with 1,000 variants.
    identifiers: int = field(default=875_000, compare=False)

    name = "arc"
    title = "ARC"
    sizes = range(1, MAX_SIDE + 1)
    benchmark_size = MAX_SIDE
    benchmark_puzzles = 3_981
    few_shot = True
    scorer = "cmm_dist.tasks.arc.scorer:Voting"
    scorer_options: ClassVar = {"solve": VoteOptions, "eval": ScoreOptions}
    reader = "cmm_dist.tasks.arc.reader:ArcReader"
    ranked_by = ("pass@2", "exact", "cell")

    @property
    def vocab_size(self) -> int:
        return BLACK + len(PALETTE)

    @property
    def embedding_rows(self) -> int:
        return self.identifiers

    def encode(self, grid: np.ndarray, top: int = 0, left: int = 0) -> np.ndarray:
        """Colours [height, width] to tokens [S]."""
        canvas = np.zeros(self.shape, np.uint8)
        bottom, right = top + grid.shape[0], left + grid.shape[1]
        canvas[top:bottom, left:right] = grid + BLACK
        canvas[bottom : bottom + 1, left:right] = END
        canvas[top:bottom, right : right + 1] = END
        return canvas.ravel()

    def crop(self, tokens: np.ndarray) -> np.ndarray:
        """The largest rectangle of colours in the top left corner; of equals, the lowest in height.

        It is empty if the corner holds no colour.
        """
        canvas = np.reshape(tokens, self.shape)
        widths = np.minimum.accumulate((canvas >= BLACK).cumprod(1).sum(1))
        last = int((widths * np.arange(1, self.size + 1)).argmax())
        return (canvas[: (last + 1) * bool(widths[last]), : widths[last]] - BLACK).astype(np.uint8)

    @property
    def token_rule(self) -> str:
        return (
            f"Put the grid in the top left corner of a {self.size}x{self.size} canvas, and read "
            f"that row by row. Colour c is token c + {BLACK}. The cells just below and just to the "
            f"right of the grid are token {END}, and the rest is token 0."
        )

    def express(self, question: np.ndarray, answer: np.ndarray | None = None) -> Any:
        return self.crop(question if answer is None else answer).tolist()

    def to_text(self, tokens: np.ndarray) -> str:
        return json.dumps(self.express(tokens))


def draw_grids(grids: Grids, columns: int) -> Text:
    """Side by side, in as many rows as `columns` characters need.

    A cell shows its digit too, which is all that is left where there are no colours.
    """
    from rich.text import Text

    lines: list[Text] = []
    first = used = 0
    for title, grid in grids:
        width = max(2 * grid.shape[1], len(title)) + 3
        if used and used + width - 3 > columns:
            first, used = len(lines), 0
        drawn = [Text(title)] + [
            Text.assemble(*((f"{colour} ", f"#606060 on {PALETTE[colour]}") for colour in row))
            for row in grid.tolist()
        ]
        lines += [Text() for _ in range(first + len(drawn) - len(lines))]
        for line, part in zip(lines[first:], drawn, strict=False):
            line.pad_right(used - len(line))
            line.append(part)
        used += width
    return Text("\n").join(lines)
