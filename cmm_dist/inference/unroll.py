"""The one loop that runs puzzles from their initial state, segment by segment, without noise."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.inference.runtime import answers_of, cells_for, default_slots
from cmm_dist.model.recursion import Recursion, State


class Segment(NamedTuple):
    x: Tensor
    before: State
    state: State
    logits: Tensor  # float32 [B, cells, vocabulary]
    halting: Tensor  # float32 [B]


@torch.no_grad()
def unroll(recursion: Recursion, cells: Tensor, puzzles: Tensor | None = None) -> Iterator[Segment]:
    """Endless. `cells` is int64 [B, cells], on the recursion's device, as are `puzzles`."""
    x = recursion.embed(cells, puzzles)
    state = recursion.initial(x)
    while True:
        before, state = state, recursion.segment(state, x)
        logits, halting = recursion.read(state.z_h)
        yield Segment(x, before, state, logits, halting[:, 0])


class History(NamedTuple):
    answers: np.ndarray  # tokens [segments, n, cells]
    halts: np.ndarray  # bool [segments, n]

    def halting_pick(self) -> np.ndarray:
        """Each puzzle's answer when the halting head first says stop, or else its last."""
        segment = np.where(self.halts.any(0), self.halts.argmax(0), len(self.halts) - 1)
        return self.answers[segment, np.arange(len(segment))]


def follow(
    recursion: Recursion,
    inputs: np.ndarray,
    segments: int,
    batch_size: int | None = None,
    on_segment: Callable[[], None] = lambda: None,
) -> History:
    """Every answer on the way to `segments`, for the questions `inputs`, [n, cells]."""
    slots = batch_size or default_slots(recursion)
    answers = np.empty((segments, *inputs.shape), recursion.network.task.token_type)
    halts = np.empty((segments, len(inputs)), bool)
    for start in range(0, len(inputs), slots):
        rows = slice(start, start + slots)
        batch, count = inputs[rows], len(inputs[rows])
        if recursion.execution.compile:  # another shape would be another compilation
            batch = np.resize(batch, (slots, batch.shape[1]))
        steps = islice(unroll(recursion, cells_for(recursion, batch)), segments)
        for index, segment in enumerate(steps):
            answers[index, rows] = answers_of(segment.logits)[:count]
            halts[index, rows] = (segment.halting > 0).cpu().numpy()[:count]
            on_segment()
    return History(answers, halts)


def found_and_lost(puzzles: Puzzles, history: History) -> np.ndarray:
    """Two counts: the puzzles that were ever answered right, and those of them that end wrong."""
    right = np.stack([puzzles.right(answers) for answers in history.answers])
    found = right.any(0)
    return np.array([found.sum(), (found & ~right[-1]).sum()])
