"""What a task asks the network, and how the answers become rows, scores and solutions."""

import pkgutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.readers.files import splits_in
from cmm_dist.data.readers.sources import PuzzleSource, open_puzzles, open_questions
from cmm_dist.data.shards.manifest import is_shard_folder
from cmm_dist.data.shards.overlap import count_overlap
from cmm_dist.data.shards.remote import fetch_shards, is_url
from cmm_dist.errors import UserError
from cmm_dist.evaluation import runtime, tables
from cmm_dist.evaluation.memory import require_memory
from cmm_dist.evaluation.options import EvalOptions, SolveOptions
from cmm_dist.evaluation.predictor import Predictor
from cmm_dist.evaluation.protocol import Protocol, choose_protocol
from cmm_dist.evaluation.scores import Figures, Rows, join_rows
from cmm_dist.evaluation.search import Goal, first_made, made, search
from cmm_dist.evaluation.solution import Solution, WaitNotice
from cmm_dist.model.recursion import Recursion
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tasks import Task, require_task
from cmm_dist.utils.log import log

# Where puzzles leave one by one, a part ends on a batch that is not full. Long parts keep that
# rare. Those of an evaluation are shorter, since ranks share them and a kill loses one.
_BATCHES_TO_SCORE, _BATCHES_TO_SOLVE = 16, 64

Data = str | Path | Iterable[Puzzles]


@dataclass(frozen=True)
class Part:
    """The work that one rank is given at a time."""

    questions: np.ndarray  # tokens [n, cells]
    about: tuple[Any, ...]  # arrays that only the scorer reads
    embeddings: np.ndarray | None = None  # of a few-shot task, [n, width]

    def __len__(self) -> int:
        return len(self.questions)

    def __getitem__(self, rows: Any) -> "Part":
        about = tuple(None if array is None else array[rows] for array in self.about)
        return Part(
            self.questions[rows], about, None if self.embeddings is None else self.embeddings[rows]
        )


