"""Files of drawn mazes: text, MovingAI's maps and scenarios, and pictures with a pixel a cell.

Each maze lies in the top left corner of a square of walls.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from cmm_dist.data.readers.formats.limits import parsing
from cmm_dist.data.readers.notation import Line
from cmm_dist.data.readers.reader import in_blocks
from cmm_dist.errors import UserError
from cmm_dist.log import log
from cmm_dist.tasks import Task
from cmm_dist.tasks.files import Blocks, Files, Misfit, Opened
from cmm_dist.tasks.maze import Maze, drawings
from cmm_dist.tasks.maze.drawings import GOAL, MAX_SIDE, OPEN, START, WALL, Drawing
from cmm_dist.text import PNG, name_of, read_lines, within_limit

MAX_PIXELS = 4096  # a side

Ends = tuple[str | None, str | None]  # X,Y of the start and of the goal, where they are given
Asked = tuple[int, tuple[Drawing, Ends]]  # with its line


class MazeFiles(Files):
    hints = ("start", "goal", "wall")

    def __init__(self, kind: type[Maze]) -> None:
        self._kind, self._said = kind, set[str]()

    def holds(self, path: Path) -> bool:
        return path.suffix == ".scen" or _is_picture(path)

    def read(self, source: Path | str, split: str, task: Task | None) -> Opened | None:
        if isinstance(source, str):
            return None
        name = name_of(source)
        if source.suffix == ".scen":
            return *self._opened(_scenarios(source), name, task), "line"
        if _is_picture(source):
            return *self._drawn([_picture(source)], name, task), "picture"
        if not self.given:
            return None
        lines = enumerate(read_lines(source, name), 1)
        return *self._drawn(_drawings_in(lines, name), name, task), "line"

    def recognise(
        self, head: Sequence[Line], rest: Iterator[Line], name: str, task: Task | None
    ) -> tuple[Task, Blocks] | None:
        if not _is_map(head):
            runs = list(drawings.runs_of_rows(head))
            others = [run for run in runs if not drawings.is_plain(run[1])]
            if sum(drawings.cut(*run).is_maze for run in others) <= len(runs) - len(others):
                return None
        return self._drawn(_drawings_in(itertools.chain(head, rest), name), name, task)

    def _drawn(self, found: list[Drawing], name: str, task: Task | None) -> tuple[Task, Blocks]:
        ends = self.given.get("start"), self.given.get("goal")
        return self._opened([(each.place, (each, ends)) for each in found], name, task)

    def _opened(self, asked: list[Asked], name: str, model: Task | None) -> tuple[Task, Blocks]:
        sides = [drawing.side for _, (drawing, _) in asked if drawing.side <= MAX_SIDE]
        task = self._kind(max([2, *sides, model.size if isinstance(model, Maze) else 0]))

        return task, in_blocks(task, asked, lambda maze: (self._board(task, *maze, name), 0))

    def _board(self, task: Maze, drawing: Drawing, ends: Ends, name: str) -> np.ndarray:
        wall = str(self.given.get("wall", ""))
        grid = drawing.tokens(wall)
        for token, flag, place in zip((START, GOAL), ("start", "goal"), ends, strict=True):
            if place is not None:
                grid[grid == token] = OPEN
                grid[_open_cell(grid, flag, str(place))] = token
        if len({*map(len, drawing.cells)}) > 1:
            self._say_once(f"{name}: rows that are short are filled out with open cells")
        if habit := _with_usual_ends(grid, drawing.has_posts):
            self._say_once(f"{name}: {habit}")
        if lacks := [n for n, token in (("start", START), ("goal", GOAL)) if token not in grid]:
            raise Misfit(f"the maze has no {' and no '.join(lacks)}; {drawings.GIVE_ENDS}")
        canvas = np.full(task.shape, WALL, np.uint8)
        canvas[: len(grid), : grid.shape[1]] = grid
        if (grid == GOAL).sum() > 1:
            self._say_once(f"{name}: the goal has several rooms, and the nearest is taken")
        board = task.with_nearest_goal(canvas.ravel())
        if drawing.guesses_walls and not wall and not task.solve(board[None])[1].all():
            raise Misfit(drawing.doubt())
        task.remember(board, drawing)
        return board

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            log.warning(message)


def _open_cell(grid: np.ndarray, flag: str, place: str) -> tuple[int, int]:
    rule = "X counts columns from the left and Y rows from the top, both from 0"
    if not (found := re.fullmatch(r"[ (\[]*(\d{1,9})[ ,]+(\d{1,9})[ )\]]*", place)):
        raise UserError(f"--{flag} {place} is not X,Y; {rule}")
    row, column = int(found[2]), int(found[1])
    inside = row < len(grid) and column < grid.shape[1]
    if not inside or grid[row, column] in (WALL, START):
        where = "outside the maze" if not inside else "a wall, or the start"
        raise Misfit(f"the {flag} {place} is {where}; {rule}")
    return row, column


def _with_usual_ends(grid: np.ndarray, has_posts: bool) -> str | None:
    """Mark the ends that are missing where custom has them, and say so."""
    missing = [token for token in (START, GOAL) if token not in grid]
    if not missing:
        return None
    cells = np.arange(grid.size).reshape(grid.shape)
    ring = np.concatenate([cells[0, :-1], cells[:-1, -1], cells[-1, :0:-1], cells[:0:-1, 0]])
    ring = np.roll(ring, -int((grid.flat[ring] == WALL).argmax())) if len(ring) else ring
    runs = itertools.groupby(ring.tolist(), lambda cell: grid.flat[cell] == WALL)
    gaps = sorted(sorted(run) for is_wall, run in runs if not is_wall)
    gaps = [gap for gap in gaps if not {START, GOAL} & {*grid.flat[gap]}]
    if len(gaps) == len(missing) and 4 * sum(map(len, gaps)) <= len(ring):
        grid.flat[[gap[len(gap) // 2] for gap in gaps]] = missing
        return "an end that is not marked is taken to be a gap in the border, the upper one first"
    height, width = grid.shape
    if has_posts and not gaps and len(missing) == 2 and height % 4 == width % 4 == 1:
        grid[height // 2 - 1 : height // 2 + 2 : 2, width // 2 - 1 : width // 2 + 2 : 2] = GOAL
        grid[-2, 1] = START
        return "no end is marked, so as in micromouse the way leads from bottom left to the middle"
    return None


def _is_map(lines: Sequence[Line]) -> bool:
    return any(re.fullmatch(r"\s*type octile\s*", line) for _, line in lines[:8])


def _drawings_in(text: Iterable[Line], name: str) -> list[Drawing]:
    lines = list(within_limit(text, name))
    if _is_map(lines):
        return [_map(lines, name)]
    return [drawings.cut(*run) for run in drawings.runs_of_rows(lines)]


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


def _scenarios(path: Path) -> list[Asked]:
    """A line has a bucket, the map's file, its width and height, and X and Y of both ends."""
    asked, maps = list[Asked](), dict[str, Drawing]()
    for number, line in within_limit(enumerate(read_lines(path, str(path)), 1), str(path)):
        if not (fields := line.split()) or fields[0] == "version":
            continue
        if len(fields) < 8 or not "".join(fields[2:8]).isdecimal():
            raise UserError(f"{path}, line {number}: this is no scenario in MovingAI's form")
        if fields[1] not in maps:
            places = path.parent / fields[1], path.parent / Path(fields[1]).name
            if not (file := next(filter(Path.is_file, places), None)):
                raise UserError(f"{path}, line {number}: put the map {fields[1]} beside this file")
            lines = within_limit(enumerate(read_lines(file, str(file)), 1), str(file))
            maps[fields[1]] = _map(list(lines), str(file))
        ends = ",".join(fields[4:6]), ",".join(fields[6:8])
        asked.append((number, (maps[fields[1]], ends)))
    return asked


