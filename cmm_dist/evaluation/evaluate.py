"""Evaluation: one function from a model and labelled puzzles to a row for each puzzle.

Training, `cmm eval`, sweeps and reports all call it. Rank 0 alone reads the puzzles. It deals out
parts whose size does not depend on the number of ranks, and joins their rows in order. A puzzle
thus shares its batch with the same others, and meets the same rounding, on any number of ranks and
when an evaluation is resumed.
"""

import copy
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from cmm_dist import __version__
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.evaluation import dynamics, runtime
from cmm_dist.evaluation.journal import Journal, key_of
from cmm_dist.evaluation.memory import require_memory
from cmm_dist.evaluation.options import EvalOptions
from cmm_dist.evaluation.predictor import Predictor
from cmm_dist.evaluation.scorer import Data, Part, Scorer, scorer_for
from cmm_dist.evaluation.scores import Rows, join_rows, under_prefix, with_prefix
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.tasks import Task

T = TypeVar("T")
_FOLLOWED = 128  # puzzles whose dynamics are measured by default, if no rows are written


class Ranks(typing.Protocol):
    """What evaluation needs of `distributed.world.World`."""

    @property
    def rank(self) -> int: ...
    @property
    def size(self) -> int: ...
    def on_main(self, action: Callable[[], T]) -> T: ...
    def collect(self, own: T) -> list[T]: ...


class Alone:
    """The ranks of a single process."""

    rank, size = 0, 1

    def on_main(self, action: Callable[[], T]) -> T:
        return action()

    def collect(self, own: T) -> list[T]:
        return [own]


@dataclass
class Evaluation:
    """What `evaluate` found. On every rank but the first, the rows are empty."""

    rows: Rows
    """A row for each puzzle. Columns under `sample/` and `dynamics/` cover only the first ones."""
    scorer: Scorer
    recursion: Recursion
    journal: Journal | None

    def metrics(self) -> dict[str, float]:
        return self.scorer.metrics(self.rows)

    def sample(self) -> tuple[Puzzles, np.ndarray]:
        """The first `keep` puzzles, and the answers that were scored."""
        task = self.scorer.task
        none, kept = np.zeros((0, task.seq_len)), under_prefix("sample", self.rows)
        names = ("question", "label", "answer")
        questions, labels, answers = (kept.get(n, none).astype(task.token_type) for n in names)
        return Puzzles(task, questions, labels), answers

    @property
    def dynamics(self) -> Rows:
        """The columns of `dynamics.follow`, if the options asked for them."""
        return under_prefix("dynamics", self.rows)

    def report(self) -> dict[str, Any]:
        """How the puzzles were run, their scores, and the summary of their dynamics."""
        report = runtime.describe_execution(self.recursion) | self.scorer.report(self.rows)
        if followed := self.dynamics:
            report["dynamics"] = dynamics.means_by_segment(followed, self.scorer.task)
            report["outcomes"] = dynamics.count_outcomes(followed)
        return report

    def columns(self) -> Rows:
        """What `--rows` writes. The dynamics are None for the puzzles that were not followed."""
        columns = dict(self.scorer.rows(self.rows))
        for name, values in (dynamics.at_the_end(self.dynamics) if self.dynamics else {}).items():
            columns[name] = np.full(len(columns["key"]), None)
            columns[name][: len(values)] = values
        return columns


