"""What a task asks the network, and what it makes of the answers. The driver does the asking."""

import math
import pkgutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby, islice, tee
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.readers.questions import open_questions
from cmm_dist.data.readers.sources import open_puzzles, splits_in
from cmm_dist.data.shards.remote import fetch_shards, is_url
from cmm_dist.errors import UserError
from cmm_dist.evaluation import evaluate, runtime, tables
from cmm_dist.evaluation.options import Options
from cmm_dist.evaluation.protocol import Protocol
from cmm_dist.evaluation.search import Attempt, Pick, search
from cmm_dist.evaluation.solve import Solution, solve
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Recursion
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tasks import Task, require_task

# Where puzzles leave one by one, a part ends on a batch that is not full. This keeps that rare.
_BATCHES_A_PART = 16


@dataclass(frozen=True)
class Part:
    """What one rank is asked at a time."""

    questions: np.ndarray  # tokens [n, cells]
    about: tuple[Any, ...]  # arrays that only the scorer reads
    vectors: np.ndarray | None = None  # puzzle embeddings, [n, width]

    def __len__(self) -> int:
        return len(self.questions)


class Scorer:
    """Scores boards against their labels. A task names a subclass of its own as its `scorer`.

    To vote over variants, define `ask` and `choose`. To score anything else, replace the methods
    from `open` on; of those, `judge` runs on any rank and the others on rank 0.
    """

    questions = 0
    """How many it will ask, if `open` can tell."""
    follows_advice = False
    """Whether `cmm eval` takes the number of segments from the model, and not from the paper."""

    def __init__(self, network: Network, protocol: Protocol, options: Options, keep: int = 0):
        """It keeps the first `keep` puzzles and their answers, for `sample`."""
        options.require_fit(network.task.few_shot)
        self.network, self.protocol, self.options, self.keep = network, protocol, options, keep
        self.goal = evaluate.goal_of(protocol, options.early_stop)
        if options.rows and not network.task.has("check"):  # labels then tell when it was solved
            self.goal = replace(self.goal, history=True)
        self.blocks: Iterable[Puzzles] = ()
        self.counts = evaluate.Counts()
        self._kept: list[tuple[Puzzles, np.ndarray]] = []
        self._columns: list[dict[str, list[Any]]] = []  # of each part, for `rows`

    @property
    def task(self) -> Task:
        return self.network.task

    def ask(self, question: np.ndarray) -> np.ndarray:
        """From one puzzle, [cells], to the boards that the network gets, [variants, cells]."""
        return question[None]

    def choose(self, question: np.ndarray, answers: np.ndarray) -> np.ndarray:
        """From the answers to those boards, [variants, cells], to the puzzle's, [cells]."""
        return answers[0]

    def attempts(
        self, recursion: Recursion, questions: Iterable[np.ndarray], *how: Any, **more: Any
    ) -> Iterator[Attempt]:
        """As `search`, with each puzzle's variants joined into one attempt."""
        if (type(self).ask, type(self).choose) == (Scorer.ask, Scorer.choose):
            return search(recursion, questions, *how, **more)
        asked, ahead = tee((question, self.ask(question)) for question in questions)
        found = search(recursion, (board for _, each in ahead for board in each), *how, **more)
        return (self._joined(question, list(islice(found, len(each)))) for question, each in asked)

    def _joined(self, question: np.ndarray, each: list[Attempt]) -> Attempt:
        def vote(answers: Iterable[np.ndarray]) -> np.ndarray:
            answer = np.asarray(self.choose(question, np.stack(list(answers))))
            if answer.shape != question.shape:
                raise UserError(f"`choose` must give one board, and gave shape {answer.shape}")
            return answer

        def joined(picks: list[Pick]) -> Pick:
            history = tuple(map(vote, zip(*(pick.history for pick in picks), strict=False)))
            last = max(picks, key=lambda pick: (pick.run, pick.segments))
            return replace(last, answer=vote(pick.answer for pick in picks), history=history)

        best = joined([a.pick_or_surest(a.accepted or a.halted) for a in each])
        right = self.task.has("check") and self.task.check(question[None], best.answer[None])[0]
        return Attempt(
            question,
            accepted=best if right else None,
            halted=joined([a.halted or a.pick_or_surest(a.surest or a.accepted) for a in each]),
            surest=best,
            fixed={count: vote(a.fixed[count] for a in each) for count in each[0].fixed},
            segments=sum(a.segments for a in each),
            trail=list(map(vote, zip(*(a.trail for a in each), strict=False))),
        )

    def open(self, data: str, table: Any = None, model: str | None = None) -> None:
        """`table` has a few-shot model's embeddings. `model` is named by `cmm eval` alone."""
        options, split = self.options, self.options.split or "test"
        path = fetch_shards(data, [split]) if is_url(data) else Path(data)
        self._split = split if splits_in(path) else None
        if options.split and not self._split and path.exists():
            raise UserError(f"{data} has no splits to choose from; leave out --split")
        self.blocks = self._source = open_puzzles(
            path,
            split=split,
            labelled=True,
            limit=options.limit,
            skip_bad=options.skip_bad,
            task=self.network.takes,
        )
        self._source.quiet = model is None
        self.network = self.network.for_puzzles(self._source.task)
        require_task(self.task, self._source.task)

    def parts(self, slots: int) -> Iterator[Part]:
        """Their sizes must not depend on the number of ranks."""
        lockstep = evaluate.in_lockstep(self.protocol, self.options.early_stop)
        for block in _parts(self.blocks, slots * (1 if lockstep else _BATCHES_A_PART)):
            yield Part(block.inputs, (block.labels, block.ratings))

    def judge(self, part: Part, attempts: list[Attempt]) -> Any:
        """What the part adds to the score, as JSON can hold it."""
        puzzles = Puzzles(self.task, part.questions, *part.about)
        given = puzzles, attempts, self.protocol, self.options.early_stop
        counts, answers = evaluate.count(*given)
        result = {"counts": counts.to_lists(), "answers": answers[: self.keep].tolist()}
        return result | ({"columns": evaluate.columns(*given)} if self.options.rows else {})

    def add(self, part: Part, result: Any) -> None:
        self.counts.add(evaluate.Counts.from_lists(result["counts"]))
        self._columns += [result["columns"]] if "columns" in result else []
        if (room := self.keep - sum(len(answers) for _, answers in self._kept)) > 0:
            puzzles = Puzzles(self.task, part.questions, *part.about)[:room]
            self._kept.append((puzzles, np.array(result["answers"][:room], self.task.token_type)))

    def sample(self) -> tuple[Puzzles, np.ndarray]:
        nothing = np.zeros((0, self.task.seq_len), self.task.token_type)
        puzzles, answers = zip(*self._kept or [(Puzzles(self.task, nothing), nothing)], strict=True)
        return Puzzles.join(puzzles), np.concatenate(answers)

    def summary(self) -> dict[str, Any]:
        return evaluate.summarise(self.counts, self.task, self.protocol, self.options.early_stop)

    def report(self) -> dict[str, Any]:
        """Its part of what `cmm eval --json` prints."""
        data = {
            "source": self._source.source,
            "split": self._split,
            "skipped": self._source.skipped,
        }
        return data | vars(self.protocol) | {"early_stop": self.options.early_stop} | self.summary()

    def rows(self) -> Iterator[dict[str, Any]]:
        """For `--rows`: each puzzle's `key`, which tells it from others, and then its scores."""
        for columns in self._columns:
            for values in zip(*columns.values(), strict=True):
                yield dict(zip(columns, values, strict=True))

    def metrics(self) -> dict[str, float]:
        """`puzzles` and shares, for a run's log and a sweep's table."""
        summary = self.summary()
        shares = {name: summary[name] for name in ("puzzles", *summary["intervals"], "lost")}
        return shares | {"halting": summary["scores"]["halting"]["exact"]}

    def save(self, run: RunFolder, step: int) -> None:
        """Keep whatever a later evaluation needs of one during training."""

    lines: Callable[[Mapping[str, Any]], Iterator[str]] = staticmethod(tables.accuracy_lines)
    """From a report to its tables."""
    gallery: Callable[[Any, int | None], dict[str, Any]] | None = None
    """From a run and a number of puzzles to the pictures in `cmm report`, if not of boards."""

    def solve(
        self, recursion: Recursion, given: Any, table: Any = None, history: bool = False
    ) -> Iterator[Solution]:
        """`given` is a path, "-", the puzzles' text, or blocks of puzzles."""
        options, network = self.options, self.network
        if isinstance(given, str | Path):
            given = open_questions(given, options.skip_bad, network.takes)
        usual, config = self.protocol, network.config
        calls = config.h_cycles * (config.l_cycles + 1) * config.layers  # in a segment
        for task, alike in groupby(given, lambda block: block.task):
            self.network, self.protocol = network.for_puzzles(task), usual
            segments = evaluate.expected_segments(usual, early_stop=True)
            if options.segments is None and task.size > network.task.size:
                needed = max(usual.segments, math.ceil(task.calls_needed / calls))
                self.protocol = replace(usual, segments=needed)
            sized, blocks = runtime.compile_if_it_pays(
                Recursion(self.network, recursion.execution),
                alike,
                options.compile,
                segments,
                options.batch_size,
            )
            how: dict[str, Any] = {"history": history, "batch_size": options.batch_size}
            yield from solve(sized, blocks, self.protocol, **how, attempts=self.attempts)


def scorer_class(task: Task | type[Task]) -> type[Scorer]:
    own = task.scorer
    return pkgutil.resolve_name(own) if isinstance(own, str) else own or Scorer


def scorer_for(network: Network, protocol: Protocol, options: Options, keep: int = 0) -> Scorer:
    return scorer_class(network.task)(network, protocol, options, keep)


def _parts(blocks: Iterable[Puzzles], size: int) -> Iterator[Puzzles]:
    held: list[Puzzles] = []
    for block in blocks:
        while len(block):
            missing = size - sum(map(len, held))
            held.append(block[:missing])
            if len(block) >= missing:
                yield Puzzles.join(held)
                held = []
            block = block[missing:]
    if held:
        yield Puzzles.join(held)
