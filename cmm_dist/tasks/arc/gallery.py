"""A run's attempts at a few held-out tasks, for `cmm report`."""

from collections.abc import Sequence
from typing import Any

from markupsafe import Markup

from cmm_dist.evaluation.options import Options
from cmm_dist.evaluation.protocol import Protocol
from cmm_dist.evaluation.runtime import prepare
from cmm_dist.storage.model_folder import load_with_embeddings
from cmm_dist.tasks.arc import Grids
from cmm_dist.tasks.arc.picture import of_grids
from cmm_dist.tasks.arc.scorer import Voting
from cmm_dist.tasks.arc.solve import Attempts
from cmm_dist.tasks.arc.sources import open_tasks
from cmm_dist.tools.report import drawing
from cmm_dist.tools.report.probe import held_out, passes
from cmm_dist.tools.report.subjects import LoggedRun

_MOST_TASKS, _DEMONSTRATIONS = 6, 2


def grids(rows: Sequence[Grids]) -> Markup:
    return drawing.picture(lambda: of_grids(rows, inches=1.2))


def probe_arc(run: LoggedRun, count: int | None) -> tuple[str, int, list[Attempts]]:
    """The split, the model's step, and its attempts at `count` tasks."""
    shards, split = held_out(run)

    network, card, table = load_with_embeddings(run.folder.model)
    assert table, "a model of ARC has one"
    recursion, settings = prepare(network, "cpu"), run.config.eval
    runs = passes(recursion) // settings.segments
    tasks = count or min(_MOST_TASKS, max(1, runs))
    variants = settings.variants if count else max(1, runs // tasks)
    problems = open_tasks(shards).to_answer(split)[:tasks]
    scorer = Voting(network, Protocol(settings.segments), Options(variants=variants, compile=False))
    found = list(scorer.answer(recursion, problems, table))
    return split, card.notes.get("step", run.facts["step"]), found


def gallery(run: LoggedRun, count: int | None) -> dict[str, Any]:
    split, step, found = probe_arc(run, count)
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
        boards.append({"picture": grids(rows), "solved": solved, "caption": caption})
    text = (
        f"step {step:,}: {sum(board['solved'] for board in boards)} of {len(boards)} test inputs "
        f"of {split} tasks solved, by the vote of up to {max(each.runs for each in found)} variants"
    )
    return {"text": text, "boards": boards, "wide": True}
