"""Choose the puzzles of each split, by drawing them from a source or by generating them.

Puzzles that a symmetry of the task takes to each other form a class. Unless the user asks to keep
the overlap, no class has puzzles in two splits.
"""

import inspect
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from cmm_dist.data.puzzles import Puzzles, Spool, block_rows, to_rows
from cmm_dist.data.readers.sources import PuzzleSource
from cmm_dist.data.recipe import DEFAULT_COUNT, Recipe
from cmm_dist.data.shards.manifest import SPLITS
from cmm_dist.data.shards.overlap import KeySet, PuzzleSet, keys_of
from cmm_dist.errors import UserError
from cmm_dist.tasks.base import Task, hash_boards, scramble
from cmm_dist.tasks.contract import checked_pairs
from cmm_dist.utils.log import log

_NO_KEYS = np.empty(0, np.uint64)
_NOUNS = {"train": "training puzzles", "validation": "validation puzzles", "test": "test puzzles"}


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """A stream for each purpose, so that changing one flag leaves the other draws as they were."""
    return np.random.default_rng([*purpose.encode(), seed])


class Splits:
    """The chosen puzzles of each split, in scratch files."""

    def __init__(
        self, task: Task, recipe: Recipe, sources: Mapping[str, PuzzleSource], scratch: Path
    ) -> None:
        self._task, self._recipe, self._scratch = task, recipe, scratch
        self.spools = {split: Spool(scratch / split, task) for split in SPLITS}
        self.removed = Counter[str]()
        """By held-out split: how many training puzzles were left out for being in it."""
        self._held_out: dict[str, PuzzleSet] = {}
        # Held-out puzzles come first, so that they stay the same when --count changes.
        for split, count in (("test", recipe.test_count), ("validation", None)):
            if split in sources:
                self._draw(split, sources[split], count, 0)
        if "train" in sources:
            validation = 0 if "validation" in sources else recipe.validation
            self._draw("train", sources["train"], recipe.count, validation)
        if recipe.generate:
            self._generate_missing()

    def held_out(self) -> dict[str, PuzzleSet]:
        """The held-out splits that are chosen so far, or none if the overlap is to be kept."""
        for split in () if self._recipe.keep_overlap else ("test", "validation"):
            if split not in self._held_out and len(spool := self.spools[split]):
                self._held_out[split] = PuzzleSet(self._task, spool.questions())
        return self._held_out

    def _draw(
        self, split: str, source: PuzzleSource, count: int | None, validation: int | None
    ) -> None:
        """Take `count` puzzles (None: all) for `split`, and set `validation` others aside.

        If `validation` is None, it is as many as `count` leaves over, up to DEFAULT_COUNT. Each row
        gets a random rank and the lowest ranks win, in one pass. The winners keep their order.
        """
        if validation is None and count is None:
            validation = 0
        reserved = DEFAULT_COUNT if validation is None else validation
        rng, apart = random_stream(self._recipe.seed, split), not self._recipe.keep_overlap
        wanted = None if count is None else count + reserved
        pool = _Pool(source, self._scratch, self.held_out(), wanted, apart and reserved > 0, rng)
        if not len(pool.order):
            raise UserError(
                f"all {pool.total:,} {_NOUNS[split]} of {source.name} equal a held-out puzzle, "
                "also counting symmetries, so none would be left. Give other puzzles, or add "
                "--keep-overlap"
            )
        # From here on, a number is a position in the order of rank.
        firsts = pool.first_of_each_class()
        start = int(firsts.searchsorted(count)) if count else len(firsts)
        if validation and (start := min(start, len(firsts) - validation)) < 1:
            raise UserError(
                f"--validation {validation} leaves none of the {len(firsts):,} different puzzles "
                f"of {source.name} to train on; set aside fewer"
            )
        aside = firsts[start : start + reserved]
        is_aside = pool.copies_of(aside, count)
        chosen = np.flatnonzero(~is_aside)[:count]
        for rows, (is_chosen, is_validation) in pool.blocks(chosen, aside):
            self.spools[split].append(source.label(rows[is_chosen]))
            self.spools["validation"].append(source.label(rows[is_validation]))

        # Only the rows that would have been drawn count as removed.
        end = chosen[-1] if len(chosen) == count else len(pool.order)
        removed = pool.removed_before(end)
        removed["validation"] += int(is_aside[:end].sum() - (aside < end).sum())
        for held_out, number in (+removed).items():
            log.info(
                f"removed {number:,} {_NOUNS[split]} that equal a {held_out} puzzle, also counting "
                "symmetries; --keep-overlap keeps them"
            )
        if split == "train":
            self.removed = removed
            if pool.total > len(chosen) + removed.total() + (validation or 0):
                log.info(
                    f"drew {len(chosen):,} of the {pool.total:,} training puzzles with seed "
                    f"{self._recipe.seed}; --count N draws another number, and --count all takes "
                    "every one"
                )
            elif count not in (None, DEFAULT_COUNT, len(chosen)):
                log.warning(f"--count {count}: only {len(chosen):,} puzzles are available")

    def _generate_missing(self) -> None:
        task, recipe = self._task, self._recipe
        class_of = hash_boards if recipe.keep_overlap else task.signature
        tests = len(self.spools["test"]) or recipe.test_count or DEFAULT_COUNT
        validation = min(tests, DEFAULT_COUNT) if recipe.validation is None else recipe.validation
        counts = {"test": tests, "validation": validation, "train": recipe.count or 0}
        taken: list[np.ndarray] = []
        for quarter, (split, count) in enumerate(counts.items()):
            if not len(self.spools[split]):
                self._generate(split, count, class_of, KeySet(taken), None)
                classes = keys_of(task, class_of, self.spools[split].questions())
                # Repeats show that there are few classes, as in 4x4 Sudoku. A held-out split then
                # keeps to its own quarter of them, or it would leave none for training.
                if split != "train" and len(np.unique(classes)) < 0.9 * count:
                    self._generate(split, count, class_of, KeySet(taken), quarter)
            if split != "train":
                taken.append(keys_of(task, class_of, self.spools[split].questions()))

    def _generate(
        self,
        split: str,
        count: int,
        class_of: Callable[[np.ndarray], np.ndarray],
        taken: KeySet,
        quarter: int | None,
    ) -> None:
        """Fill a split with distinct puzzles, of classes that are in `quarter` and not `taken`."""
        task, recipe = self._task, self._recipe
        spool = self.spools[split] = Spool(self._scratch / f"{split}-{quarter}", task)
        rng, seen, misses = random_stream(recipe.seed, split), set[int](), 0
        while missing := count - len(spool):
            wanted = min(max(missing, misses), block_rows(task))
            inputs, labels = generated(task, wanted, rng, recipe.clues)
            classes, new = class_of(inputs), list[int]()
            allowed = ~taken.holds(classes)
            if quarter is not None:
                allowed &= scramble(classes + np.uint64(recipe.seed % 2**64)) % 4 == quarter
            for row, key in enumerate(hash_boards(inputs).tolist()):
                if key not in seen and allowed[row] and len(new) < missing:
                    new.append(row)
                seen.add(key)
            spool.append(to_rows(Puzzles(task, inputs[new], labels[new])))
            misses = 0 if new else misses + wanted
            if misses > 2000 + 4 * len(seen):
                share = "; --keep-overlap lets the splits share puzzles that differ by a symmetry"
                raise UserError(
                    f"only about {len(seen):,} different puzzles of this kind exist for a {task}, "
                    f"too few for {count:,} {_NOUNS[split]} apart from the other splits. Lower "
                    "--count, --test-count or --validation, or raise --size"
                    + share
                    * (task.max_variants > 0 and not recipe.keep_overlap)
                )


