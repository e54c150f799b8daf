"""Mazes as people draw them: of any shape, in any characters, spaced out or between posts.

A drawing is cut into a piece of text for each cell, so that its answer can be written into it.
"""

import functools
import itertools
import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cmm_dist.tasks.base import ParseError

WALL, OPEN, START, GOAL, PATH = 1, 2, 3, 4, 5
MAX_SIDE = 512
GIVE_ENDS = "mark them with S and G, or give them as --start X,Y --goal X,Y"

_STARTS, _GOALS = "SAsPp@", "GEBFgeTD$X"
_OPEN = {*" .\N{NO-BREAK SPACE}\N{MIDDLE DOT}"}
_SOLID = {*"#%@*XWx\N{FULL BLOCK}\N{BLACK SQUARE}\N{BLACK LARGE SQUARE}"}
_STROKES = {*"+-|=", *map(chr, range(0x2500, 0x2580))}
_OURS = {*"# .SGEXo\N{NO-BREAK SPACE}"}


@dataclass(frozen=True)
class Drawing:
    place: int  # its first line
    pieces: Sequence[Sequence[str]]  # the text of each cell
    between: str  # what stands between two pieces
    cells: Sequence[str]  # rows of one character a cell
    has_posts: bool = False

    @property
    def side(self) -> int:
        return max(len(self.cells), *map(len, self.cells))

    @property
    def path_mark(self) -> str:
        return "*" if self.has_posts else "o"

    @functools.cached_property
    def _counts(self) -> Counter[str]:
        return Counter("".join(self.cells))

    @functools.cached_property
    def _ends(self) -> tuple[str, str]:
        """The characters that mark the start and the goal; "" for none."""
        once = {mark for mark, count in self._counts.items() if count == 1}
        start = next((mark for mark in _STARTS if mark in once), "")
        if self.has_posts and "G" in self._counts:  # micromouse's goal has several rooms
            return start, "G"
        goals = _GOALS + "." * (start == "P")  # Pac-Man's one dot
        return start, next((mark for mark in goals if mark in once), "")

    @functools.cached_property
    def _frame(self) -> str:
        """The character that most of the border is, or ""."""
        sides = (row[:1] + row[-1:] for row in self.cells)
        border = Counter("".join([self.cells[0], self.cells[-1], *sides]))
        border["+"] = sum(border.pop(stroke, 0) for stroke in _STROKES)
        ((mark, count),) = border.most_common(1)
        return mark if 4 * count >= 3 * border.total() and mark not in _OPEN else ""

    @property
    def is_maze(self) -> bool:
        """Whether it was meant as one maze, even if a wrong one."""
        counts = self._counts
        digits = sum(map(str.isdigit, counts))
        if len(self.cells) < 2 or counts["S"] > 1 or digits > 2 * _STROKES.isdisjoint(counts):
            return False
        if counts.keys() == {"#", "."} and len(self.cells) > 2:
            return True
        # A Sudoku with few clues has a border of blanks, and little else.
        roomy = min(len(self.cells), len(self.cells[0])) > 4
        roomy &= 4 * counts[self._frame] < 3 * counts.total()
        return all(self._ends) or (bool(self._frame) and (roomy or any(self._ends)))

    def tokens(self, wall: str = "") -> np.ndarray:
        """uint8 [height, width]. It may lack a start or a goal, and have several goals."""
        height, widths = len(self.cells), {*map(len, self.cells)}
        if self.side > MAX_SIDE:
            raise ParseError(
                f"the maze has {height:,}x{max(widths):,} cells, and the limit is {MAX_SIDE} a side"
            )
        if len(widths) > 1 and " " not in self._counts:
            raise ParseError(f"the maze has rows of {min(widths)} and of {max(widths)} cells")
        meaning = self._meaning(wall)
        rows = [[meaning.get(cell, OPEN) for cell in row.ljust(max(widths))] for row in self.cells]
        return np.array(rows, np.uint8)

    @property
    def guesses_walls(self) -> bool:
        """Whether only the border tells the walls from the open cells, as with 0 and 1."""
        rest = self._counts.keys() - {*self._ends, "o"}
        return len(rest) == 2 and not rest & _OPEN and len(rest & _SOLID) != 1

    def _meaning(self, wall: str) -> dict[str, int]:
        start, goal = self._ends
        paths = {"o", "X"} if "#" in self._counts else {"o"}
        rest = self._counts.keys() - _OPEN - paths - {start, goal}
        for mark, what in (("S", "starts"), ("G", "goals")):
            if mark in rest - {*wall}:
                raise ParseError(f"the maze has {self._counts[mark]} {what}; it needs one {mark}")
        spare = not self._counts.keys() & _OPEN - {goal}  # another character may be the open cell
        if wall:
            walls = {*wall}
        elif self.guesses_walls:
            walls = {self._frame} & rest
        else:
            walls = rest if rest <= _STROKES or (len(rest) == 1 and not spare) else rest & _SOLID
        if len(rest - walls) > spare or (not wall and len(walls - _STROKES) > 1):
            raise ParseError(self.doubt(rest))
        marks = dict.fromkeys(paths, PATH) | {start: START, goal: GOAL}
        return marks | dict.fromkeys(walls, WALL)

    def doubt(self, among: set[str] | None = None) -> str:
        marks = sorted(among or self._counts.keys() - {*self._ends})[:6]
        return (
            f"the maze has {' and '.join(map(repr, marks))}, and it is not clear which are walls; "
            "write # for a wall and . for an open cell, or name the walls with --wall"
        )

    def showing(self, question: np.ndarray, answer: np.ndarray) -> str:
        """The drawing with the path of `answer`. Both are tokens, [side, side]."""
        marks = {START: "S", GOAL: "G", PATH: self.path_mark}
        free = next((mark for mark in ". " if mark in self._counts), " ")
        lines = []
        for pieces, cells, given, shown in zip(
            self.pieces, self.cells, question.tolist(), answer.tolist(), strict=False
        ):
            row = [*pieces, *" " * (max(map(len, self.cells)) - len(pieces))]
            for at, (cell, asked, token) in enumerate(
                zip(cells.ljust(len(row)), given, shown, strict=False)
            ):
                if token != asked and (asked, token) != (OPEN, PATH):
                    row[at] = _written("!", row[at])
                elif token == PATH or (token in marks and cell not in self._ends):
                    row[at] = _written(marks[token], row[at])
                elif token == OPEN and cell in "oX":  # of the path that the file came with
                    row[at] = _written(free, row[at])
            lines.append(self.between.join(row))
        return "\n".join(lines)


