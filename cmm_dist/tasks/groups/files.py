"""Files of groups. Each is read whole, since its largest puzzle sets the length of all rows."""

import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from cmm_dist.data.readers.formats import json_file
from cmm_dist.data.readers.reader import in_blocks
from cmm_dist.data.shards.manifest import is_shard_folder, read_manifest
from cmm_dist.data.shards.tars import read_split
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task
from cmm_dist.tasks.files import Blocks, Files, Opened
from cmm_dist.tasks.groups import Groups, dimacs, large_sudoku, records
from cmm_dist.tasks.groups.puzzle import Found, Misfit, Puzzle
from cmm_dist.text import name_of, opened, peek, read_lines

_HEAD_LINES = 60
# `values` or `groups` may come first, and be longer than the head.
_OWN_KEYS = re.compile(r'"groups"\s*:\s*\[\s*[\[\]]|"values"\s*:\s*\d')


def _large_side(head: str) -> int | None:
    if not json_file.is_json(head):
        return large_sudoku.side_of(head.splitlines()[:_HEAD_LINES])
    lines: list[str] = []
    try:
        found = records.as_lines(json_file.read_json(io.BytesIO(head.encode()), ""))
        for _, line in itertools.islice(found, _HEAD_LINES):
            lines.append(line)
    except UserError:
        pass  # the head may end within a record
    return large_sudoku.side_of(lines)


class GroupFiles(Files):
    hints = ("colours",)

    def holds(self, path: Path) -> bool:
        if not path.is_file():  # a pipe can be read only once
            return False
        with opened(path, str(path)) as stream:
            return self.claims(peek(stream)[1])

    def claims(self, head: str) -> bool:
        return bool(_OWN_KEYS.search(head) or dimacs.is_graph(head) or _large_side(head))

    def survey(self, paths: Mapping[str, Path]) -> Task:
        if any(path == Path("-") or path.is_fifo() for path in paths.values()):
            raise UserError("groups are read twice, first for their sizes; save them to a file")
        return _room_for(found for split, path in paths.items() for found in self._in(path, split))

    def read(self, source: Path | str, split: str, task: Task | None) -> Opened:
        if isinstance(source, str):
            return self.read_stream(io.BytesIO(source.encode(errors="replace")), "the text", task)
        return *_encoded(self._in(source, split), task), "puzzle" if source.is_dir() else "line"

    def read_stream(self, stream: IO[bytes], name: str, task: Task | None) -> Opened:
        return *_encoded(self._in_stream(stream, name), task), "line"

    def _in(self, path: Path, split: str) -> Iterator[Found]:
        if not (path.is_dir() and is_shard_folder(path)):
            with opened("-" if str(path) == "-" else path, name_of(path)) as stream:
                yield from self._in_stream(stream, name_of(path))
            return
        if not isinstance(task := read_manifest(path).task, Groups):
            raise UserError(f"{path} holds {task} puzzles, but groups are asked for")
        places = itertools.count(1)
        for block in read_split(path, split):
            assert block.labels is not None
            yield from zip(places, map(task.decode, block.inputs, block.labels), strict=False)

    def _in_stream(self, stream: IO[bytes], name: str) -> Iterator[Found]:
        _, head, stream = peek(stream)
        is_json, found = json_file.is_json(head), iter(list[Found]())
        if dimacs.is_graph(head):
            found = dimacs.read_graphs(read_lines(stream, name), name, self.given.get("colours"))
        elif self.given:
            raise UserError(f"--option colours is for graphs in DIMACS's form, and {name} is none")
        elif not _OWN_KEYS.search(head) and (side := _large_side(head)):
            lines = enumerate(read_lines(stream, name), 1)
            boards = records.as_lines(json_file.read_json(stream, name)) if is_json else lines
            found = large_sudoku.read_boards(boards, side)
        elif is_json:
            found = records.read_puzzles(json_file.read_json(stream, name, bad_lines=True))
        else:
            raise UserError(
                f"{name} holds no groups. Give JSON Lines with `values`, `input` and `groups`, a "
                "graph in DIMACS's form, or Sudoku of side 12, 16 or 25"
            )
        for place, puzzle in found:
            try:
                yield place, puzzle.checked() if isinstance(puzzle, Puzzle) else puzzle
            except Misfit as error:
                yield place, error


def _room_for(found: Iterable[Found]) -> Groups:
    sizes = [(p.values, len(p.clues), p.memberships) for _, p in found if isinstance(p, Puzzle)]
    return Groups(*np.max([(1, 1, 2), *sizes], 0).tolist())


def _encoded(puzzles: Iterable[Found], given: Task | None) -> tuple[Groups, Blocks]:
    found = list(puzzles)
    task = given if isinstance(given, Groups) else _room_for(found)

    def encode(puzzle: Puzzle | Misfit) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(puzzle, Misfit):
            raise puzzle
        return task.encode(puzzle)

    return task, in_blocks(task, found, encode)
