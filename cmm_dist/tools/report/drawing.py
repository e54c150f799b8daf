"""Charts and boards, as SVG to put in a page or as PDF for a paper."""

import io
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from cmm_dist.data.puzzles import Puzzles

Scale = Literal["plain", "from_zero", "percent", "log"]
_MAX_POINTS, _MAX_MARKED, _MAX_LABEL = 400, 24, 36
_PALETTE = (
    *("#1f6fd0", "#e8710a", "#1a9e6c", "#d6336c", "#7950f2"),
    *("#9c6b30", "#15aabf", "#c9a800", "#495057", "#f08bc0"),
)
_STYLE = {
    "svg.fonttype": "none",  # text stays text, and the browser has the glyphs of every script
    "svg.hashsalt": "cmm",
    "text.parse_math": False,  # or a name with two dollar signs is a formula
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "axes.edgecolor": "#c5ccd3",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.labelcolor": "#616e7c",
    "xtick.color": "#616e7c",
    "ytick.color": "#616e7c",
    "grid.color": "#eceff2",
    "pdf.fonttype": 42,  # publishers refuse Type 3
}
_IN_PRINT = dict.fromkeys(
    ("axes.edgecolor", "axes.labelcolor", "xtick.color", "ytick.color"), "black"
)
REFERENCE = "#7b8794"


class Curve(NamedTuple):
    colour: str
    runs: list[np.ndarray]  # [points, 2] each: x, y
    name: str = ""
    dashed: bool = False


def colour(index: int, count: int) -> str:
    if count <= len(_PALETTE):
        return _PALETTE[index]
    return matplotlib.colors.to_hex(matplotlib.colormaps["turbo"](index / (count - 1)))


@contextmanager
def style(in_print: bool = False) -> Iterator[None]:
    settings = _STYLE | _IN_PRINT if in_print else _STYLE
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def svg(draw: Callable[..., Figure], *arguments: Any) -> Markup:
    """The figure that `draw` returns, as an element of the page. Matplotlib escapes its text."""
    content = io.StringIO()
    unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with style():
        draw(*arguments).savefig(content, format="svg", metadata=unsigned, transparent=True)
    return Markup("<svg" + content.getvalue().partition("<svg")[2])


def band(runs: Sequence[np.ndarray]) -> np.ndarray:
    """[points, 4]: x, and the mean, least and greatest y of the runs that have come that far.

    A long curve is shortened to the means of stretches of it.
    """
    x = np.unique(np.concatenate([run[:, 0] for run in runs]))
    y = np.stack([np.interp(x, run[:, 0], run[:, 1], np.nan, np.nan) for run in runs])
    points = np.stack([x, np.nanmean(y, 0), np.nanmin(y, 0), np.nanmax(y, 0)], 1)
    return np.stack([part.mean(0) for part in np.array_split(points, min(len(x), _MAX_POINTS))])


def _short(value: float, _: object = None) -> str:
    for size, unit in zip((1e18, 1e15, 1e12, 1e9, 1e6, 1e3), "EPTGMk", strict=True):
        if max(size, 1e4) <= abs(value) < 1e21:
            return f"{value / size:.4g}{unit}"
    return f"{value:.4g}"


def _set_scale(axes: Axes, scale: Scale, values: np.ndarray) -> None:
    positive = values[values > 0]
    if scale == "log" and len(positive) and positive.max() > 30 * positive.min():
        if len(positive) == len(values):
            axes.set_yscale("log")
        else:  # a hinge is often exactly 0
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
            axes.set_ylim(bottom=0)
        axes.yaxis.set_minor_locator(ticker.NullLocator())
    else:
        axes.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    if scale in ("from_zero", "percent"):
        top = values.max() or 1
        axes.set_ylim(-0.03 * top, 1.05 * top)
    percent = scale == "percent"
    axes.yaxis.set_major_formatter((lambda v, _: f"{100 * v:.3g}%") if percent else _short)


def _label(name: str) -> str:
    return " ".join((name if len(name) <= _MAX_LABEL else f"{name[:12]}…{name[-23:]}").split())


def _small_figure() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(3.6, 2.4))
    axes = figure.add_axes((0.17, 0.19, 0.78, 0.77))
    axes.grid(True)
    return figure, axes


def _set_x_axis(axes: Axes, name: str, end: float) -> None:
    axes.set(xlabel=name, xlim=(0, 1.03 * end or 1))
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(_short)


