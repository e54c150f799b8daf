"""A folder of the official ARC builder, read back into tasks and their variants."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from cmm_dist.data.catalogue import NO_TASK, Catalogue
from cmm_dist.data.readers import json_file
from cmm_dist.errors import UserError
from cmm_dist.tasks.arc import BLACK, MAX_SIDE
from cmm_dist.tasks.arc.json_tasks import read_json, tasks_in
from cmm_dist.tasks.arc.problem import Pair, Problem
from cmm_dist.tasks.arc.variants import PLAIN
from cmm_dist.utils.text import read_pieces

IDENTIFIERS, TEST_TASKS = "identifiers.json", "test_puzzles.json"
_BLANK = "<blank>"
_VARIANT = re.compile(r"(.+)\|\|\|t([0-7])\|\|\|0([1-9]{9})")


def is_official_folder(folder: Path) -> bool:
    """Sudoku's and the maze's have identifiers too, but only the blank one."""
    file = folder / IDENTIFIERS
    return file.is_file() and ((folder / TEST_TASKS).is_file() or b"|||" in file.read_bytes())


def read_official(folder: Path) -> tuple[Catalogue, list[Problem]]:
    """The catalogue has the folder's own identifiers."""
    try:
        names, owners, variants = _identifiers(folder / IDENTIFIERS)
        plain = np.flatnonzero((variants == PLAIN).all(1) & (owners != NO_TASK))
        pairs = _training_pairs(folder / "train", plain)
        shown = {int(owners[identifier]): found for identifier, found in pairs.items()}
        trained = [Problem(name, shown[task]) for task, name in enumerate(names)]
    except (OSError, ValueError, KeyError, IndexError, TypeError, EOFError) as error:
        cause = error if isinstance(error, OSError) else "its files do not fit each other"
        raise UserError(
            f"{folder} is not a whole folder of the official ARC builder: {cause}"
        ) from None
    keys = np.array([problem.key for problem in trained])
    catalogue = Catalogue(np.array(names), keys, owners, variants)
    tests = _test_tasks(folder / TEST_TASKS)
    problems = []
    for problem, ids in zip(trained, catalogue.ids, strict=True):
        if test := tests.get(problem.name):
            problems.append(replace(test, split="test", variants=variants[ids]))
        if not test or test.key != problem.key:  # it may stand in a training set as well
            problems.append(replace(problem, variants=variants[ids]))
    return catalogue, problems


def _identifiers(path: Path) -> tuple[list[str], np.ndarray, np.ndarray]:
    tasks: dict[str, int] = {}
    owners, digits = [], []
    for _, entry in json_file.read_json(read_pieces(path, str(path)), str(path)):
        parts = _VARIANT.fullmatch(entry)
        name = parts[1] if parts else entry
        owners.append(NO_TASK if name == _BLANK else tasks.setdefault(name, len(tasks)))
        digits.append(parts[2] + parts[3] if parts else "0123456789")
    variants = np.frombuffer("".join(digits).encode(), np.uint8).reshape(-1, len(PLAIN)) - ord("0")
    return list(tasks), np.array(owners, np.int32), variants


def _training_pairs(folder: Path, wanted: np.ndarray) -> dict[int, list[Pair]]:
    inputs, labels, identifiers, starts = (
        np.load(folder / f"all__{name}.npy", mmap_mode="r")
        for name in ("inputs", "labels", "puzzle_identifiers", "puzzle_indices")
    )
    pairs: dict[int, list[Pair]] = {}
    for puzzle in np.flatnonzero(np.isin(identifiers, wanted)):
        pairs.setdefault(int(identifiers[puzzle]), []).extend(
            (_grid(inputs[row]), _grid(labels[row])) for row in range(*starts[puzzle : puzzle + 2])
        )
    return pairs


def _grid(tokens: np.ndarray) -> np.ndarray:
    """Return the grid from a canvas of tokens, wherever on the canvas it was placed."""
    canvas = np.array(tokens).reshape(MAX_SIDE, MAX_SIDE)
    rows, columns = np.nonzero(canvas >= BLACK)
    grid = canvas[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    if grid.size != len(rows) or grid.max() > BLACK + 9:
        raise ValueError("not a grid")
    return (grid - BLACK).astype(np.uint8)


def _test_tasks(path: Path) -> dict[str, Problem]:
    faults: list[str] = []
    tests = list(tasks_in(path, faults)) if path.is_file() and read_json(path) else []
    if faults:
        raise UserError(faults[0])
    # Where the builder had no solutions, it wrote one black cell for each.
    if all(answer.tolist() == [[0]] for test in tests for answer in test.answers):
        tests = [replace(test, answers=()) for test in tests]
    return {test.name: test for test in tests}
