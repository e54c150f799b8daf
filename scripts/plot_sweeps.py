"""Draw each seed's accuracy, a panel a sweep: plot_sweeps.py OUT.png SWEEP_FOLDER..."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from cmm_dist.tools.sweep.plan import read_plan
from cmm_dist.tools.sweep.results import summarize


def draw(folders: list[Path]) -> Figure:
    figure = Figure(figsize=(3 + 3 * len(folders), 2.8), layout="constrained")
    panels = figure.subplots(1, len(folders), sharey=True, squeeze=False)[0]
    for panel, folder in zip(panels, folders, strict=True):
        plan = read_plan(folder)
        if not plan.score:
            sys.exit(f"{folder} has no scores; add `score:` to its sweep file")
        for variant in summarize(folder, plan):
            shares = [100 * run["figures"][f"{plan.score.split}/exact"] for run in variant["runs"]]
            panel.scatter(shares, [variant["variant"]] * len(shares), alpha=0.6)
        solved = f"{plan.score.split.capitalize()} puzzles solved, %"
        panel.set(title=f"{folder.name}.yaml", xlabel=solved, xlim=(-2, 102))
        panel.grid(alpha=0.3)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].invert_yaxis()
    return figure


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    draw([Path(folder) for folder in sys.argv[2:]]).savefig(sys.argv[1], dpi=110)