def line_figure(
    curves: Sequence[Curve], x_name: str, scale: Scale, title: str, alone: bool
) -> Figure:
    """A figure that stands `alone` gets the title and the legend that the page otherwise gives."""
    figure, axes = _small_figure()
    bands = [band(curve.runs) for curve in curves]
    for curve, (x, mean, low, high) in zip(curves, map(np.transpose, bands), strict=True):
        look = "--" if curve.dashed else "o-" if len(x) <= _MAX_MARKED else "-"
        axes.plot(x, mean, look if len(x) > 1 else "o", color=curve.colour, lw=1.4, ms=2.8)
        if len(curve.runs) > 1:
            axes.fill_between(x, low, high, color=curve.colour, alpha=0.14, linewidth=0)
    _set_scale(axes, scale, np.concatenate(bands)[:, 1:].ravel())
    _set_x_axis(axes, x_name, max(points[-1, 0] for points in bands))
    axes.set_ylabel(textwrap.fill(title, 30) if alone else "")
    if alone and len(curves) > 1:
        names = [_label(curve.name) for curve in curves]
        axes.legend(axes.lines, names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def dot_figure(rows: Sequence[tuple[str, str, list[float]]], x_name: str, alone: bool) -> Figure:
    """Each row is a name, a colour and fractions. It shows them, their mean and its spread."""
    figure = Figure(figsize=(6.2, 0.6 + 0.2 * alone + 0.3 * len(rows)), layout="constrained")
    axes = figure.add_subplot()
    for place, (_, shade, values) in enumerate(rows):
        if values:
            spread = np.std(values, ddof=1) if len(values) > 1 else 0
            axes.errorbar(np.mean(values), place, xerr=spread, color=shade, marker="|", ms=13)
            axes.plot(values, [place] * len(values), "o", color=shade, alpha=0.5, markersize=5)
    axes.set_yticks(range(len(rows)), [_label(name) for name, _, _ in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    least, greatest = axes.get_xlim()
    axes.set_xlim(max(least, -0.02 * greatest), min(greatest, 1.005))
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.4g}%")
    axes.set_xlabel(x_name if alone else "")
    axes.grid(True, axis="x")
    return figure


def residual_figure(
    residuals: np.ndarray, right: np.ndarray, resting: float, title: str, alone: bool
) -> Figure:
    """A line for each row of `residuals`, [puzzles, segments], and a dotted one at `resting`."""
    figure, axes = _small_figure()
    segments = np.arange(1, residuals.shape[1] + 1)
    look = "o" if len(segments) == 1 else "-"
    for name, rows, shade in (("right", right, _PALETTE[0]), ("wrong", ~right, _PALETTE[1])):
        if rows.any():
            layer = 3 - rows.mean()  # the smaller group lies on top
            axes.plot(segments, residuals[rows].T, look, c=shade, lw=0.9, alpha=0.6, zorder=layer)
        axes.plot([], color=shade, label=f"{name} ({rows.sum()})")
    axes.axhline(resting, color="#1f2933", lw=0.8, ls=":")
    _set_scale(axes, "log", np.append(residuals[np.isfinite(residuals)], resting))
    _set_x_axis(axes, "segment", len(segments))
    axes.set_ylabel(textwrap.fill(title, 30) if alone else "")
    axes.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.96))
    axes.set_position((0.17, 0.19, 0.78, 0.7))
    return figure


def board_figure(puzzle: Puzzles, answer: np.ndarray, wrong: np.ndarray) -> Figure:
    """One puzzle with an answer, and a frame around each cell that `wrong` marks."""
    from cmm_dist.evaluation.picture import draw_board

    task = puzzle.task
    # Where an answer keeps no clues, the question stands beside it.
    boards = [answer] if task.has_clues else [puzzle.inputs[0], answer]
    figure = Figure(figsize=(2.2 * len(boards), 2.2))
    for place, shown in enumerate(boards):
        margin = 0.01 if task.has_clues else 0.02
        axes = figure.add_axes((place / 2 + margin, 0.01, 1 / len(boards) - 2 * margin, 0.98))
        draw_board(axes, task, puzzle.inputs[0], shown, None)
        axes.spines[:].set(visible=True, color="#1f2933")
    places, width = task.board(puzzle.inputs[0]), min(1, 9 / task.size)
    for row, column in np.argwhere(wrong.ravel()[places] & (places >= 0)):
        corner = (column - 0.42, row - 0.42)
        axes.add_patch(Rectangle(corner, 0.84, 0.84, fill=False, color="#d92d20", lw=width))
    return figure
