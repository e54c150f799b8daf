"""A picture of an answer forming, with one board for each segment."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from cmm_dist.tasks import Task
from cmm_dist.utils.outputs import OutputFigure

PICTURE = OutputFigure("cmm solve --picture")
_MAX_BOARDS, _COLUMNS, _MAX_WRITTEN = 14, 5, 16
Board = np.ndarray | str  # tokens, or their text
_INK, _ANSWER, _CLUE, _CHANGED, _WRONG = "#1f2933", "#1565c0", "#e4e7eb", "#ffe49c", "#f4a6a0"
_PALETTE = colormaps["Set3"]


def draw_board(axes: Axes, task: Task, question: Board, board: Board, before: Board | None) -> None:
    """One board. Cells that differ from `before` are marked as changed."""
    given, shown, earlier = (
        task.from_text([each])[0] if isinstance(each, str) else each
        for each in (question, board, board if before is None else before)
    )
    shown = np.where(shown < task.vocab_size, shown, 0)
    places, lawful, blanks = (
        task.board(given),
        task.lawful(given, shown),
        task.blanks(given[None])[0],
    )
    height, width = places.shape
    colours: list[Any] = []
    written = False
    for (row, column), cell in np.ndenumerate(places):
        symbol = task.symbol_of(int(shown[cell])) if cell >= 0 else ""
        if cell < 0:
            colours.append("white")
        elif not lawful[cell]:
            colours.append(_WRONG)
        elif symbol in task.colours:
            colours.append(task.colours[symbol])
        elif not task.symbols:
            colours.append(_PALETTE(int(shown[cell]) % _PALETTE.N) if symbol else "white")
        else:
            changed = shown[cell] != earlier[cell]
            colours.append(_CLUE if not blanks[cell] else _CHANGED if changed else "white")
        wordy = not task.colours or symbol in task.landmarks
        if wordy and symbol != task.blank and max(height, width) <= _MAX_WRITTEN:
            written = not task.colours
            axes.text(
                column,
                row,
                symbol,
                ha="center",
                va="center_baseline",
                size=100 / max(height, width) / max(1, len(symbol) / 1.6),
                color=_ANSWER if blanks[cell] else _INK,
                weight="normal" if blanks[cell] else "bold",
            )
    pixels = np.array([to_rgb(colour) for colour in colours]).reshape(height, width, 3)
    axes.imshow(pixels, interpolation="nearest")
    boxes = (task.band, width // task.band) if task.band < width else (height, width)
    for rule, lines, period in zip((axes.axhline, axes.axvline), places.shape, boxes, strict=True):
        for line in range(1, lines * written):
            rule(line - 0.5, color=_INK, linewidth=0.2 if line % period else 1.0)
    axes.set(xticks=[], yticks=[])


def save_picture(solution: Any, path: Path) -> None:
    """Draw a `Solution`. A long history is shown at evenly spaced segments."""
    task, (question, answer, *history) = solution.task, solution.tokens
    shown = np.unique(np.linspace(1, len(history), _MAX_BOARDS).round().astype(int)).tolist()
    later = [(f"segment {n}", history[n - 1]) for n in shown] if history else [("answer", answer)]
    boards = [("puzzle", question), *later]
    columns, rows = min(len(boards), _COLUMNS), math.ceil(len(boards) / _COLUMNS)
    figure = Figure(
        figsize=(2.4 * columns, 2.6 * rows + 0.7), layout=ConstrainedLayoutEngine(w_pad=0.1)
    )
    for index, (title, board) in enumerate(boards):
        axes = figure.add_subplot(rows, columns, index + 1)
        draw_board(axes, task, question, board, boards[index - 1][1] if index > 1 else None)
        axes.set_title(title, size=10)
    restart = f" in restart {solution.runs}" if solution.solved and solution.runs > 1 else ""
    figure.suptitle(f"{task}: {solution.status}{restart}", weight="bold")
    figure.supxlabel(task.picture_key, size=9)
    save(figure, path)


def save(figure: Figure, path: Path) -> None:
    PICTURE.save(path, figure, dpi=130)
