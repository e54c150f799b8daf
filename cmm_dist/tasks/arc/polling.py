"""Build the network's inputs for a vote: each test input in each variant of its task."""

import typing
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from cmm_dist.data.catalogue import Catalogue
from cmm_dist.errors import UserError
from cmm_dist.evaluation.scorer import Part
from cmm_dist.tasks import Task
from cmm_dist.tasks.arc import Arc, variants
from cmm_dist.tasks.arc.problem import Problem, listed
from cmm_dist.tasks.arc.votes import Votes


class Table(typing.Protocol):
    """A model's puzzle embeddings, or a trainer's."""

    @property
    def catalogue(self) -> Catalogue: ...
    def of(self, ids: np.ndarray) -> np.ndarray: ...


def task_in(catalogue: Catalogue, problem: Problem) -> int | None:
    """Return the task's index. A task from a training set was learned with its test pairs too."""
    found = catalogue.find(problem.key, problem.name)
    return catalogue.find(problem.for_training().key, problem.name) if found is None else found


def no_embedding(problems: Sequence[Problem]) -> str:
    them = "it" if len(problems) == 1 else "them"
    return (
        f"the model has no embedding for {listed(problem.name for problem in problems)}: it can "
        f"answer only the tasks whose demonstrations it was trained on. Add {them} with `cmm "
        "shards --task arc --train OLD_SHARDS --test NEW_TASKS --out SHARDS`, and go on training "
        "with data.path=SHARDS run.init_from=MODEL and a new run.dir"
    )


class Ballots:
    """Each test input in the first `limit` variants that the model has of its task."""

    def __init__(
        self, task: Task, problems: Sequence[Problem], table: Table, limit: int | None = None
    ) -> None:
        self._task, self._table = Arc(task.size), table
        self._asked: list[tuple[Problem, np.ndarray]] = []
        places = [task_in(table.catalogue, problem) for problem in problems]
        if unknown := [p for p, place in zip(problems, places, strict=True) if place is None]:
            raise UserError(no_embedding(unknown))
        for problem, place in zip(problems, places, strict=True):
            if (side := max(max(grid.shape) for grid in problem.questions)) > task.size:
                raise UserError(f"{problem.name} has a side of {side}, beyond the model's {task}")
            self._asked.append((problem, table.catalogue.ids[place or 0][:limit]))
        self.trained_on = [
            p.name for p in problems if table.catalogue.find(p.key, p.name) is None
        ]  # with their test outputs
        self.most_variants = max((len(ids) for _, ids in self._asked), default=0)

    def __len__(self) -> int:
        return sum(len(ids) * len(problem.questions) for problem, ids in self._asked)

    def _rows(self) -> Iterator[tuple[str, np.ndarray, int]]:
        for problem, ids in self._asked:
            for question in problem.questions:
                poll = Votes.poll_of(problem, question)
                yield from ((poll, question, identifier) for identifier in ids)

    def parts(self, slots: int) -> Iterator[Part]:
        """A part's `about` holds the poll that each of its rows votes in, and its variant."""
        rows = self._rows()
        while batch := list(islice(rows, slots)):
            polls, questions, ids = zip(*batch, strict=True)
            chosen = self._table.catalogue.variants[list(ids)]
            cells = [self._task.encode(grid) for grid in map(variants.apply, chosen, questions)]
            yield Part(np.stack(cells), (np.array(polls), chosen), self._table.of(np.array(ids)))
