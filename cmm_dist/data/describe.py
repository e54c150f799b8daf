"""What a puzzle file, an array folder or a shard folder holds."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.data.puzzles import has_label
from cmm_dist.data.readers.files import splits_in
from cmm_dist.data.readers.reader import find_reader
from cmm_dist.data.readers.sources import LABELLED_SEARCHED, PuzzleSource, open_puzzles
from cmm_dist.data.shards.manifest import SPLITS, is_shard_folder, read_manifest, verify_shards
from cmm_dist.data.shards.overlap import measure_overlap

PLACES_NAMED = 20


def describe(
    path: Path | str,
    *,
    skip_bad: bool = False,
    task: str | None = None,
    hints: Mapping[str, Any] = {},
) -> dict[str, Any]:
    """A summary that JSON can hold. A damaged shard, or a bad row unless skipped, is an error."""
    path = Path(path)
    if path.is_dir() and is_shard_folder(path):
        verify_shards(path)
        manifest = read_manifest(path)
        extras = {"shards": len(manifest.shards), "checksums_verified": True}
        return {"kind": "shards", "path": str(path), **manifest.summary(), **extras}
    if own := find_reader(task, path, hints=hints).describe(path, skip_bad):
        return own
    splits = [split for split in SPLITS if split in splits_in(path)]
    if not splits:
        source = open_puzzles(path, labelled=False, skip_bad=skip_bad, task=task, hints=hints)
        return {"kind": "puzzles", "path": str(path), **_describe_source(source)}

    def opened(split: str, originals: bool = False) -> PuzzleSource:
        source = open_puzzles(
            path,
            split=split,
            labelled=False,
            skip_bad=skip_bad,
            task=task,
            originals=originals,
            hints=hints,
        )
        source.quiet = originals
        return source

    def questions(split: str) -> Iterator[np.ndarray]:
        return (block.inputs for block in opened(split, originals=True))

    sources = {split: opened(split) for split in splits}
    parts = {split: _describe_source(source) for split, source in sources.items()}
    leaks = {
        split: measure_overlap(source.task, questions("train"), np.concatenate([*questions(split)]))
        for split, source in sources.items()
        if split != "train" and "train" in sources and source.task == sources["train"].task
    }
    return {
        "kind": "splits",
        "path": str(path),
        "task": sources[splits[0]].task.name,
        "size": sources[splits[0]].task.size,
        "counts": {split: part["puzzles"] for split, part in parts.items()},
        "splits": parts,
        "leaks": leaks,
    }


def _describe_source(source: PuzzleSource) -> dict[str, Any]:
    task, puzzles, labelled = source.task, 0, 0
    blanks, ratings = _Range(), _Range()
    solutions = np.zeros(3, np.int64)
    named: dict[int, list[int]] = {0: [], 2: []}
    for rows in source.rows(labelled=False):
        puzzles += len(rows)
        if task.has_clues:
            blanks.add(task.blanks(rows["inputs"]).sum(1))
        ratings.add(rows["rating"][~np.isnan(rows["rating"])])
        answered = has_label(rows)
        searched = rows[~answered | (labelled + answered.cumsum() <= LABELLED_SEARCHED)]
        labelled += int(answered.sum())
        if len(searched) and task.has("solve"):
            counts = task.solve(searched["inputs"])[1]
            solutions += np.bincount(counts, minlength=3)
            for count, places in named.items():
                places += searched["place"][counts == count][: PLACES_NAMED - len(places)].tolist()
    none, one, several = solutions.tolist()
    return {
        "task": task.name,
        "size": task.size,
        "source": source.source,
        "puzzles": puzzles,
        "labelled": labelled,
        "blanks": blanks.summary(),
        "ratings": ratings.summary(),
        "searched": one + none + several if task.has("solve") else None,
        "solutions": {"one": one, "none": none, "several": several} if task.has("solve") else None,
        "no_solution_at": named[0],
        "several_solutions_at": named[2],
        "skipped": source.skipped,
        "bad_rows": source.faults,
    }


class _Range:
    def __init__(self) -> None:
        self._count, self._mean, self._least, self._most = 0, 0.0, math.inf, -math.inf

    def add(self, values: np.ndarray) -> None:
        if len(values):
            total = self._count + len(values)
            self._mean = self._mean * (self._count / total) + float((values / total).sum())
            self._count = total
            self._least = min(self._least, values.min().item())
            self._most = max(self._most, values.max().item())

    def summary(self) -> dict[str, float] | None:
        if not self._count:
            return None
        mean = round(self._mean, 2)
        return {"count": self._count, "min": self._least, "mean": mean, "max": self._most}
