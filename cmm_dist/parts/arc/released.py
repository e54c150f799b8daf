"""ARC's functions of earlier releases, in terms of its scorer."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from cmm_dist.inference.driver import drive
from cmm_dist.inference.options import Options
from cmm_dist.inference.protocol import Protocol
from cmm_dist.inference.search import search
from cmm_dist.model.recursion import Recursion
from cmm_dist.parts.arc.polling import Boards
from cmm_dist.parts.arc.scorer import Voting
from cmm_dist.parts.arc.votes import Votes
from cmm_dist.storage.run_folder import RunFolder


def cast(
    recursion: Recursion, part: Boards, segments: int, slots: int, on_segment: Callable[[], None]
) -> Any:
    scorer = Voting(recursion.network, Protocol(segments), Options())
    how: Any = scorer.protocol, scorer.goal, slots, part.vectors, on_segment
    return scorer.judge(part.as_part(), list(search(recursion, part.cells, *how)))


def poll(
    recursion: Recursion, ballots: Any, segments: int, slots: int, *more: Any, **named: Any
) -> Votes:
    scorer = Voting(recursion.network, Protocol(segments), Options())
    scorer.ballots = ballots
    drive(recursion, scorer, scorer.parts(slots) if ballots else (), slots, *more, **named)
    return scorer.votes


def solve(
    recursion: Recursion,
    problems: Sequence[Any],
    table: Any,
    segments: int,
    variants: int | None = None,
    compile: Any = False,
    batch_size: int | None = None,
) -> Iterator[Any]:
    options = Options(variants=variants, compile=compile, batch_size=batch_size)
    return Voting(recursion.network, Protocol(segments), options).answer(recursion, problems, table)


def forget_votes(run: RunFolder) -> None:
    shutil.rmtree(run.votes, ignore_errors=True)
