"""The one driver of evaluation, for training, `cmm eval`, sweeps and reports.

Rank 0 alone reads the puzzles. It deals out parts whose size does not depend on the number of
ranks, and adds up their results in order. A puzzle thus shares its batch with the same others, and
meets the same rounding, on any number of ranks and after any restart.
"""

import typing
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from cmm_dist.evaluation.journal import Journal, key_of
from cmm_dist.evaluation.options import Options
from cmm_dist.evaluation.protocol import PAPER_SEGMENTS, Protocol
from cmm_dist.evaluation.runtime import default_slots
from cmm_dist.evaluation.scorer import Part, Scorer, scorer_for
from cmm_dist.model.recursion import Recursion

T = TypeVar("T")


class Ranks(typing.Protocol):
    """As `engine.world.World`."""

    @property
    def rank(self) -> int: ...
    @property
    def size(self) -> int: ...
    def on_main(self, action: Callable[[], T]) -> T: ...
    def collect(self, own: T) -> list[T]: ...


class Alone:
    """The ranks, where there is one."""

    rank, size = 0, 1

    def on_main(self, action: Callable[[], T]) -> T:
        return action()

    def collect(self, own: T) -> list[T]:
        return [own]


def drive(
    recursion: Recursion,
    scorer: Scorer,
    parts: Iterable[Part],
    slots: int,
    ranks: Ranks | None = None,
    on_segment: Callable[[], None] = lambda: None,
    on_progress: Callable[[int], None] = lambda puzzles: None,
    journal: Journal | None = None,
) -> None:
    """Only rank 0 needs `parts`, and only its scorer gets the results. A collective."""
    ranks, waiting, done = ranks or Alone(), iter(parts), 0
    earlier = journal.earlier if journal else {}
    dealt: list[tuple[str, Part]] = []

    def deal() -> list[Part]:
        new = []
        for part in waiting:
            key = key_of([part.questions, part.vectors, *part.about]) if journal else ""
            dealt.append((key, part))
            new += [part] * (key not in earlier)
            if len(new) == ranks.size:
                break
        return new

    def judge(part: Part) -> Any:
        vectors, attempts = () if part.vectors is None else part.vectors, []
        how = scorer.protocol, scorer.goal, slots, vectors, on_segment
        for attempt in scorer.attempts(recursion, part.questions, *how):
            attempts.append(attempt)
            on_progress(done + len(attempts))
        return scorer.judge(part, attempts)

    while True:
        new = ranks.on_main(deal)
        own = [judge(part) for part in new[ranks.rank :][:1]]
        results = (result for each in ranks.collect(own) for result in each)
        for key, part in dealt:
            scorer.add(part, result := earlier[key] if key in earlier else next(results))
            if journal and key not in earlier:
                journal.add(key, result)
            on_progress(done := done + len(part))
        dealt.clear()
        if not new:
            return


def score(
    recursion: Recursion,
    data: str,
    options: Options,
    table: Any = None,
    ranks: Ranks | None = None,
    on_segment: Callable[[], None] = lambda: None,
    keep: int = 0,
    prepare: Callable[[Scorer], None] = lambda scorer: None,
) -> Scorer:
    """One run of `options.segments` without noise. Rank 0 may `prepare` the opened scorer."""
    ranks, protocol = ranks or Alone(), Protocol(options.segments or PAPER_SEGMENTS)
    scorer = scorer_for(recursion.network, protocol, options, keep)
    slots = options.batch_size or default_slots(recursion)

    def open_it() -> None:
        scorer.open(data, table)
        prepare(scorer)

    ranks.on_main(open_it)
    drive(recursion, scorer, () if ranks.rank else scorer.parts(slots), slots, ranks, on_segment)
    return scorer