class Scorer:
    """Scores a model's answers against their labels. A task can name a subclass as its `scorer`.

    To vote over variants of a puzzle, define `ask` and `choose`. To score something other than
    boards, replace the methods from `open` on. Of those, `judge` runs on every rank, and the others
    run on rank 0.
    """

    total = 0
    """How many questions an evaluation will ask, if `open` can tell."""

    def __init__(self, model: Predictor, options: SolveOptions) -> None:
        self.model, self.options = model, options
        self.task_options = options.for_task(model.task)
        self._warned = self._refuses_overflow = False
        self.use(model.task)

    def use(self, task: Task) -> None:
        """Prepare for puzzles of `task`, which may differ in size from the model's own."""
        options, defaults = self.options, self.model.defaults_for(task)
        self.task = self.model.test_network(task).task
        require_task(self.task, task)
        if scoring := isinstance(options, EvalOptions):
            # By default a score is of one try without noise.
            noise = defaults.noise if (options.restarts or 1) > 1 else None
            defaults = defaults.model_copy(update={"restarts": None, "noise": noise})
        self.protocol = choose_protocol(
            self.model.config,
            defaults,
            options.segments,
            options.restarts,
            options.noise,
            options.seed,
        )
        self.figures = Figures(task, self.protocol, not scoring or self.eval_options.early_stop)
        self.goal = self.figures.goal

    @property
    def eval_options(self) -> EvalOptions:
        assert isinstance(self.options, EvalOptions)
        return self.options

    def ask(self, question: np.ndarray) -> np.ndarray:
        """Return the boards, [variants, cells], that the network gets for one puzzle, [cells]."""
        return question[None]

    def choose(self, question: np.ndarray, answers: np.ndarray) -> np.ndarray:
        """Return the puzzle's answer, [cells], given those to its variants, [variants, cells]."""
        return answers[0]

    @property
    def _votes(self) -> bool:
        return (type(self).ask, type(self).choose) != (Scorer.ask, Scorer.choose)

    def boards(self, part: Part) -> tuple[Part, np.ndarray]:
        """All the boards that the network gets, and how many of them belong to each question."""
        if not self._votes:
            return part, np.ones(len(part), int)
        boards = [self.ask(question) for question in part.questions]
        joined = np.concatenate(boards).astype(part.questions.dtype)
        return Part(joined, ()), np.array([*map(len, boards)])

    def vote(self, questions: np.ndarray, attempts: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Join the attempts at `boards` into one attempt for each question."""
        if not self._votes:
            return attempts
        each = np.split(attempts, counts.cumsum()[:-1])
        return np.concatenate([*map(self._vote_on, questions, each)])

    def _vote_on(self, question: np.ndarray, attempts: np.ndarray) -> np.ndarray:
        def chosen(answers: Any) -> np.ndarray:
            answer = np.asarray(self.choose(question, np.stack(list(answers))))
            if answer.shape != question.shape:
                raise UserError(
                    f"the scorer's `choose` must give one board, of shape {question.shape}, and "
                    f"gave shape {answer.shape}"
                )
            return answer

        def joined(picks: np.ndarray) -> np.ndarray:
            """The vote is known once the last of the variants has its pick."""
            pick = picks[np.lexsort((picks["segments"], picks["run"]))[-1:]]
            pick["answer"] = chosen(picks["answer"])
            if self.goal.history:
                histories = (each["history"][: each["segments"]] for each in picks)
                pick["history"][0] = [*map(chosen, zip(*histories, strict=False))]
            return pick

        one = np.zeros(1, attempts.dtype)
        one["surest"] = best = joined(first_made(attempts, "accepted", "halted", "surest"))
        one["halted"] = joined(first_made(attempts, "halted", "surest", "accepted"))
        if self.task.has("check") and self.task.check(question[None], best["answer"])[0]:
            one["accepted"] = best
        for index, picks in enumerate(attempts["fixed"].T):
            one["fixed"][:, index] = joined(picks)
        for index, answers in enumerate(attempts["trail"].swapaxes(0, 1)):
            one["trail"][:, index] = chosen(answers)
        one["segments"], one["runs"] = attempts["segments"].sum(), attempts["runs"].max()
        return one

    def attempts(
        self,
        recursion: Recursion,
        part: Part,
        slots: int,
        on_segment: Callable[[], None] = lambda: None,
    ) -> Iterator[np.ndarray]:
        """Yield an attempt for each of the part's questions, after any vote."""
        boards, counts = self.boards(part)
        found = self.search(recursion, boards, self.protocol, self.goal, slots, on_segment)
        for attempts in [np.concatenate([*found])] if self._votes else found:
            yield self.vote(part.questions, attempts, counts)

    def search(
        self,
        recursion: Recursion,
        boards: Part,
        protocol: Protocol,
        goal: Goal,
        slots: int,
        on_segment: Callable[[], None] = lambda: None,
    ) -> Iterator[np.ndarray]:
        """Yield the network's attempts at some boards, as they finish."""
        given = boards.questions, protocol, goal, slots, boards.embeddings, on_segment
        for attempts in search(recursion, *given):
            if attempts["diverged"].any() and not self._warned:
                if self._refuses_overflow:
                    raise UserError("the network's state overflows in fp16; use --precision fp32")
                self._warned = True
                log.warning("the network's state is not finite for some puzzles: it has diverged")
            yield attempts

    def prepare(
        self, recursion: Recursion, blocks: Iterable[runtime.Block], slots: int
    ) -> tuple[Recursion, Iterator[runtime.Block]]:
        """Refuse work that cannot fit in memory, and compile if that pays. Returns all `blocks`."""
        # A trainer never calls this: it scores in its own precision, and its run must go on.
        self._refuses_overflow = recursion.execution.dtype == torch.float16
        protocol = self.protocol
        seen, blocks = runtime.look_ahead(blocks, slots)
        # Restarts take at most half of their number in slots, and a vote an unknown number.
        runs = slots if self._votes else seen * -(-protocol.restarts // 2)
        require_memory(recursion, max(1, min(slots, runs)))
        # A guess: a quarter of the puzzles need up to two whole runs.
        segments = max(1, self.goal.min_segments, protocol.segments * min(protocol.restarts, 2) / 4)
        return runtime.compile_if_it_pays(recursion, blocks, self.options.compile, segments, slots)

    def open(self, data: Data, quiet: bool = False) -> None:
        """Open the labelled puzzles. `quiet` leaves out warnings that a user has seen before."""
        self._origin: dict[str, Any] = {"source": "the puzzles", "split": None, "overlap": 0}
        if isinstance(data, str | Path):
            self._blocks: Iterable[Puzzles] = self._open_source(str(data), quiet)
        else:
            self._blocks = data

    def _open_source(self, data: str, quiet: bool) -> PuzzleSource:
        options = self.eval_options
        split = options.split or "test"
        path = fetch_shards(data, [split]) if is_url(data) else Path(data)
        if splits_in(path):
            self._origin["split"] = split
            self._origin["overlap"] = count_overlap(path, split) if is_shard_folder(path) else 0
        elif options.split and path.exists():
            raise UserError(f"{data} has no splits to choose from; leave out --split")
        source = open_puzzles(
            path,
            split=split,
            labelled=True,
            limit=options.limit,
            skip_bad=options.skip_bad,
            task=self.model.test_network().takes,
            hints=options.hints,
        )
        source.quiet, self._origin["source"] = quiet, source.source
        self.use(source.task)
        return source

    def parts(self, slots: int) -> Iterator[Part]:
        """Cut the puzzles into parts, whose sizes must not depend on the number of ranks."""
        size = slots * (1 if self.figures.in_lockstep else _BATCHES_TO_SCORE)
        for block in _regrouped(self._blocks, size):
            yield Part(block.inputs, (block.labels, block.ratings))

    def judge(self, part: Part, attempts: np.ndarray) -> Rows:
        """Return a row for each of the part's questions, with values that JSON can hold."""
        return self.figures.rows(Puzzles(self.task, part.questions, *part.about), attempts)

    def gather(self, judged: Iterable[Mapping[str, Any]]) -> Rows:
        """Turn what `judge` gave for each part into a row for each puzzle."""
        return join_rows(judged)

    def metrics(self, rows: Rows) -> dict[str, float]:
        """Return the number of `puzzles` and the scores, for a run's log and a sweep's table."""
        summary = self.figures.summarise(rows)
        shares = {name: summary[name] for name in ("puzzles", *summary["intervals"], "lost")}
        return shares | {"halting": summary["scores"]["halting"]["exact"]}

    def origin(self) -> dict[str, Any]:
        """The puzzles' `source`, how many were `skipped`, and their `overlap` with training."""
        return self._origin | {"skipped": getattr(self._blocks, "skipped", 0)}

    def report(self, rows: Rows) -> dict[str, Any]:
        """Return the entries that the scorer adds to what `cmm eval --json` prints."""
        protocol = vars(self.protocol) | {"early_stop": self.eval_options.early_stop}
        return self.origin() | protocol | self.figures.summarise(rows)

    def rows(self, rows: Rows) -> Rows:
        """Return the columns of `--rows`: a `key` that identifies each puzzle, and its scores."""
        return self.figures.for_file(rows)

    def save(self, run: RunFolder, step: int) -> None:
        """Keep whatever a later evaluation needs from one during training."""

    lines: Callable[[Mapping[str, Any]], Iterator[str]] = staticmethod(tables.accuracy_lines)
    """Turns a report into its tables."""
    gallery: Callable[..., Any] | None = None
    """Draws the pictures of `cmm report`, for a task whose puzzles are not single boards."""

    def solve(self, given: Any, history: bool = False) -> Iterator[Solution]:
        """Answer puzzles, in order. `given` is a path, "-", puzzles as text, or blocks of them."""
        if isinstance(given, str | Path):
            options, takes = self.options, self.model.test_network().takes
            given = open_questions(given, options.skip_bad, takes, options.hints)
        notice = WaitNotice()
        for task, blocks in groupby(given, lambda block: block.task):
            self.use(task)
            self.goal = Goal(halting_pick=not task.has("check"), history=history, gives_up=True)
            for solution in self._solve_alike(blocks, notice.segment):
                yield solution
                notice.answered()

    def _solve_alike(
        self, blocks: Iterable[Puzzles], on_segment: Callable[[], None]
    ) -> Iterator[Solution]:
        recursion = self.model.recursion(self.task)
        slots = self.options.batch_size or runtime.default_slots(recursion)
        recursion, blocks = self.prepare(recursion, blocks, slots)
        # Each block's own task object knows how its puzzles were written.
        waiting = deque[tuple[Task, np.ndarray]]()

        def noting_tasks() -> Iterator[Puzzles]:
            for block in blocks:
                waiting.extend((block.task, question) for question in block.inputs)
                yield replace(block, labels=None, ratings=None)

        picker = "halted" if self.goal.halting_pick else "accepted"
        for block in _regrouped(noting_tasks(), slots * _BATCHES_TO_SOLVE):
            for attempts in self.attempts(recursion, Part(block.inputs, ()), slots, on_segment):
                picks, found = first_made(attempts, picker, "surest"), made(attempts[picker])
                runs = np.where(found, picks["run"] + 1, attempts["runs"]).tolist()
                for pick, solved, used in zip(picks, found, runs, strict=True):
                    segments = int(pick["segments"])
                    history = pick["history"][:segments] if self.goal.history else []
                    task, question = waiting.popleft()
                    boards = np.stack([question, pick["answer"], *history])
                    yield Solution.of(task, boards, bool(solved), segments, used)


def scorer_class(task: Task | type[Task]) -> type[Scorer]:
    own = task.scorer
    return pkgutil.resolve_name(own) if isinstance(own, str) else own or Scorer


def scorer_for(model: Predictor, options: SolveOptions) -> Scorer:
    return scorer_class(model.task)(model, options)


def _regrouped(blocks: Iterable[Puzzles], size: int) -> Iterator[Puzzles]:
    """The same puzzles in blocks of `size`. The last one may be smaller."""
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
