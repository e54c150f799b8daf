"""Pictures of a model's attempts at a few tasks, for `cmm report`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from cmm_dist.tasks.arc.picture import of_grids
from cmm_dist.tasks.arc.solve import Attempts

_DEMONSTRATIONS = 2


def gallery(found: Sequence[Attempts], split: str) -> dict[str, Any]:
    """A `text` that sums them up, and `boards`, each with a function that draws its figure."""
    boards: list[dict[str, Any]] = []
    for each in found:
        *shown, asked = each.grids()
        answer = each.problem.answers[each.index : each.index + 1]
        solved = any(grid.tolist() in each.attempts for grid in answer)
        verdict = "solved" if solved else "failed" if answer else "no solution is known"
        rows = [
            [grid for pair in shown[:_DEMONSTRATIONS] for grid in pair],
            [*asked, *(("solution", grid) for grid in answer)],
        ]
        caption = f"{each.problem.name}: {verdict}"
        boards.append({"draw": partial(of_grids, rows, 1.2), "solved": solved, "caption": caption})
    text = (
        f"{sum(board['solved'] for board in boards)} of {len(boards)} test inputs of {split} "
        f"tasks solved, by the vote of up to {max(each.runs for each in found)} variants"
    )
    return {"text": text, "boards": boards}
