"""Held-out puzzles that are training puzzles too, as they stand or in disguise."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.log import log
from cmm_dist.tasks import Task
from cmm_dist.tasks.base import hash_boards

Questions = Callable[[], Iterable[np.ndarray]]
"""Gives blocks of questions [n, S], afresh at each call."""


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
    return manifest.task.files().count_overlap(Path(folder), split)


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


def count_leaks(task: Task, train: Questions, held_out: Questions) -> dict[str, int]:
    """How many held-out puzzles are `equivalent` to a training puzzle, and how many `identical`.

    Cheap signatures find the suspects, and only those get the exact test.
    """
    signatures = KeySet(task.signature(block) for block in held_out())
    suspects, exact, literal = [], [], []
    for block in train():
        keys = task.signature(block)
        if (shared := signatures.holds(keys)).any():
            suspects.append(keys[shared])
            exact.append(task.identity(block[shared]))
            literal.append(hash_boards(block[shared]))
    counts = {"equivalent": 0, "identical": 0}
    if suspects:
        signatures, identities, boards = KeySet(suspects), KeySet(exact), KeySet(literal)
        for block in held_out():
            block = block[signatures.holds(task.signature(block))]
            counts["equivalent"] += int(identities.holds(task.identity(block)).sum())
            counts["identical"] += int(boards.holds(hash_boards(block)).sum())
    return counts


def warn_of_leaks(split: str, total: int, counts: dict[str, int]) -> None:
    if counts["equivalent"]:
        log.warning(
            f"{counts['equivalent']:,} of {total:,} {split} puzzles equal a training puzzle: "
            f"{counts['identical']:,} as they stand, the rest in disguise (relabelled, permuted or "
            "turned). A score on them overstates how the model does on new puzzles"
        )