def _written(mark: str, piece: str) -> str:
    if old := piece.strip(' "'):
        return piece.replace(old, mark)
    middle = (len(piece) - 1) // 2
    return piece[:middle] + mark + piece[middle + 1 :]


def is_plain(rows: Sequence[str]) -> bool:
    """Whether it is a square in our own characters, which the readers of any board take."""
    rows = [row.rstrip(",;\t") for row in rows]
    if len(lines := [row for row in rows if row != "#"]) == 1:  # an empty comment may stand by it
        side = math.isqrt(len(line := lines[0]))
        if side > 3 and side**2 == len(line):
            rows = [line[at : at + side] for at in range(0, len(line), side)]
    text = "".join(rows)
    square = max(len(row.rstrip()) for row in rows) <= len(rows) <= max(map(len, rows))
    marked = text.count("S") == 1 and ("G" in text or "E" in text)
    walls_of_x = "#" not in text and rows[0].count("X") > len(rows) / 2
    return square and marked and {*text} <= _OURS and len(rows) <= MAX_SIDE and not walls_of_x


def runs_of_rows(lines: Sequence[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
    """The first line and the rows of each drawing, without the titles, rules and gaps around it."""
    counts = Counter("".join(line for _, line in lines).replace(" ", ""))
    common = "".join(c for c, n in counts.items() if c.isalnum() and n > 0.15 * counts.total())
    foreign = rf"[^\W_01oxOW{re.escape(_STARTS + _GOALS + common)}]"
    words = re.compile(f"{foreign}.*{foreign}")
    rows = [(n, "" if words.search(line) else line) for n, line in lines]
    mixed = {*"".join(row for _, row in rows if len({*row.strip()}) > 1)} - {*",;"}
    run: list[tuple[int, str]] = []
    widths = {len(row) for _, row in rows if {*row.strip()} & mixed}
    for number, row in [*rows, (0, "")]:
        if {*row.strip()} & mixed or (row.isspace() and len(row) in widths):
            run.append((number, row))
            continue
        width = max((len(row) for _, row in run), default=0)
        for edge, inner in ((0, 1), (-1, -2)):
            while run[1:] and _is_caption(run[edge][1], run[inner][1], width):
                del run[edge]
        if sum(len(row.strip()) for _, row in run) > 2:
            yield run[0][0], [row for _, row in run]
        run = []


def _is_caption(row: str, beside: str, width: int) -> bool:
    """Such as a maze's number or its size, or an empty comment outside its border."""
    numbered = re.search(r"\d", row) and 2 * len(row.strip(",;\t ")) <= width
    return bool(numbered) or (row == "#" and width > 2 and " " not in beside)


def cut(place: int, rows: Sequence[str]) -> Drawing:
    filled = [at for at, row in enumerate(rows) if row.strip()]
    if all(4 * rows[at].count(" ") < len(rows[at]) for at in (filled[0], filled[-1])):
        rows = rows[filled[0] : filled[-1] + 1]  # rows of spaces outside a border
    for between in ",;\t":
        if all(between in row.strip(between) or row.count(between) > 1 for row in rows):
            pieces = [row.split(between) for row in rows]
            texts = [[piece.strip(' "[]{}') or " " for piece in row] for row in pieces]
            if all(len(text) == 1 for row in texts for text in row):
                cells = ["".join(row) for row in texts]
                left, right = _inside_margins(cells)
                inner = [row[left:right] for row in pieces]
                return Drawing(place, inner, between, [row[left:right] for row in cells])
    rows = [row.rstrip(",;\t") for row in rows]
    if drawing := _between_posts(place, textwrap.dedent("\n".join(rows)).split("\n")):
        return drawing
    left, right = _inside_margins(rows)
    rows = [row[left:right] for row in rows]
    if max(map(len, rows)) > 3 and not any(row[1::2].strip(" ") for row in rows):
        return Drawing(place, [row[::2] for row in rows], " ", [row[::2] for row in rows])
    return Drawing(place, rows, "", rows)


def _inside_margins(rows: Sequence[str]) -> tuple[int, int | None]:
    """Columns of spaces are open cells, unless they stand outside a border."""

    def is_border(column: int) -> bool:
        return 4 * sum(bool(row[column : column + 1].strip()) for row in rows) >= 3 * len(rows)

    left = min((len(row) - len(row.lstrip()) for row in rows if row.strip()), default=0)
    right = max(len(row.rstrip()) for row in rows)
    even = len({*map(len, rows)}) == 1
    return left if is_border(left) else 0, None if even and not is_border(right - 1) else right


def _between_posts(place: int, rows: Sequence[str]) -> Drawing | None:
    """Posts, the walls between them and the rooms each become a cell."""
    if not (top := re.match(r"([+o.])(?=.*-).*\1", rows[0])):
        return None
    posts = sorted({at for row in rows for at, mark in enumerate(row) if mark in top[1] + "|"})
    steps = {after - before for before, after in itertools.pairwise(posts)}
    edges = sorted({*posts, *(post + 1 for post in posts)})
    if len(steps) > 1 or steps == {1} or any(row[edges[-1] :].strip() for row in rows):
        return None
    pieces = [[row.ljust(edges[-1])[a:b] for a, b in itertools.pairwise(edges)] for row in rows]
    if any(piece.strip()[1:] and piece.strip("-") for row in pieces for piece in row):
        return None
    walls = str.maketrans(f"{top[1]}|-*", "###o")
    cells = ["".join(piece.strip()[:1] or " " for piece in row).translate(walls) for row in pieces]
    return Drawing(place, pieces, "", cells, has_posts=True)
