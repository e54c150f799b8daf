"""Distinct variants of each training puzzle, none of which is a held-out puzzle."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from cmm_dist.data.puzzles import Puzzles, Spool
from cmm_dist.data.shards.overlap import KeySet, PuzzleSet, keys_of
from cmm_dist.tasks import Task
from cmm_dist.tasks.base import PADDING, hash_boards
from cmm_dist.tasks.contract import checked_pairs

_CELLS_AT_ONCE = 2**22

Variants = tuple[np.ndarray, np.ndarray]  # inputs and labels, [n, count, S] each


def augmented(
    base: Spool,
    count: int,
    reveal: int,
    held_out: KeySet,
    held_out_classes: Sequence[PuzzleSet],
    rng: np.random.Generator,
    scratch: Path,
) -> Iterator[tuple[int, Puzzles]]:
    """(k, block) pairs: the first variant of every puzzle, then the second, up to `count`.

    Telling variants apart needs all of one puzzle's together, while training wants them far apart.
    So they are made puzzle by puzzle, and a scratch file turns the order round.

    No variant's hash is in `held_out`, and no added clues make one equal to a puzzle of
    `held_out_classes`.
    """
    task, first = base.task, 0
    draw = partial(_draw, task, reveal, held_out_classes, rng)
    layers = Spool(scratch / "variants", task)
    for rows in base.blocks(rows=max(1, _CELLS_AT_ONCE // (count * task.seq_len))):
        variants = np.zeros((count, len(rows)), rows.dtype)
        inputs, labels = _distinct_variants(task, rows, count, held_out, draw)
        variants["inputs"], variants["labels"] = inputs.swapaxes(0, 1), labels.swapaxes(0, 1)
        layers.scatter(variants, first, len(base))
        first += len(rows)
    for layer in range(count):
        for rows in layers.blocks(layer * len(base), (layer + 1) * len(base)):
            if (made := rows["inputs"][:, 0] != 0).any():
                yield layer + 1, Puzzles(task, rows["inputs"][made], rows["labels"][made])


def _draw(
    task: Task,
    reveal: int,
    held_out: Sequence[PuzzleSet],
    rng: np.random.Generator,
    inputs: np.ndarray,
    labels: np.ndarray,
    count: int,
) -> Variants:
    """Symmetric images, each with 0 to `reveal` of its blank cells filled in from the answer."""
    maker = "variants" if task.has("variants") else "symmetries"
    made = task.variants(inputs, labels, count, rng)
    inputs, labels = checked_pairs(task, maker, made, (len(inputs), count))
    if not reveal:
        return inputs, labels
    hidden = (inputs != labels) & (labels != PADDING)
    places = (rng.random(inputs.shape) + ~hidden).argsort(-1).argsort(-1)  # blanks first
    shown = places < rng.integers(reveal + 1, size=(*inputs.shape[:2], 1))
    easier = np.where(shown & hidden, labels, inputs).reshape(-1, task.seq_len)
    signatures = keys_of(task, task.signature, easier) if held_out else None
    for puzzles in held_out:
        found = puzzles.holds(easier, signatures)
        easier[found] = inputs.reshape(easier.shape)[found]
    return easier.reshape(inputs.shape), labels


def _distinct_variants(
    task: Task, rows: np.ndarray, count: int, held_out: KeySet, draw: Callable[..., Variants]
) -> Variants:
    """Where a puzzle has too few variants, padding fills the rest."""
    inputs, labels = draw(rows["inputs"], rows["labels"], count)
    keys = hash_boards(inputs)
    originals = hash_boards(rows["inputs"])
    ordered = np.sort(np.column_stack([originals, keys]), axis=1)
    faulty = (ordered[:, 1:] == ordered[:, :-1]).any(1) | held_out.holds(keys).any(1)
    for row in np.flatnonzero(faulty):
        puzzle = rows["inputs"][row, None], rows["labels"][row, None]
        more = inputs[row].copy(), labels[row].copy()
        inputs[row] = 0
        seen, made, misses = originals[row, None], 0, 0
        # While one variant remains, a draw finds it about once in len(seen) tries.
        while misses < 16 * len(seen):
            unique, places = np.unique(hash_boards(more[0]), return_index=True)
            new = np.sort(places[~np.isin(unique, seen) & ~held_out.holds(unique)])[: count - made]
            inputs[row, made : made + len(new)] = more[0][new]
            labels[row, made : made + len(new)] = more[1][new]
            made, misses = made + len(new), 0 if len(new) else misses + len(more[0])
            seen = np.union1d(seen, unique)
            if made == count or len(seen) > task.max_variants:
                break
            drawn = draw(*puzzle, min(max(count, 32), task.max_variants))
            more = drawn[0][0], drawn[1][0]
    return inputs, labels
