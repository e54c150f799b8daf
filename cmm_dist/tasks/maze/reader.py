"""Files of drawn mazes: text, MovingAI's maps and scenarios, and pictures with a pixel a cell.

Each maze lies in the top left corner of a square of walls.
"""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from cmm_dist.data.readers.boards import BoardReader
from cmm_dist.data.readers.files import File, Record
from cmm_dist.data.readers.formats import parsing
from cmm_dist.data.readers.reader import CERTAIN, Opened, in_blocks
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task
from cmm_dist.tasks.base import ParseError
from cmm_dist.tasks.maze import Maze, drawings
from cmm_dist.tasks.maze.drawings import GOAL, MAX_SIDE, OPEN, PATH, START, WALL, Drawing
from cmm_dist.utils.text import Line, read_lines, within_limit

MAX_PIXELS = 4096  # a side
_NO_LINES = "line drawings are not read: save the maze with a pixel, or a square of pixels, a cell"

Ends = tuple[str | None, str | None]  # X,Y of the start and of the goal, where they are given


class MazeReader(BoardReader):
    """Squares in our own characters are read as any board is. All other mazes are drawings."""

    kind: type[Maze]
    hints = ("start", "goal", "wall")
    form = (
        "a maze is a square of '# SG' or, in a text file, a drawing with a start and a goal "
        f"({drawings.GIVE_ENDS})"
    )

    def is_answer(self, task: Task, boards: np.ndarray) -> np.ndarray:
        return np.asarray((boards == PATH).any(1))

    def question_of(self, boards: np.ndarray) -> np.ndarray:
        return Maze.without_path(boards)

    def score(self, file: File) -> float:
        return CERTAIN if self._is_drawn(file) else super().score(file)

    def read(self, file: File) -> Opened | None:
        if not self._is_drawn(file):
            if flags := sorted(self.given.keys() & self.hints):
                raise UserError(f"--{flags[0]} is for a maze that is drawn as text or as a picture")
            return super().read(file)
        ends = self.given.get("start"), self.given.get("goal")
        if file.format == "picture":
            mazes = [(1, (_picture(file.head[0][1], file.name, any(ends)), ends))]
        elif file.path and file.path.suffix == ".scen":
            mazes = _scenarios(file, file.path)
        else:
            lines = list(within_limit(file, file.name))
            runs = (drawings.cut(*run) for run in drawings.runs_of_rows(lines))
            found = [_map(lines, file.name)] if _is_map(lines) else runs
            mazes = [(drawing.place, (drawing, ends)) for drawing in found]
        sides = [drawing.side for _, (drawing, _) in mazes if drawing.side <= MAX_SIDE]
        task = self.kind(max([2, *sides, self.model.size if self.model else 0]))
        blocks = in_blocks(task, mazes, lambda maze: (self._board(task, file, *maze), 0))
        return Opened(task, self.with_answers(task, blocks), file.unit)

    def _is_drawn(self, file: File) -> bool:
        if self.kind.symbols != Maze.symbols or file.format not in ("lines", "picture"):
            return False
        is_scenario = file.path is not None and file.path.suffix == ".scen"
        if file.format == "picture" or is_scenario or self.given.keys() & self.hints:
            return True
        runs = list(drawings.runs_of_rows(file.head))
        others = [run for run in runs if not drawings.is_plain(run[1])]
        mazes = sum(drawings.cut(*run).is_maze for run in others)
        return _is_map(file.head) or mazes > len(runs) - len(others)

    def _board(self, task: Maze, file: File, drawing: Drawing, ends: Ends) -> np.ndarray:
        wall = str(self.given.get("wall", ""))
        grid = drawing.tokens(wall)
        for token, flag, place in zip((START, GOAL), ("start", "goal"), ends, strict=True):
            if place is not None:
                grid[grid == token] = OPEN
                grid[_open_cell(grid, flag, str(place))] = token
        if len({*map(len, drawing.cells)}) > 1:
            file.warn_once(drawing.place, "rows that are short are filled out with open cells")
        if _mark_gaps_as_ends(grid):
            taken = "an end that is not marked is taken to be a gap in the border, the upper first"
            file.warn_once(drawing.place, taken)
        if lacks := [n for n, token in (("start", START), ("goal", GOAL)) if token not in grid]:
            raise ParseError(f"the maze has no {' and no '.join(lacks)}; {drawings.GIVE_ENDS}")
        canvas = np.full(task.shape, WALL, np.uint8)
        canvas[: len(grid), : grid.shape[1]] = grid
        if (grid == GOAL).sum() > 1:
            file.warn_once(drawing.place, "the goal has several rooms, and the nearest is taken")
        board = task.with_nearest_goal(canvas.ravel())
        if drawing.guesses_walls and not wall and not task.solve(board[None])[1].all():
            raise ParseError(drawing.doubt())
        task.remember(board, drawing)
        return board


def _open_cell(grid: np.ndarray, flag: str, place: str) -> tuple[int, int]:
    rule = "X counts columns from the left and Y rows from the top, both from 0"
    if not (found := re.fullmatch(r"[ (\[]*(\d{1,9})[ ,]+(\d{1,9})[ )\]]*", place)):
        raise UserError(f"--{flag} {place} is not X,Y; {rule}")
    row, column = int(found[2]), int(found[1])
    inside = row < len(grid) and column < grid.shape[1]
    if not inside or grid[row, column] in (WALL, START):
        where = "outside the maze" if not inside else "a wall, or the start"
        raise ParseError(f"the {flag} {place} is {where}; {rule}")
    return row, column


