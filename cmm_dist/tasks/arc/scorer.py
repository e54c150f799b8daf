"""ARC's scorer: every variant of a task votes on each of its test inputs."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from cmm_dist.data.shards.manifest import SPLITS
from cmm_dist.data.shards.remote import fetch_shards, is_url
from cmm_dist.errors import UserError
from cmm_dist.evaluation import runtime
from cmm_dist.evaluation.driver import drive
from cmm_dist.evaluation.scorer import Part, Scorer
from cmm_dist.evaluation.search import Attempt, Goal
from cmm_dist.evaluation.tables import table as _table
from cmm_dist.log import log
from cmm_dist.model.recursion import Recursion
from cmm_dist.outputs import OutputFile
from cmm_dist.storage.card import locate_model
from cmm_dist.storage.model_folder import read_notes
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tasks.arc import Arc, variants
from cmm_dist.tasks.arc.kept_votes import earlier_votes, keep_votes
from cmm_dist.tasks.arc.polling import Ballots, Table
from cmm_dist.tasks.arc.problem import Problem, listed, to_text
from cmm_dist.tasks.arc.solve import Attempts
from cmm_dist.tasks.arc.sources import open_tasks
from cmm_dist.tasks.arc.votes import Votes

# We write one task a line, which tells our submissions from those of other programs.
_SUBMISSION = OutputFile("cmm eval --submission", rb'\{\n"[^\n]*": \[\{"attempt_1": ')


def open_problems(given: object, skip_bad: bool = False) -> list[Problem]:
    if not isinstance(given, str | Path) or not (given == "-" or os.path.exists(given)):  # noqa: PTH110
        raise UserError(f"a model of ARC takes the path of tasks, and {str(given)[:80]} is none")
    return open_tasks(Path(given), skip_bad).to_answer()


class Voting(Scorer):
    follows_advice = True

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.goal = Goal(fixed=(self.protocol.segments,))
        self.votes, self._earlier, self._pooled = Votes(), Votes(), list[int]()

    def open(self, data: str, table: Any = None, model: str | None = None) -> None:
        options = self.options
        self._submission = options.submission and _SUBMISSION.check(options.submission, [data])
        self._tasks = open_tasks(
            fetch_shards(data, SPLITS) if is_url(data) else Path(data), options.skip_bad
        )
        self.problems = self._tasks.to_answer(options.split)[: options.limit]
        if model and not (self._submission or any(problem.answers for problem in self.problems)):
            raise UserError(f"{data} has no solutions to score against; add --submission FILE")
        if options.rows and not any(problem.answers for problem in self.problems):
            raise UserError(f"{data} has no solutions to score against; leave out --rows")
        self.ballots = Ballots(self.task, self.problems, table, options.variants)
        self.questions = len(self.ballots)
        if model and (seen := self.ballots.trained_on):
            log.warning(f"the model trained on the test outputs of {listed(seen)}")
        if model and options.pool_votes:
            run, step = RunFolder(locate_model(model).parent), read_notes(model).get("step", 0)
            self._pooled, self._earlier = earlier_votes(run, step)
            if not any(map(self._earlier.has_any_on, self.problems)):
                raise UserError(
                    f"--pool-votes: {model} has no earlier votes on these tasks. They come from a "
                    "run's own evaluations (run.eval_every), of its validation or else test tasks"
                )

    def parts(self, slots: int) -> Iterator[Part]:
        return (boards.as_part(polls) for polls, boards in self.ballots.parts(slots))

    def judge(self, part: Part, attempts: list[Attempt]) -> list[tuple[str, float]]:
        """The last answers, cropped and with their variants undone, and how sure each is."""
        picks, canvas = [attempt.pick_or_surest(None) for attempt in attempts], Arc(self.task.size)
        grids = map(variants.undo, part.about[1], (canvas.crop(pick.answer) for pick in picks))
        halting = torch.tensor([pick.halting for pick in picks], dtype=torch.float64).sigmoid()
        return list(zip(map(to_text, grids), halting.tolist(), strict=True))

    def add(self, part: Part, result: Any) -> None:
        for poll, (grid, halting) in zip(part.about[0], result, strict=True):
            self.votes.add(poll, grid, halting)

    def metrics(self) -> dict[str, float]:
        scored = sum(bool(problem.answers) for problem in self.problems)
        return {"puzzles": scored, **self.votes.scores(self.problems)}

    def rows(self) -> Iterator[dict[str, Any]]:
        for problem in self.problems:
            if problem.answers:
                scores = self.votes.scores([problem])
                yield {"key": problem.name, "pass@2": scores["pass@2"]} | scores

    def save(self, run: RunFolder, step: int) -> None:
        keep_votes(run, step, self.votes)

    def report(self) -> dict[str, Any]:
        votes, problems = self.votes, self.problems
        votes.add_json(self._earlier.to_json())
        if self._submission:
            lines = (f"{json.dumps(p.name)}: {json.dumps(votes.entry(p))}" for p in problems)
            content = "{\n" + ",\n".join(lines) + "\n}\n"
            remedy = ". The votes are kept; run the command again with another --submission"
            _SUBMISSION.write(self._submission, content, remedy)
        return {
            "source": self._tasks.name,
            "split": problems[0].split if problems[0].split != "train" else None,
            "skipped": self._tasks.skipped,
            "segments": self.protocol.segments,
            "tasks": len(problems),
            "variants": self.ballots.most_variants,
            "pooled_steps": self._pooled,
            "trained_on_test_outputs": self.ballots.trained_on,
            "submission": self.options.submission,
            **self.metrics(),
            "by_task": {p.name: votes.passes(p) for p in problems if p.answers},
        }

    @staticmethod
    def lines(report: Mapping[str, Any]) -> Iterator[str]:
        steps = report["pooled_steps"]
        pool = (
            f"pooled with {len(steps)} earlier evaluations" if steps else "of this checkpoint alone"
        )
        voters = f"up to {report['variants']:,} variants"
        yield f"votes  of {voters} at segment {report['segments']}, {pool}"
        if report["puzzles"]:
            keys = ("pass@1", "pass@2", "exact", "cell")
            yield ""
            yield from _table(
                ["tasks", *keys], [[f"{report['puzzles']:,}", *(f"{report[k]:.1%}" for k in keys)]]
            )
            yield "\nexact and cell are of single votes"
        if report["submission"]:
            yield f"\nThe attempts are in {report['submission']}"

    @staticmethod
    def gallery(run: Any, count: int | None) -> dict[str, Any]:
        from cmm_dist.tasks.arc.gallery import gallery  # it loads matplotlib

        return gallery(run, count)

    def solve(
        self, recursion: Recursion, given: Any, table: Any = None, history: bool = False
    ) -> Iterator[Attempts]:
        return self.answer(recursion, open_problems(given, self.options.skip_bad), table)

    def answer(
        self, recursion: Recursion, problems: Sequence[Problem], table: Table
    ) -> Iterator[Attempts]:
        """In order, and a task at a time."""
        options, segments = self.options, self.protocol.segments
        slots = options.batch_size or runtime.default_slots(recursion)
        work = [range(len(Ballots(self.task, problems, table, options.variants)))]
        recursion = runtime.compile_if_it_pays(recursion, work, options.compile, segments, slots)[0]
        for problem in problems:
            self.ballots = Ballots(self.task, [problem], table, options.variants)
            self.votes = Votes()
            drive(recursion, self, self.parts(slots), slots)
            for index, grids in enumerate(self.votes.attempts(problem)):
                tried = [grid.tolist() for grid in grids]
                question, runs = problem.questions[index].tolist(), self.ballots.most_variants
                common: Any = question, tried[0], "unchecked", segments, runs, self.task
                yield Attempts(*common, attempts=tried, problem=problem, index=index)
