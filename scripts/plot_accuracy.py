"""Draw accuracy against segments and restarts: cmm eval ... --json | plot_accuracy.py OUT.svg"""

import json
import sys
from typing import Any

from matplotlib.figure import Figure


def draw(score: dict[str, Any]) -> Figure:
    within = score["accepted_within"]
    labels = {
        "segments": "Segments of one run",
        "restarts": f"Runs of {list(within['segments'])[-1]} segments",
    }
    figure = Figure(figsize=(8, 3), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, (key, label) in zip(panels, labels.items(), strict=True):
        shares = [100 * share for share in within[key].values()]
        panel.plot(list(within[key]), shares, marker="o")
        for place, share in enumerate(shares):
            panel.text(place, share + 4, f"{share:.1f}", ha="center", fontsize=9)
        panel.set(xlabel=label, ylim=(0, 100), xmargin=0.08)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel(f"Solved, % of {score['puzzles']:,} puzzles")
    return figure


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    draw(json.load(sys.stdin)).savefig(sys.argv[1], dpi=110)