def _is_picture(path: Path) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return file.read(len(PNG)) == PNG
    except OSError:
        return False


def _picture(path: Path) -> Drawing:
    """Dark is wall, green the start and red the goal. A cell may be a square of equal pixels."""
    from PIL import Image, PngImagePlugin

    with parsing(str(path), "PNG picture"), PngImagePlugin.PngImageFile(path) as file:
        if max(file.size) > MAX_PIXELS:
            raise UserError(
                f"{path} has {file.height:,}x{file.width:,} pixels, and the limit is "
                f"{MAX_PIXELS:,} a side; save it with a pixel a cell"
            )
        image = Image.alpha_composite(Image.new("RGBA", file.size, "white"), file.convert("RGBA"))
    pixels = np.asarray(image)
    colours = pixels.view("<u4")[..., 0]
    edges = (np.flatnonzero((each[1:] != each[:-1]).any(1)) + 1 for each in (colours, colours.T))
    step = np.gcd.reduce(np.concatenate([colours.shape, *edges]))
    if max(colours.shape) > step * MAX_SIDE:
        raise UserError(f"{path} has more cells than the limit of {MAX_SIDE} a side")
    red, green, blue = pixels[::step, ::step, :3].astype(int).transpose(2, 0, 1)
    coloured = [green > np.maximum(red, blue) + 64, red > np.maximum(green, blue) + 64]
    dark, light = np.maximum(np.maximum(red, green), blue) < 96, red + green + blue > 3 * 160
    marks = np.select([*coloured, dark, light], ["S", "G", "#", " "], "?")
    if len(odd := np.argwhere(marks == "?")):
        raise UserError(
            f"{path}: the cell in row {odd[0, 0] + 1}, column {odd[0, 1] + 1} is not dark, light, "
            "green for the start or red for the goal"
        )
    rows = ["".join(row) for row in marks.tolist()]
    return Drawing(1, rows, "", rows)