def _mark_gaps_as_ends(grid: np.ndarray) -> bool:
    """If the border has just one gap for each end that is missing, put the ends there."""
    if not (missing := [token for token in (START, GOAL) if token not in grid]):
        return False
    cells = np.arange(grid.size).reshape(grid.shape)
    ring = np.concatenate([cells[0, :-1], cells[:-1, -1], cells[-1, :0:-1], cells[:0:-1, 0]])
    ring = np.roll(ring, -int((grid.flat[ring] == WALL).argmax())) if len(ring) else ring
    runs = itertools.groupby(ring.tolist(), lambda cell: grid.flat[cell] == WALL)
    gaps = sorted(sorted(run) for is_wall, run in runs if not is_wall)
    gaps = [gap for gap in gaps if not {START, GOAL} & {*grid.flat[gap]}]
    if fits := len(gaps) == len(missing) and 4 * sum(map(len, gaps)) <= len(ring):
        grid.flat[[gap[len(gap) // 2] for gap in gaps]] = missing
    return fits


def _is_map(lines: Sequence[Line]) -> bool:
    return any(re.fullmatch(r"\s*type octile\s*", line) for _, line in lines[:8])


def _map(lines: Sequence[Line], name: str) -> Drawing:
    """In MovingAI's maps, S is swamp and G is ground, unless there is just one of each."""
    text = "\n".join(line.strip() for _, line in lines if line.strip())
    header, _, body = text.partition("\nmap\n")
    sizes = dict(re.findall(r"(height|width)\s+(\d{1,9})\b", header))
    rows = body.split("\n")
    found = {"height": {len(rows)}, "width": {*map(len, rows)}}
    if not body or found != {key: {int(size)} for key, size in sizes.items()}:
        raise UserError(f"{name}: the map does not have the height and width that its header gives")
    ground = "" if body.count("S") == body.count("G") == 1 else "SG"
    terrain = str.maketrans(f"@OTW{ground}", "####" + "." * len(ground))
    return Drawing(lines[0][0], rows, "", [row.translate(terrain) for row in rows])


def _scenarios(file: File, path: Path) -> list[Record]:
    """A line has a bucket, the map's file, its width and height, and X and Y of both ends."""
    asked, maps = list[Record](), dict[str, Drawing]()
    for number, line in within_limit(file, file.name):
        if not (fields := line.split()) or fields[0] == "version":
            continue
        if len(fields) < 8 or not "".join(fields[2:8]).isdecimal():
            raise UserError(f"{path}, line {number}: this is no scenario in MovingAI's form")
        if fields[1] not in maps:
            places = path.parent / fields[1], path.parent / Path(fields[1]).name
            if not (beside := next(filter(Path.is_file, places), None)):
                raise UserError(f"{path}, line {number}: put the map {fields[1]} beside this file")
            maps[fields[1]] = _map([*within_limit(read_lines(beside), str(beside))], str(beside))
        ends = ",".join(fields[4:6]), ",".join(fields[6:8])
        asked.append((number, (maps[fields[1]], ends)))
    return asked


def _picture(stream: IO[bytes], name: str, has_ends: bool) -> Drawing:
    """Dark is wall, green the start and red the goal. A cell may be a square of equal pixels."""
    from PIL import Image, PngImagePlugin

    with parsing(name, "PNG picture"), PngImagePlugin.PngImageFile(stream) as file:
        if max(file.size) > MAX_PIXELS:
            raise UserError(
                f"{name} has {file.height:,}x{file.width:,} pixels, and the limit is "
                f"{MAX_PIXELS:,} a side; save it with a pixel a cell"
            )
        image = Image.alpha_composite(Image.new("RGBA", file.size, "white"), file.convert("RGBA"))
    pixels = np.asarray(image)
    colours = pixels.view("<u4")[..., 0]
    edges = (np.flatnonzero((each[1:] != each[:-1]).any(1)) + 1 for each in (colours, colours.T))
    step = np.gcd.reduce(np.concatenate([colours.shape, *edges]))
    if max(colours.shape) > step * MAX_SIDE:
        raise UserError(f"{name} has more cells than the limit of {MAX_SIDE} a side; {_NO_LINES}")
    red, green, blue = pixels[::step, ::step, :3].astype(int).transpose(2, 0, 1)
    coloured = [green > np.maximum(red, blue) + 64, red > np.maximum(green, blue) + 64]
    dark, light = np.maximum(np.maximum(red, green), blue) < 96, red + green + blue > 3 * 160
    marks = np.select([*coloured, dark, light], ["S", "G", "#", " "], "?")
    if len(odd := np.argwhere(marks == "?")):
        raise UserError(
            f"{name}: the cell in row {odd[0, 0] + 1}, column {odd[0, 1] + 1} is not dark, light, "
            f"green for the start or red for the goal; {_NO_LINES}"
        )
    # Between thin lines, most open pixels have no wall beside them.
    inner = (
        light[1:-1, 1:-1] & light[:-2, 1:-1] & light[2:, 1:-1] & light[1:-1, :-2] & light[1:-1, 2:]
    )
    is_marked = has_ends or all(colour.sum() == 1 for colour in coloured)
    if 3 * inner.sum() > light.sum() and not is_marked:
        raise UserError(f"{name} has thin walls between wide passages, and {_NO_LINES}")
    rows = ["".join(row) for row in marks.tolist()]
    return Drawing(1, rows, "", rows)
