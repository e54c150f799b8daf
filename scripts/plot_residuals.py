"""Draw how right and wrong states settle: plot_residuals.py MODEL PUZZLES OUT.png

It also prints, as JSON, how well the residual tells them apart and how stable the right ones are.
"""

import json
import sys

import numpy as np
from matplotlib.figure import Figure

import cmm_dist
from cmm_dist.evaluation.dynamics import RESTING, separation
from cmm_dist.evaluation.evaluate import evaluate
from cmm_dist.evaluation.options import EvalOptions

PUZZLES, DRAWN = 256, 96


def draw(residuals: np.ndarray, right: np.ndarray) -> Figure:
    """A line for each row of `residuals`, [puzzles, segments]."""
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axes, segments = figure.subplots(), 1 + np.arange(residuals.shape[1])
    for name, rows, colour in (("wrong", ~right, "tab:orange"), ("right", right, "tab:blue")):
        axes.semilogy(segments, residuals[rows].T, color=colour, lw=0.8, alpha=0.5)
        axes.plot([], color=colour, label=f"The last answer is {name} ({rows.sum()} puzzles)")
    axes.set(xlabel="Segment", ylabel="Residual: how far one cycle\nmoves the state")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    # With `rows`, which only a command would write, the spectral radii are measured too.
    options = EvalOptions(limit=PUZZLES, dynamics=True, singular_values=0, rows="unused.csv")
    rows = evaluate(cmm_dist.load(sys.argv[1]), sys.argv[2], options).dynamics
    residuals, right = rows["residual"], rows["right"][:, -1]
    draw(residuals[:DRAWN], right[:DRAWN]).savefig(sys.argv[3], dpi=110)
    radii = rows["spectral_radius"][right]
    figures = {
        "puzzles": len(right),
        "right": int(right.sum()),
        "separation": separation(residuals[:, -1], right),
        "wrong_resting": int((residuals[~right, -1] < RESTING).sum()),
        "radius": float(np.median(radii)),
        "stable": float((radii < 1).mean()),
    }
    print(json.dumps(figures))
