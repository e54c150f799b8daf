"""The endless stream of ARC's training batches.

An epoch takes the tasks in random order, each in one random variant and with all its pairs. One
pair of each task stays in the corner, where test inputs lie, and the others are shifted. An epoch
is seeded by its number, so any batch is found without making those before it.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.tasks.arc import Arc, variants
from cmm_dist.tasks.arc.shards import read_problems


class ArcStream:
    """Global batches from `start` on, as inputs, labels and identifiers.

    Only the rows in `wanted` are filled in, so that a rank does not make the others' rows.
    """

    def __init__(
        self,
        folder: Path,
        batch_size: int,
        seed: int,
        start: int = 0,
        wanted: Sequence[int] | None = None,
    ) -> None:
        self.catalogue, problems = read_problems(folder)
        self._task = Arc(read_manifest(folder).task.size)
        self._pairs = [pair for problem in problems for pair in problem.demonstrations]
        self._counts = np.array([len(problem.demonstrations) for problem in problems])
        self._size, self._seed, self._position = batch_size, seed % 2**64, start * batch_size
        self._wanted = range(batch_size) if wanted is None else wanted
        self._epoch = -1

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        task, ids = self._task, np.zeros(self._size, np.int64)
        inputs, labels = np.zeros((2, self._size, task.seq_len), np.uint8)
        for row in self._wanted:
            epoch, place = divmod(self._position + row, len(self._pairs))
            if epoch != self._epoch:
                self._draw(epoch)
            ids[row] = self._ids[place]
            variant = self.catalogue.variants[ids[row]]
            question, answer = (variants.apply(variant, g) for g in self._pairs[self._order[place]])
            room = task.size + 1 - np.maximum(question.shape, answer.shape)
            corner = (self._shifts[place] * room).astype(int).tolist()
            inputs[row], labels[row] = task.encode(question, *corner), task.encode(answer, *corner)
        self._position += self._size
        return inputs, labels, ids

    def _draw(self, epoch: int) -> None:
        rng, counts = np.random.default_rng([epoch, self._seed]), self._counts
        turns = rng.permutation(len(counts))  # of each task
        self._order = (np.repeat(turns, counts) + rng.random(len(self._pairs))).argsort()
        choices = rng.integers([len(ids) for ids in self.catalogue.ids])
        chosen = [ids[choice] for ids, choice in zip(self.catalogue.ids, choices, strict=True)]
        self._ids = np.repeat(chosen, counts)[self._order]
        shifts = rng.random((len(self._pairs), 2))
        counts = counts[counts > 0]  # all of a task's demonstrations may have been left out
        shifts[counts.cumsum() - 1 - rng.integers(counts)] = 0
        self._shifts, self._epoch = shifts[self._order], epoch

    def task_weights(self, *arguments: Any) -> Any:
        """The puzzle embeddings that the trainer learns for this stream's identifiers."""
        from cmm_dist.tasks.arc.puzzle_table import PuzzleTable  # it imports torch

        return PuzzleTable(self.catalogue, *arguments)

    def close(self) -> None:
        """Do nothing, because this stream has no thread or open file."""