def evaluate(
    model: Predictor,
    data: Data,
    options: EvalOptions | None = None,
    ranks: Ranks | None = None,
    *,
    keep: int = 0,
    execution: Execution | None = None,
    quiet: bool = True,
    fingerprint: Mapping[str, Any] | None = None,
    on_segment: Callable[[], None] = lambda: None,
    on_progress: Callable[[int, int | None], None] = lambda done, total: None,
) -> Evaluation:
    """Score `model` on `data`: a path, a URL or blocks of puzzles. Every rank must call this.

    The first `keep` puzzles and their answers are kept as a sample. A trainer passes the
    `execution` that it knows to work. With a `fingerprint` of the model's weights and code,
    progress is kept in a journal, from which the same evaluation resumes after a kill.
    """
    options, ranks = options or EvalOptions(), ranks or Alone()
    if options.dynamics:
        # The dynamics run each batch again, and must meet the same rounding as its scores did.
        options, model = options.model_copy(update={"compile": False}), copy.copy(model)
        model.precision = "fp32" if model.precision == "auto" else model.precision
    scorer = scorer_for(model, options)
    parts: Iterable[Part] = ()

    def plan() -> tuple[Task, Execution, int]:
        nonlocal parts
        scorer.open(data, quiet)
        recursion = model.recursion(scorer.task, execution)
        slots = options.batch_size or runtime.default_slots(recursion)
        parts = scorer.parts(slots)
        if not execution:
            recursion, parts = scorer.prepare(recursion, parts, slots)
        if options.dynamics:
            require_memory(recursion, dynamics.jacobian_batch_size(recursion), gradient=True)
        return scorer.task, recursion.execution, slots

    task, chosen, slots = ranks.on_main(plan)
    if ranks.rank:
        scorer.use(task)
    recursion, journal = model.recursion(task, chosen), None
    if fingerprint and not ranks.rank:
        journal = Journal(
            {"version": __version__, "data": str(data), "slots": slots, "keep": keep, **fingerprint}
            | {"model": recursion.config.model_dump(), "act": recursion.network.act.model_dump()}
            | {**vars(scorer.protocol), **runtime.describe_execution(recursion)}
            | options.model_dump(
                include={"split", "limit", "early_stop", "dynamics", "singular_values"}
            )
            | {"followed": _followed(options), "rows": bool(options.rows)}
        )

    def judge(first: int, part: Part) -> Rows:
        finished = []
        for attempts in scorer.attempts(recursion, part, slots, on_segment):
            finished.append(attempts)
            on_progress(first + sum(map(len, finished)), scorer.total or options.limit)
        attempts = np.concatenate(finished)
        rows = scorer.judge(part, attempts)
        if first < keep and not task.few_shot:
            rows |= with_prefix("sample", _sample(scorer, part, attempts, keep - first))
        if options.dynamics and first < _followed(options):
            rows |= with_prefix("dynamics", _follow(scorer, recursion, part, first, slots))
        return rows

    rows = scorer.gather(_on_ranks(judge, parts, ranks, journal))
    return Evaluation(rows, scorer, recursion, journal)


def _on_ranks(
    judge: Callable[[int, Part], Rows], parts: Iterable[Part], ranks: Ranks, journal: Journal | None
) -> Iterator[Mapping[str, Any]]:
    """Yield each part's rows on rank 0, in order. `judge` also gets the number of its first row."""
    waiting, rows_dealt = iter(parts), 0
    earlier = journal.earlier if journal else {}
    keys: list[str] = []

    def deal() -> list[tuple[int, Part]]:
        nonlocal rows_dealt
        new = []
        for part in waiting:
            fields = [np.array(rows_dealt), part.questions, part.embeddings, *part.about]
            keys.append(key_of(fields) if journal else "")
            if keys[-1] not in earlier:
                new.append((rows_dealt, part))
            rows_dealt += len(part)
            if len(new) == ranks.size:
                break
        return new

    while True:
        new = ranks.on_main(deal)
        own = [judge(*work) for work in new[ranks.rank : ranks.rank + 1]]
        results = (rows for each in ranks.collect(own) for rows in each)
        for key in keys:
            if key in earlier:
                yield earlier[key]
                continue
            # As plain lists, so that these rows have the same types as those from a journal.
            rows = {name: np.asarray(values).tolist() for name, values in next(results).items()}
            if journal:
                journal.add(key, rows)
            yield rows
        keys.clear()
        if not new:
            return


def _sample(scorer: Scorer, part: Part, attempts: np.ndarray, count: int) -> Rows:
    answers, _ = scorer.figures.choose(scorer.figures.headline, attempts[:count])
    return {"question": part.questions[:count], "label": part.about[0][:count], "answer": answers}


def _followed(options: EvalOptions) -> int:
    return options.dynamics_limit or (2**62 if options.rows else _FOLLOWED)


def _follow(scorer: Scorer, recursion: Recursion, part: Part, first: int, slots: int) -> Rows:
    options, puzzles = scorer.eval_options, Puzzles(scorer.task, part.questions, *part.about)
    wanted = _followed(options) - first
    return join_rows(
        dynamics.follow(
            recursion,
            puzzles[start : start + slots],
            scorer.protocol.segments,
            count=wanted - start,
            singular_values=max(0, options.singular_values - first - start),
            with_radius=bool(options.rows),
        )
        for start in range(0, min(len(part), wanted), slots)
    )
