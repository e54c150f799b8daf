"""Accuracy against test-time FLOPs, over a grid of segments, restarts, noise and cycles.

Each row equals what `cmm eval` reports with the same flags, up to rounding. A short restart is the
beginning of a longer one, and a setting with few restarts shares them with one that has more. Each
restart is therefore computed once for the whole grid, and only as far as some setting needs it.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.errors import UserError, explained
from cmm_dist.evaluation import runtime
from cmm_dist.evaluation.options import EvalOptions, RunOptions, ScalingOptions
from cmm_dist.evaluation.predictor import Predictor
from cmm_dist.evaluation.protocol import Protocol
from cmm_dist.evaluation.scorer import Data, Part, Scorer, scorer_for
from cmm_dist.evaluation.scores import Figures, Rows, join_rows, score_answers, summarise_scores
from cmm_dist.evaluation.search import Goal, made
from cmm_dist.evaluation.tables import describe_data
from cmm_dist.model.meter import Meter
from cmm_dist.model.recursion import Recursion
from cmm_dist.utils.outputs import OutputFigure, OutputFile
from cmm_dist.utils.tabular import csv_text

TABLE = OutputFile("cmm scaling", rb"answer,cycles,segments,restarts,noise,")
FIGURE = OutputFigure("cmm scaling")
Attempts = dict[int, np.ndarray]  # by the most segments that a run may take


def measure_scaling(
    model: Predictor,
    data: Data,
    options: ScalingOptions,
    on_progress: Callable[[int, int | None], None] = lambda done, total: None,
) -> tuple[list[dict[str, Any]], str]:
    """A row for each setting and each way to choose the answer, and a description of the data."""
    if model.task.few_shot:
        raise UserError(
            f"a model of {model.task.title} answers by a vote of variants and has no restarts to "
            "measure; use `cmm eval`"
        )
    shared = options.model_dump(include={*RunOptions.model_fields, "split", "limit"})
    # Its protocol is the grid's largest, with the noise that `cmm eval` would give to restarts.
    largest = EvalOptions(**shared, segments=max(options.segments), restarts=max(options.restarts))
    scorer = scorer_for(model, largest.model_copy(update={"early_stop": True}))
    scorer.open(data)
    recursion = model.recursion(scorer.task)
    slots = options.batch_size or runtime.default_slots(recursion)
    recursion, parts = scorer.prepare(recursion, scorer.parts(slots), slots)
    cycles = sorted(set(options.cycles or [recursion.config.h_cycles]))
    recursions = {count: _with_cycles(recursion, count) for count in cycles}
    scored: dict[tuple[str, int, Protocol], list[Rows]] = defaultdict(list)
    done = 0
    for part in parts:
        for count, each in recursions.items():
            for answer, protocol, rows in _score_grid(scorer, each, part, options, slots):
                scored[answer, count, protocol].append(rows)
        on_progress(done := done + len(part), options.limit)
    flops = {count: segment_flops(each, part.questions[:1]) for count, each in recursions.items()}
    table, origin = [], scorer.origin()
    for (answer, count, protocol), pieces in scored.items():
        rows = join_rows(pieces)
        scores, segments = summarise_scores(rows, scorer.task), float(rows["segments"].mean())
        low, high = scores.pop("intervals")["exact"]
        table.append(
            {"answer": answer, "cycles": count, "segments": protocol.segments}
            | {"restarts": protocol.restarts, "noise": protocol.noise, "mean_segments": segments}
            | {"flops": segments * flops[count], **scores, "exact_low": low, "exact_high": high}
            | {"overlap": origin["overlap"]}
        )
    table.sort(key=lambda row: (*curve_of(row), row["segments"]))
    return table, "\n".join(describe_data(origin | {"puzzles": done}))


def curve_of(row: dict[str, Any]) -> tuple[Any, ...]:
    """The rows of one curve differ only in their segments."""
    return row["answer"], row["cycles"], row["restarts"], row["noise"]


def _with_cycles(recursion: Recursion, cycles: int) -> Recursion:
    network = copy.copy(recursion.network)
    network.config = network.config.model_copy(update={"h_cycles": cycles})
    return Recursion(network, recursion.execution, recursion.parameters)


def segment_flops(recursion: Recursion, question: np.ndarray) -> float:
    """The FLOPs of the matrix products and attention in one segment of one puzzle, [1, cells]."""
    recursion = runtime.variant(recursion, compile=False)
    segments = runtime.unroll(recursion, runtime.cells_for(recursion, question))
    next(segments)  # the first one also embeds the puzzle
    with Meter() as meter:
        next(segments)
    return meter.work.flops


def _score_grid(
    scorer: Scorer, recursion: Recursion, part: Part, options: ScalingOptions, slots: int
) -> Iterator[tuple[str, Protocol, Rows]]:
    """Score the fixed answer and the picked one under each protocol of the grid."""
    task, budgets, largest = scorer.task, sorted(set(options.segments)), scorer.protocol
    picker = "checker" if task.has("check") else "halting"
    puzzles, (boards, counts) = Puzzles(task, part.questions, *part.about), scorer.boards(part)
    runs = _Runs(scorer, recursion, boards, budgets, slots)

    def score(protocol: Protocol, by_budget: Attempts) -> Iterator[tuple[str, Protocol, Rows]]:
        for budget, attempts in by_budget.items():
            own, voted = (
                replace(protocol, segments=budget),
                scorer.vote(puzzles.inputs, attempts, counts),
            )
            yield picker, own, Figures(task, own, early_stop=True).score(picker, puzzles, voted)
            if own.restarts == 1:
                fixed = voted["fixed"][:, budgets.index(budget)]
                yield (
                    "fixed",
                    own,
                    score_answers(puzzles, fixed["answer"]) | {"segments": fixed["segments"]},
                )

    single = replace(largest, restarts=1, noise=0.0)
    plain = runs.first(single)
    yield from score(single, plain)
    for noise in sorted(set(options.noise or [largest.noise]) - {0}):
        if options.noise and 1 in options.restarts:
            noisy = replace(single, noise=noise)
            yield from score(noisy, runs.first(noisy))
        so_far = plain
        for restarts in range(2, largest.restarts + 1):
            protocol = replace(largest, restarts=restarts, noise=noise)
            so_far = runs.one_more(protocol, so_far)
            if restarts in options.restarts:
                yield from score(protocol, so_far)


class _Runs:
    """Computes one run at a time, and keeps what a search with each budget would have found."""

    def __init__(
        self, scorer: Scorer, recursion: Recursion, boards: Part, budgets: list[int], slots: int
    ) -> None:
        self.scorer, self.recursion, self.boards = scorer, recursion, boards
        self.budgets, self.slots = budgets, slots
        self.pick = "accepted" if scorer.task.has("check") else "halted"
        self.goal = Goal(halting_pick=self.pick == "halted", fixed=tuple(budgets))

    def _search(self, rows: Any, protocol: Protocol, **goal: int) -> np.ndarray:
        how = protocol, replace(self.goal, **goal), self.slots  # type: ignore[arg-type]
        return np.concatenate([*self.scorer.search(self.recursion, self.boards[rows], *how)])

    def _cut_at(self, budget: int, attempts: np.ndarray) -> np.ndarray:
        """What one run would have found, had it ended after `budget` segments."""
        attempts = attempts.copy()
        for name in ("accepted", "halted"):
            attempts[name]["segments"] *= attempts[name]["segments"] <= budget
        attempts["surest"] = attempts["fixed"][:, self.budgets.index(budget)]
        return attempts

    def first(self, protocol: Protocol) -> Attempts:
        attempts = self._search(slice(None), protocol, min_segments=protocol.segments)
        return {budget: self._cut_at(budget, attempts) for budget in self.budgets}

    def one_more(self, protocol: Protocol, so_far: Attempts) -> Attempts:
        """Add the last run of `protocol`, for the puzzles that have no pick in some budget."""
        unpicked = {budget: ~made(attempts[self.pick]) for budget, attempts in so_far.items()}
        needed = np.max([budget * rows for budget, rows in unpicked.items()], 0)
        run = np.zeros_like(so_far[self.budgets[0]])
        for budget in np.unique(needed[needed > 0]).tolist():
            rows, shorter = needed == budget, replace(protocol, segments=budget)
            run[rows] = self._search(rows, shorter, first_run=protocol.restarts - 1)
        merged = {}
        for budget, rows in unpicked.items():
            merged[budget], new = so_far[budget].copy(), self._cut_at(budget, run)
            old = merged[budget]
            surer = made(new["surest"]) & (new["surest"]["halting"] > old["surest"]["halting"])
            old["surest"][rows & surer] = new["surest"][rows & surer]
            old[self.pick][rows] = new[self.pick][rows]
        return merged


def check_outputs(folder: Path, inputs: Sequence[object]) -> tuple[Path, Path]:
    """Make the folder, and return the paths of the table and the figure if they may be written."""
    with explained(f"cannot write to {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
    return TABLE.check(folder / "scaling.csv", inputs), FIGURE.check(folder / "scaling.pdf", inputs)


def write_table(path: Path, table: Sequence[dict[str, Any]]) -> None:
    TABLE.write(path, csv_text([table[0], *(row.values() for row in table)]))


def draw_figure(path: Path, table: Sequence[dict[str, Any]], title: str) -> None:
    """Draw a curve over the segments for each other setting, with its 95% interval."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.add_subplot(
        xscale="log", xlabel="mean FLOPs per puzzle", ylabel="exact accuracy (%)"
    )
    colors: dict[tuple[Any, ...], Any] = {}
    for (answer, cycles, restarts, noise), group in groupby(table, curve_of):
        rows = list(group)
        flops = [row["flops"] for row in rows]
        exact, low, high = (
            [100 * row[key] for row in rows] for key in ("exact", "exact_low", "exact_high")
        )
        color = colors.setdefault((cycles, restarts, noise), colormaps["tab10"](len(colors) % 10))
        runs = "one try" if restarts == 1 else f"up to {restarts} restarts"
        label = f"{answer}: {runs}, noise {noise:g}, {cycles} cycles"
        axes.plot(
            flops, exact, "o--" if answer == "fixed" else "o-", color=color, ms=3, label=label
        )
        axes.fill_between(flops, low, high, color=color, alpha=0.08, linewidth=0)
    axes.grid(alpha=0.3)
    axes.set_title(title, size=10, parse_math=False)
    figure.legend(loc="outside right upper", fontsize=7, frameon=False)
    FIGURE.save(path, figure)
