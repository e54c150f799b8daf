"""Keeps a sequence's answer the same, however long the others in its file are."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from cmm_dist.evaluation.protocol import Protocol
from cmm_dist.evaluation.scorer import Part, Scorer
from cmm_dist.evaluation.search import Goal, new_attempts
from cmm_dist.model.recursion import Recursion
from cmm_dist.tasks.pairs import Pairs


class PairScorer(Scorer):
    def search(
        self,
        recursion: Recursion,
        boards: Part,
        protocol: Protocol,
        goal: Goal,
        slots: int,
        on_segment: Callable[[], None] = lambda: None,
    ) -> Iterator[np.ndarray]:
        """On a canvas that has grown, the pairs that fit the model's own still run on that one.

        Attention sees the padding, so more of it than in training would change their answers.
        """
        own, how = self.model.task, (protocol, goal, slots, on_segment)
        if self.task == own or not self.model.network.takes_longer:
            yield from super().search(recursion, boards, *how)
            return
        assert isinstance(own, Pairs)
        used = boards.questions > 0
        if boards.about:
            used |= self.task.scored(boards.questions, boards.about[0])
        longer = np.asarray(used[:, own.size :].any(1))
        attempts = new_attempts(boards.questions, protocol, goal)
        if longer.any():
            attempts[longer] = np.concatenate([*super().search(recursion, boards[longer], *how)])
        if not longer.all():
            trained = self.model.recursion(own, replace(recursion.execution, compile=False))
            cut = Part(boards.questions[~longer, : own.size], ())
            found = np.concatenate([*super().search(trained, cut, *how)])
            attempts[~longer] = _padded(found, attempts.dtype, self.task.size, own.end_token)
        yield attempts


def _padded(records: np.ndarray, dtype: np.dtype, length: int, token: int) -> np.ndarray:
    """Attempts or picks, with every answer in them filled up to `length` with `token`."""

    def pad(answers: np.ndarray) -> np.ndarray:
        rest = np.full((*answers.shape[:-1], length - answers.shape[-1]), token, answers.dtype)
        return np.concatenate([answers, rest], -1)

    padded = np.zeros(records.shape, dtype)
    for name in dtype.names or ():
        if dtype[name].base.names:
            padded[name] = _padded(records[name], dtype[name].base, length, token)
        elif name == "history":
            for index, history in np.ndenumerate(records[name]):
                padded[name][index] = [*map(pad, history or ())]
        else:
            padded[name] = pad(records[name]) if name in ("answer", "trail") else records[name]
    return padded
