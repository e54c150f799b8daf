"""Find the held-out puzzles that are also training puzzles, as they stand or under a symmetry."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from cmm_dist.data.puzzles import block_rows
from cmm_dist.data.readers.reader import reader_for
from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.tasks import Task
from cmm_dist.tasks.base import hash_boards


def count_overlap(folder: Path | str, split: str) -> int:
    """How many puzzles of a held-out split are trained on, in a shard folder of any release.

    A puzzle counts if it equals a training puzzle, also under one of the task's symmetries. The
    result is 0 for the training split, and for a split that the folder lacks.
    """
    manifest = read_manifest(folder)
    if (recorded := manifest.leaks.get(split)) is None:
        return 0
    if "equivalent" in recorded:
        return int(recorded["equivalent"])
    return reader_for(manifest.task).count_overlap(Path(folder), split)


def overlap_note(count: int, split: str) -> str:
    """The words that stand beside a score on a split that overlaps training."""
    verb = "is" if count == 1 else "are"
    return f"{count:,} of the {split} puzzles {verb} also in the training split"


class KeySet:
    """A set of 64-bit keys, at eight bytes each."""

    def __init__(self, blocks: Iterable[np.ndarray]) -> None:
        self._keys = np.concatenate([np.empty(0, np.uint64), *blocks])
        self._keys.sort()
        # Nearly every key that is asked for is absent, and this table says so without a search.
        self._maybe = np.zeros(2**20, bool)
        self._maybe[self._keys >> np.uint64(44)] = True

    def holds(self, keys: np.ndarray) -> np.ndarray:
        found = self._maybe[keys >> np.uint64(44)]
        places = np.searchsorted(self._keys, keys[found])
        found[found] = self._keys.take(places, mode="clip") == keys[found]
        return found


class PuzzleSet:
    """A set of questions [n, S], in which two are equal if a symmetry takes one to the other.

    The task's cheap `signature` finds the possible matches, and only those get its exact
    `identity`. The questions may be a memory map.
    """

    def __init__(self, task: Task, questions: np.ndarray) -> None:
        self._task, self._questions = task, questions
        self._signatures = keys_of(task, task.signature, questions)
        self._signature_set = KeySet([self._signatures])
        self._identities = np.zeros(len(questions), np.uint64)  # 0 until one is needed

    def holds(self, questions: np.ndarray, signatures: np.ndarray | None = None) -> np.ndarray:
        """bool [n]: which of `questions` are in the set. Pass their `signatures` if known."""
        task = self._task
        if signatures is None:
            signatures = keys_of(task, task.signature, questions)
        found = self._signature_set.holds(signatures)
        if task.has("signature") and found.any():
            members = KeySet([signatures[found]]).holds(self._signatures)
            missing = members & (self._identities == 0)
            self._identities[missing] = keys_of(task, task.identity, self._questions[missing])
            identities = keys_of(task, task.identity, questions[found])
            found[found] = np.isin(identities, self._identities[members])
        return found


def keys_of(
    task: Task, key: Callable[[np.ndarray], np.ndarray], questions: np.ndarray
) -> np.ndarray:
    """uint64 [n]: `key` of the questions, computed a block at a time to bound its memory."""
    step = block_rows(task)
    blocks = (np.array(questions[at : at + step]) for at in range(0, len(questions), step))
    return np.concatenate([np.empty(0, np.uint64), *map(key, blocks)])


def measure_overlap(
    task: Task, train: Iterable[np.ndarray], held_out: np.ndarray
) -> dict[str, int]:
    """How many held-out questions are `equivalent` to a training one, and how many `identical`.

    `train` gives blocks of questions.
    """
    members = PuzzleSet(task, held_out)
    shared = np.concatenate([held_out[:0], *(block[members.holds(block)] for block in train)])
    if not len(shared):
        return {"equivalent": 0, "identical": 0}
    boards, trained_on = (keys_of(task, hash_boards, each) for each in (held_out, shared))
    return {
        "equivalent": int(PuzzleSet(task, shared).holds(held_out).sum()),
        "identical": int(np.isin(boards, trained_on).sum()),
    }
