"""The plot of accuracy against CPU minutes."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure


def draw(sides: list[dict[str, Any]]) -> Figure:
    """Each point is a run of its own, and its bar is one standard error of the test sample."""
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for side in sides:
        minutes, exact, puzzles = (
            np.array([point[key] for point in side["points"]])
            for key in ("minutes", "exact", "puzzles")
        )
        error = np.sqrt(exact * (1 - exact) / puzzles)
        axes.errorbar(minutes, 100 * exact, 100 * error, fmt="o-", capsize=3, label=side["label"])
    axes.set(xlabel="CPU minutes on one core, with compilation", ylabel="Test puzzles solved, %")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