class _Pool:
    """The rows of a source that may win a draw, without those that are held out.

    It holds at least the `wanted` rows of lowest rank (None: all rows). With `by_class` it holds
    rows of that many classes, so that duplicates cannot crowd out the validation puzzles.
    """

    def __init__(
        self,
        source: PuzzleSource,
        scratch: Path,
        held_out: Mapping[str, PuzzleSet],
        wanted: int | None,
        by_class: bool,
        rng: np.random.Generator,
    ) -> None:
        self.total, self._by_class = 0, by_class
        self._spool = spool = Spool(scratch / "pool", source.task)
        self._removed: dict[str, list[np.ndarray]] = {split: [] for split in held_out}
        ranks, keys, limit, next_review = [np.empty(0)], [_NO_KEYS], 1.0, wanted or 0
        # Only the winners need solving, unless those without one solution are to be passed over.
        for rows in source.rows(labelled=source.skip_bad):
            self.total += len(rows)
            rank = rng.random(len(rows))
            rows, rank = rows[rank < limit], rank[rank < limit]
            key = _NO_KEYS
            if by_class or held_out:
                key = keys_of(source.task, source.task.signature, rows["inputs"])
            for split, puzzles in held_out.items():
                found = puzzles.holds(rows["inputs"], key)
                self._removed[split].append(rank[found])
                rows, key, rank = rows[~found], key[~found], rank[~found]
            spool.append(rows)
            ranks.append(rank)
            keys.append(key)
            if wanted is not None and len(spool) > next_review:
                self._sort(ranks, keys)
                if len(firsts := self.first_of_each_class()) > wanted:
                    limit = self._ranks[firsts[wanted]]  # no row above this rank can win
                next_review = len(spool) + max(wanted // 2, len(spool) // 4)
        self._sort(ranks, keys)

    def _sort(self, ranks: list[np.ndarray], signatures: list[np.ndarray]) -> None:
        self.order = np.concatenate(ranks).argsort(kind="stable")
        self._ranks = np.concatenate(ranks)[self.order]
        self._keys = np.concatenate(signatures)[self.order] if self._by_class else self.order

    def first_of_each_class(self) -> np.ndarray:
        """Positions of rows that all differ. Without `by_class`, each row is its own class."""
        return np.sort(np.unique(self._keys, return_index=True)[1])

    def copies_of(self, positions: np.ndarray, count: int | None) -> np.ndarray:
        """A mask of the rows at `positions` and their copies. It is exact up to `count` others."""
        found = np.isin(self._keys, self._keys[positions])
        others = np.flatnonzero(~found)
        end = others[count - 1] if count and count <= len(others) else len(found)
        # Different puzzles may share a signature. The exact test is slow, so only these get it.
        if len(suspects := np.setdiff1d(np.flatnonzero(found[:end]), positions)):
            questions = self._spool.questions()
            originals = PuzzleSet(self._spool.task, questions[self.order[positions]])
            found[suspects] = originals.holds(questions[self.order[suspects]])
        return found

    def removed_before(self, position: int) -> Counter[str]:
        """By held-out split: how many of its copies rank below the row at `position`."""
        limit = self._ranks[position] if position < len(self.order) else 1.0
        ranks = {split: np.concatenate(blocks) for split, blocks in self._removed.items()}
        return Counter({split: int((found < limit).sum()) for split, found in ranks.items()})

    def blocks(self, *choices: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks of rows in the source's order, each with a mask for each set of positions."""
        masks, first = np.zeros((len(choices), len(self.order)), bool), 0
        for mask, positions in zip(masks, choices, strict=True):
            mask[self.order[positions]] = True
        for rows in self._spool.blocks():
            yield rows, masks[:, first : first + len(rows)]
            first += len(rows)


def generated(
    task: Task, count: int, rng: np.random.Generator, clues: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """`count` questions and labels from the task's generator, checked against its own rules."""
    takes_clues = len(inspect.signature(task.generate).parameters) > 2
    if clues is not None and not takes_clues:
        raise UserError(f"the generator of {task.name} takes no --clues")
    made = task.generate(count, rng, clues) if takes_clues else task.generate(count, rng)
    return checked_pairs(task, "generate", made, (count,))
