"""A picture of an answer forming, one board a segment."""

import io
import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from cmm_dist.errors import UserError
from cmm_dist.files import write_atomically
from cmm_dist.inference.solve import Solution
from cmm_dist.tasks import Task

FORMATS = (".png", ".svg", ".pdf")
_MAX_BOARDS, _COLUMNS = 14, 5
_INK, _ANSWER, _CLUE, _CHANGED, _WRONG = "#1f2933", "#1565c0", "#e4e7eb", "#ffe49c", "#f4a6a0"
_MAZE = {"#": _INK, " ": "white", "S": "#2e9e5b", "G": "#b0399d", "o": "#5b9be6"}
_KEY = "grey: clue    yellow: changed    red: overwritten clue"
_MAZE_KEY = "green: start    purple: goal    blue: path    red: altered maze"


def require_writable(path: Path) -> None:
    """Before the work is done, not after."""
    if path.suffix.lower() not in FORMATS:
        raise UserError(f"{path}: a picture's name must end in {', '.join(FORMATS)}")
    if not path.parent.is_dir():
        raise UserError(f"cannot write {path}: there is no folder {path.parent}")


def draw_board(axes: Axes, task: Task, question: str, board: str, before: str | None) -> None:
    side = task.size
    blanks = task.blanks(task.from_text([question]))[0]
    colours = []
    for cell, (given, symbol) in enumerate(zip(question, board, strict=True)):
        changed = before is not None and symbol != before[cell]
        if symbol == "!" or (symbol != given and not blanks[cell]):
            colours.append(_WRONG)
        elif task.name == "maze":
            lawful = symbol in (given, "o")
            colours.append(_WRONG if not lawful else _MAZE[symbol])
        else:
            colours.append(_CLUE if not blanks[cell] else _CHANGED if changed else "white")
        if symbol != "." and (task.name != "maze" or (symbol in "SG" and side <= 16)):
            axes.text(
                cell % side,
                cell // side,
                symbol,
                ha="center",
                va="center_baseline",
                size=100 / side,
                color=_ANSWER if blanks[cell] else _INK,
                weight="normal" if blanks[cell] else "bold",
            )
    pixels = np.array([to_rgb(colour) for colour in colours]).reshape(side, side, 3)
    axes.imshow(pixels, interpolation="nearest")
    if task.name != "maze":
        for line in range(1, side):
            for rule, period in ((axes.axhline, task.band), (axes.axvline, side // task.band)):
                rule(line - 0.5, color=_INK, linewidth=0.2 if line % period else 1.0)
    axes.set(xticks=[], yticks=[])


def save_picture(solution: Solution, path: Path) -> None:
    """`solution` carries its history. A long run is shown at evenly spaced segments."""
    require_writable(path)
    history, task = solution.history, solution.task
    shown = np.unique(np.linspace(1, len(history), _MAX_BOARDS).round().astype(int)).tolist()
    boards = [("puzzle", solution.question)] + [(f"segment {n}", history[n - 1]) for n in shown]
    columns, rows = min(len(boards), _COLUMNS), math.ceil(len(boards) / _COLUMNS)
    figure = Figure(
        figsize=(2.4 * columns, 2.6 * rows + 0.7), layout=ConstrainedLayoutEngine(w_pad=0.1)
    )
    for index, (title, board) in enumerate(boards):
        axes = figure.add_subplot(rows, columns, index + 1)
        draw_board(
            axes, task, solution.question, board, boards[index - 1][1] if index > 1 else None
        )
        axes.set_title(title, size=10)
    restart = f" in run {solution.runs}" if solution.solved and solution.runs > 1 else ""
    figure.suptitle(f"{task}: {solution.status}{restart}", weight="bold")
    figure.supxlabel(_MAZE_KEY if task.name == "maze" else _KEY, size=9)
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=130)
    try:
        write_atomically(path, content.getvalue())
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from None
