"""ARC in a shard folder: one record a split, with the catalogue in the training split's."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cmm_dist.data.catalogue import Catalogue
from cmm_dist.data.shards.manifest import SPLITS, Shard, read_manifest
from cmm_dist.data.shards.tars import read_arrays, write_arrays
from cmm_dist.errors import UserError
from cmm_dist.tasks.arc import Arc
from cmm_dist.tasks.arc.problem import Problem


def write_problems(
    folder: Path, task: Arc, problems: Sequence[Problem], catalogue: Catalogue
) -> list[Shard]:
    """The training split has every task's demonstrations, and nothing else."""
    rows: dict[str, list[tuple[int, np.ndarray, np.ndarray]]] = {split: [] for split in SPLITS}
    for index, problem in enumerate(problems):
        rows["train"] += [(index, *pair) for pair in problem.demonstrations]
        answers = problem.answers or [np.zeros((0, 0), np.uint8)] * len(problem.questions)
        rows[problem.split] += [(index, *p) for p in zip(problem.questions, answers, strict=True)]
    shards = []
    for split in filter(rows.get, SPLITS):
        tasks, inputs, labels = zip(*rows[split], strict=True)
        arrays = {
            "inputs": np.stack([task.encode(grid) for grid in inputs]),
            "labels": np.stack([task.encode(grid) for grid in labels]),
            "tasks": np.array(tasks, np.int32),
        } | (catalogue.arrays() if split == "train" else {})
        shards += write_arrays(folder, split, [(0, arrays)])
    return shards


def read_problems(folder: Path) -> tuple[Catalogue, list[Problem]]:
    """The tasks are in the catalogue's order."""
    manifest = read_manifest(folder)
    if not isinstance(task := manifest.task, Arc):
        raise UserError(f"{folder} holds {task} puzzles, and not ARC tasks")
    records = {s: read_arrays(folder, *entry) for s in SPLITS for entry in manifest.records(s)}
    catalogue, problems = Catalogue.from_arrays(records["train"]), []

    def grids(split: str, field: str, index: int) -> list[np.ndarray]:
        rows = records[split][field][records[split]["tasks"] == index]
        return [task.crop(row) for row in rows if row.any()]

    for index, (name, ids) in enumerate(zip(catalogue.names.tolist(), catalogue.ids, strict=True)):
        split = next(s for s in reversed(records) if index in records[s]["tasks"])
        shown = zip(grids("train", "inputs", index), grids("train", "labels", index), strict=True)
        questions, answers = (
            grids(split, field, index) if split != "train" else [] for field in ("inputs", "labels")
        )
        variants, key = catalogue.variants[ids], str(catalogue.keys[index])
        problems.append(Problem(name, list(shown), questions, answers, split, variants, key))
    return catalogue, problems
