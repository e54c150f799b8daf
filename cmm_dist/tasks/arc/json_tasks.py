"""Read ARC's JSON: a task in each file or line, Kaggle's two files, or RE-ARC's pairs."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.data.readers import json_file
from cmm_dist.errors import UserError
from cmm_dist.tasks.arc import MAX_SIDE
from cmm_dist.tasks.arc.problem import Problem
from cmm_dist.tasks.base import ParseError
from cmm_dist.utils.text import name_of, read_pieces

CHALLENGES, SOLUTIONS = "challenges", "solutions"
_FORM = 'an ARC task is {"train": [{"input": GRID, "output": GRID}, ...], "test": [...]}'
_BY_NAME = re.compile(r'\{\s*"[^"]*"\s*:\s*(\{\s*"(train|test)"|\[\s*\[\s*\[)')
_NAMES = ("id", "task_id", "name")


def _records(path: Path) -> Iterator[tuple[int, Any]]:
    """An object of named tasks is yielded one member at a time, so it may be of any size."""
    rest = read_pieces(path, name_of(path))
    start = next(rest, "")
    by_name = _BY_NAME.match(start.lstrip()) is not None
    records = json_file.read_json(itertools.chain([start], rest), name_of(path), members=by_name)
    for line, record in records:
        yield line, {str(record): next(records, (0, None))[1]} if by_name else record


def read_json(path: Path) -> Any:
    """An object whose members are tasks or solutions."""
    members: dict[str, Any] = {}
    for _, record in _records(path):
        if not isinstance(record, dict):
            raise UserError(f"{path} must map each task's name to a list of its test outputs")
        if twice := members.keys() & record:
            raise UserError(f"{path} has two tasks called {min(twice)}; rename one")
        members |= record
    return members


def beside(path: Path, word: str, other: str) -> Path | None:
    """The file that has `other` in place of the last `word` in its name, if there is one."""
    before, found, after = path.name.rpartition(word)
    return twin if found and (twin := path.with_name(before + other + after)).is_file() else None


def tasks_in(path: Path, faults: list[str]) -> Iterator[Problem]:
    """What is wrong with a single task goes into `faults`."""
    if challenges := beside(path, SOLUTIONS, CHALLENGES):
        raise UserError(
            f"{path} holds solutions; give {challenges} instead, and the solutions are read along "
            "with it"
        )
    file = beside(path, CHALLENGES, SOLUTIONS)
    solutions, seen = read_json(file) if file else {}, set[str]()
    for name, task in _named_tasks(path, faults):
        try:
            if name in seen:
                raise ParseError("an earlier task has the same name")
            seen.add(name)
            if file and name not in solutions:
                raise ParseError(f"it is missing from {file.name}")
            yield _problem(name, task, solutions.get(name))
        except ParseError as fault:
            faults.append(f"{path}, task {name}: {fault}")


def _named_tasks(path: Path, faults: list[str]) -> Iterator[tuple[str, Any]]:
    """A task with no name gets its file's, and its number if there are several."""
    stem = re.sub(r"(\.jsonl?)?(\.gz)?$", "", path.name, count=1)
    records = _records(path)
    if not (head := list(itertools.islice(records, 2))):
        raise UserError(f"{path} is empty")
    records = itertools.chain(head, records)
    if isinstance(first := head[0][1], dict) and {"input", "output"} <= first.keys():
        yield stem, {"train": list(_examples(records, path, faults))}
        return
    for number, (line, record) in enumerate(records, 1):
        if isinstance(record, ParseError):
            faults.append(f"{path}, line {line}: {record}")
        elif isinstance(record, dict) and list in map(type, map(record.get, ("train", "test"))):
            names = (str(record[key]) for key in _NAMES if key in record and head[1:])
            yield next(names, f"{stem}-{number}" if head[1:] else stem), record
        elif isinstance(record, dict) and any(isinstance(task, dict) for task in record.values()):
            yield from record.items()
        elif number == 1:
            raise UserError(f"{path} holds no ARC task; {_FORM}")
        else:
            faults.append(f"{path}, line {line}: {_FORM}")


def _examples(
    records: Iterator[tuple[int, Any]], path: Path, faults: list[str]
) -> Iterator[dict[str, np.ndarray]]:
    """RE-ARC writes the pairs of one task as a list, and a bad one spoils no other."""
    for number, (_, pair) in enumerate(records, 1):
        try:
            if not isinstance(pair, dict):
                raise (
                    pair
                    if isinstance(pair, ParseError)
                    else ParseError("it is not a pair of an input and an output")
                )
            yield {side: _grid(pair.get(side), f"its {side}") for side in ("input", "output")}
        except ParseError as fault:
            faults.append(f"{path}, pair {number}: {fault}")


def _problem(name: str, task: Any, solutions: Any) -> Problem:
    shown, tests = (_pairs(task, part) for part in ("train", "test"))
    if not shown:
        raise ParseError("it has no demonstrations under `train`")
    if solutions is None:
        solutions = [pair.get("output") for pair in tests if pair.get("output") is not None]
        solutions = solutions and [pair.get("output") for pair in tests]
    elif not isinstance(solutions, list) or len(solutions) != len(tests):
        raise ParseError(f"its solutions must be a list of {len(tests)}, one for each test input")
    return Problem(
        name,
        [
            (_grid(p.get("input"), f"train input {n}"), _grid(p.get("output"), f"train output {n}"))
            for n, p in enumerate(shown, 1)
        ],
        [_grid(pair.get("input"), f"test input {n}") for n, pair in enumerate(tests, 1)],
        [_grid(rows, f"test output {n}") for n, rows in enumerate(solutions, 1)],
    )


def _pairs(task: Any, part: str) -> list[dict[str, Any]]:
    pairs = task.get(part, []) if isinstance(task, dict) else None
    if not isinstance(pairs, list) or not all(isinstance(pair, dict) for pair in pairs):
        raise ParseError(_FORM)
    return pairs


def _grid(rows: Any, what: str) -> np.ndarray:
    if isinstance(rows, np.ndarray):
        return rows
    if rows is None:
        raise ParseError(f"{what} is missing")
    if not (isinstance(rows, list) and rows and all(isinstance(r, list) and r for r in rows)):
        raise ParseError(f"{what} is not a list of rows of colours")
    if len(widths := set(map(len, rows))) > 1:
        raise ParseError(f"{what} has rows of {min(widths)} and of {max(widths)} cells")
    if max(len(rows), *widths) > MAX_SIDE:
        raise ParseError(f"{what} is {len(rows)}x{len(rows[0])}, and no side may exceed {MAX_SIDE}")
    for row in rows:
        for cell in row:
            if isinstance(cell, bool) or cell not in range(10):
                raise ParseError(
                    f"{what} holds {json.dumps(cell)[:20]}, and the colours are 0 to 9"
                )
    return np.array(rows, np.uint8)
