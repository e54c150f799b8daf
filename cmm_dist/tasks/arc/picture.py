"""ARC's grids as a figure."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from cmm_dist.tasks.arc import PALETTE, Grids


def of_grids(rows: Sequence[Grids], inches: float = 1.8) -> Figure:
    columns, colours = max(map(len, rows)), np.array([to_rgb(colour) for colour in PALETTE])
    figure = Figure(figsize=(inches * columns, inches * len(rows)), layout="constrained")
    for row, grids in enumerate(rows):
        for column, (title, grid) in enumerate(grids):
            axes = figure.add_subplot(len(rows), columns, row * columns + column + 1)
            if grid.size:
                axes.imshow(colours[grid], interpolation="nearest")
            axes.set_title(title if grid.size else f"{title}: no grid", size=9)
            axes.set_axis_off()
    return figure
