"""ARC's scorer: every variant of a task votes on each of its test inputs."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cmm_dist.data.shards.manifest import SPLITS, is_shard_folder
from cmm_dist.data.shards.overlap import count_overlap
from cmm_dist.data.shards.remote import fetch_shards, is_url
from cmm_dist.errors import UserError
from cmm_dist.evaluation.options import SolveOptions, flag
from cmm_dist.evaluation.predictor import Predictor
from cmm_dist.evaluation.runtime import default_slots
from cmm_dist.evaluation.scorer import Data, Part, Scorer
from cmm_dist.evaluation.scores import Rows
from cmm_dist.evaluation.search import Goal
from cmm_dist.evaluation.tables import table as _table
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tasks import Task
from cmm_dist.tasks.arc import Arc, variants
from cmm_dist.tasks.arc.kept_votes import earlier_votes, keep_votes
from cmm_dist.tasks.arc.polling import Ballots
from cmm_dist.tasks.arc.problem import Problem, listed, to_text
from cmm_dist.tasks.arc.solve import Attempts
from cmm_dist.tasks.arc.sources import open_tasks
from cmm_dist.tasks.arc.votes import Votes
from cmm_dist.utils.log import log
from cmm_dist.utils.outputs import OutputFile

# We write one task a line, which tells our submissions from those of other programs.
_SUBMISSION = OutputFile("cmm eval --submission", rb'\{\n"[^\n]*": \[\{"attempt_1": ')
_NOT_FOR_ARC = ("restarts", "noise", "early_stop", "dynamics")
_MOST_TASKS_SHOWN, _USUAL_VARIANTS = 6, 16


class Voting(Scorer):
    def use(self, task: Task) -> None:
        if given := [name for name in _NOT_FOR_ARC if getattr(self.options, name, None)]:
            raise UserError(
                f"leave out {flag(given[0])}: a model of ARC votes instead, over the variants of "
                "a task"
            )
        super().use(task)
        self.goal = Goal(min_segments=self.protocol.segments)

    def _ballots(self, problems: Sequence[Problem]) -> Ballots:
        assert self.model.embeddings, "a model of ARC has them"
        return Ballots(self.task, problems, self.model.embeddings, self.task_options.variants)

    def open(self, data: Data, quiet: bool = False) -> None:
        if not isinstance(data, str | Path):
            raise UserError("a model of ARC takes the path of its tasks")
        options, own = self.eval_options, self.task_options
        self._submission = own.submission and _SUBMISSION.check(own.submission, [data])
        self._path = fetch_shards(str(data), SPLITS) if is_url(str(data)) else Path(data)
        self._tasks = open_tasks(self._path, options.skip_bad)
        self.problems = self._tasks.to_answer(options.split)[: options.limit]
        if not any(problem.answers for problem in self.problems):
            if not quiet and not self._submission:
                raise UserError(f"{data} has no solutions to score against; add --submission FILE")
            if options.rows:
                raise UserError(f"{data} has no solutions to score against; leave out --rows")
        self.ballots = self._ballots(self.problems)
        self.total = len(self.ballots)
        if not quiet and (seen := self.ballots.trained_on):
            log.warning(f"the model trained on the test outputs of {listed(seen)}")
        self._pooled, self._earlier = self._votes_to_pool() if own.pool_votes else ([], Votes())

    def _votes_to_pool(self) -> tuple[list[int], Votes]:
        if folder := self.model.folder:
            steps, votes = earlier_votes(RunFolder(folder.parent), self.model.notes.get("step", 0))
            if any(map(votes.has_any_on, self.problems)):
                return steps, votes
        raise UserError(
            "--pool-votes: the model has no earlier votes on these tasks. Votes are kept only "
            "from the evaluations during training (run.eval_every), which use the run's "
            "validation tasks, or its test tasks if it has none"
        )

    def parts(self, slots: int) -> Iterator[Part]:
        return self.ballots.parts(slots)

    def judge(self, part: Part, attempts: np.ndarray) -> Rows:
        """A row for each vote: the last answer, cropped and with its variant undone."""
        picks, canvas, (polls, chosen) = attempts["surest"], Arc(self.task.size), part.about
        grids = map(variants.undo, chosen, map(canvas.crop, picks["answer"]))
        halting = torch.from_numpy(picks["halting"].astype(np.float64)).sigmoid().numpy()
        return {
            "poll": np.array(polls),
            "grid": np.array([*map(to_text, grids)]),
            "halting": halting,
        }

    def gather(self, judged: Iterable[Mapping[str, Any]]) -> Rows:
        """Count the votes, and return a row for each task that has solutions."""
        self.votes = _counted(judged)
        if not self.total:  # only rank 0 has opened the tasks
            return {}
        self.votes.add_json(self._earlier.to_json())
        scored = [problem for problem in self.problems if problem.answers]
        scores = [self.votes.scores([problem]) for problem in scored]
        names = ["pass@2", *scores[0]] if scores else []
        rows = {name: np.array([each[name] for each in scores]) for name in names}
        return {"key": np.array([problem.name for problem in scored]), **rows}

    def metrics(self, rows: Rows) -> dict[str, float]:
        names = sorted(rows.keys() - {"key"}, key=("pass@1", "pass@2", "exact", "cell").index)
        return {"puzzles": len(rows.get("key", ()))} | {n: float(rows[n].mean()) for n in names}

    def rows(self, rows: Rows) -> Rows:
        return rows

    def save(self, run: RunFolder, step: int) -> None:
        keep_votes(run, step, self.votes)

    def origin(self) -> dict[str, Any]:
        split = self.problems[0].split
        overlap = count_overlap(self._path, split) if split and is_shard_folder(self._path) else 0
        about = {"source": self._tasks.name, "split": split if split != "train" else None}
        return about | {"skipped": self._tasks.skipped, "overlap": overlap}

    def report(self, rows: Rows) -> dict[str, Any]:
        """This also writes the submission, if one was asked for."""
        votes, problems = self.votes, self.problems
        if self._submission:
            lines = (f"{json.dumps(p.name)}: {json.dumps(votes.entry(p))}" for p in problems)
            content = "{\n" + ",\n".join(lines) + "\n}\n"
            remedy = ". The votes are kept; run the command again with another --submission"
            _SUBMISSION.write(self._submission, content, remedy)
        return {
            **self.origin(),
            "segments": self.protocol.segments,
            "tasks": len(problems),
            "variants": self.ballots.most_variants,
            "pooled_steps": self._pooled,
            "trained_on_test_outputs": self.ballots.trained_on,
            "submission": self.task_options.submission,
            **self.metrics(rows),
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
            yield "\nexact and cell score each variant's answer before the vote"
        if report["submission"]:
            yield f"\nThe attempts are in {report['submission']}"

    @classmethod
    def gallery(
        cls, model: Predictor, data: Path, split: str, count: int | None, budget: int, segments: int
    ) -> dict[str, Any]:
        """The attempts at `count` tasks, or else at as many as `budget` segments pay for."""
        from cmm_dist.tasks.arc.gallery import gallery  # it loads matplotlib

        runs = max(1, budget // segments)
        tasks = count or min(_MOST_TASKS_SHOWN, runs)
        voters = _USUAL_VARIANTS if count else runs // tasks
        scorer = cls(model, SolveOptions.of(segments=segments, variants=voters, compile=False))
        return gallery(list(scorer.answer(open_tasks(data).to_answer(split)[:tasks])), split)

    def solve(self, given: Any, history: bool = False) -> Iterator[Attempts]:
        if not isinstance(given, str | Path) or not (given == "-" or os.path.exists(given)):  # noqa: PTH110
            raise UserError(
                f"a model of ARC takes the path of tasks, and {str(given)[:80]} is not a path "
                "that exists"
            )
        return self.answer(open_tasks(Path(given), self.options.skip_bad).to_answer())

    def answer(self, problems: Sequence[Problem]) -> Iterator[Attempts]:
        """Yield the attempts at each test input, one task after another."""
        recursion, segments = self.model.recursion(), self.protocol.segments
        slots = self.options.batch_size or default_slots(recursion)
        recursion, _ = self.prepare(recursion, [range(len(self._ballots(problems)))], slots)
        for problem in problems:
            ballots = self._ballots([problem])
            votes = _counted(
                self.judge(part, np.concatenate([*self.attempts(recursion, part, slots)]))
                for part in ballots.parts(slots)
            )
            for index, grids in enumerate(votes.attempts(problem)):
                tried = [grid.tolist() for grid in grids]
                question, runs = problem.questions[index].tolist(), ballots.most_variants
                common: Any = question, tried[0], "unchecked", segments, runs, self.task
                yield Attempts(*common, attempts=tried, problem=problem, index=index)


def _counted(judged: Iterable[Mapping[str, Any]]) -> Votes:
    votes = Votes()
    for rows in judged:
        for poll, grid, halting in zip(rows["poll"], rows["grid"], rows["halting"], strict=True):
            votes.add(poll, grid, halting)
    return votes
