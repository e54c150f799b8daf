"""Mazes: mark a shortest path from S to G. One that is not square is filled out with walls.

Searches run on bit boards: one Python integer holds a set of cells, so a step of a breadth-first
search is a few shifts. Each row has a spare bit at its end, which stops a shift from wrapping.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from itertools import chain, repeat
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from cmm_dist.errors import UserError
from cmm_dist.tasks.base import Task, hash_boards
from cmm_dist.tasks.maze.drawings import GOAL, MAX_SIDE, OPEN, PATH, START, WALL, Drawing

if TYPE_CHECKING:
    from rich.text import Text

MAX_GENERATED_SIDE = 128

# Maze-Hard, at side 30.
WALL_SHARE = (0.28, 0.45)
FEWEST_MOVES, MOST_MOVES = 109, 153


def _not_one(cells: int, what: str, symbol: str) -> str:
    found = f"{cells.bit_count()} {what}s" if cells else f"no {what}"
    return f"the maze has {found}; it needs one {symbol}"


@dataclass(frozen=True)
class Maze(Task):
    name = "maze"
    title = "maze"
    sizes = range(2, MAX_SIDE + 1)
    benchmark_size = 30
    benchmark_repository = "sapientinc/maze-30x30-hard-1k"
    symbols = "# SGo"
    synonyms: ClassVar[dict[str, str]] = {".": " ", "\N{NO-BREAK SPACE}": " ", "E": "G", "X": "o"}
    landmarks = "SG"
    blank = " "
    colours: ClassVar[dict[str, str]] = {
        "#": "#1f2933",
        " ": "white",
        "S": "#2e9e5b",
        "G": "#b0399d",
        "o": "#5b9be6",
    }
    picture_key = "green: start    purple: goal    blue: path    red: altered maze"
    valid_name = "shortest_path"
    reader = "cmm_dist.tasks.maze.reader:MazeReader"

    @property
    def calls_needed(self) -> int:
        """Information moves one cell per block call, from G to S and back, and a path can fill
        2/3 of a board."""
        return 3 * self.seq_len // 2

    @functools.cached_property
    def _drawings(self) -> dict[int, Drawing]:
        """Of the mazes that were read as this very object, by their hashes."""
        return {}

    def remember(self, board: np.ndarray, drawing: Drawing) -> None:
        """Keep the user's drawing of a maze, so that the answer can be written into it."""
        self._drawings[int(hash_boards(self.without_path(board)))] = drawing

    def _drawing_of(self, question: np.ndarray) -> Drawing | None:
        return self._drawings.get(int(hash_boards(np.asarray(question, np.uint8))))

    def express(self, question: np.ndarray, answer: np.ndarray | None = None) -> str:
        shown = question if answer is None else answer
        if drawing := self._drawing_of(question):
            return drawing.showing(question.reshape(self.shape), shown.reshape(self.shape))
        return self.to_text(shown)

    def with_nearest_goal(self, board: np.ndarray) -> np.ndarray:
        """Of several goals, the others become open cells."""
        ((free, start, goals),) = self._boards(board[None])
        board = np.where(board == GOAL, OPEN, board)
        board[self._cell(self._rings(free, start, goals)[-1] & goals or goals)] = GOAL
        return board

    @staticmethod
    def without_path(boards: np.ndarray) -> np.ndarray:
        return np.where(boards == PATH, OPEN, boards)

    def scored(self, questions: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Without the walls that fill a rectangle out, beyond its own border."""
        free = (questions != WALL).reshape(-1, *self.shape)
        spare = (free.any(axis)[:, ::-1].argmax(1)[:, None] for axis in (2, 1))
        rows, columns = (np.arange(self.size) <= self.size - count for count in spare)
        return np.asarray(rows[:, :, None] & columns[:, None]).reshape(labels.shape)

    def lawful(self, question: np.ndarray, answer: np.ndarray) -> np.ndarray:
        return (answer == question) | ((question == OPEN) & (answer == PATH))

    def check(self, questions: np.ndarray, answers: np.ndarray) -> np.ndarray:
        questions, answers = np.asarray(questions), np.asarray(answers)
        marked = (answers == PATH) & (questions == OPEN)
        right = ((answers == questions) | marked).all(1)
        right &= ((questions >= WALL) & (questions <= GOAL)).all(1)
        right &= ((questions == START).sum(1) == 1) & ((questions == GOAL).sum(1) == 1)
        rows = np.flatnonzero(right)
        for row, (free, start, goal), marks in zip(
            rows, self._boards(questions[rows]), self._bits(marked[rows]), strict=True
        ):
            # If the marks alone lead to G in the fewest moves, and are as few as that takes,
            # they are that path and nothing else.
            moves = marks.bit_count() + 1
            right[row] = (
                self._moves(marks | goal, start, goal) == moves == self._moves(free, start, goal)
            )
        return right

    def draw(self, question: np.ndarray, answer: np.ndarray | None = None) -> Text:
        from rich.text import Text

        if drawing := self._drawing_of(question):
            text = Text(self.express(question, answer), no_wrap=True)
            text.highlight_words([drawing.path_mark], "bold cyan")
            return text
        looks = {
            WALL: ("██", "bright_black"),
            OPEN: ("  ", ""),
            START: ("S ", "bold green"),
            GOAL: ("G ", "bold magenta"),
            PATH: ("o ", "bold cyan"),
        }
        shown = np.asarray(question if answer is None else answer)
        lawful, wrong = self.lawful(np.asarray(question), shown), ("! ", "bold red")
        text = Text("┌" + "──" * self.size + "┐\n", no_wrap=True)
        for row in range(0, self.seq_len, self.size):
            text.append("│")
            for cell in range(row, row + self.size):
                text.append(*(looks.get(shown[cell], wrong) if lawful[cell] else wrong))
            text.append("│\n")
        return text.append("└" + "──" * self.size + "┘")

    def question_faults(self, questions: np.ndarray) -> dict[int, str]:
        faults = {}
        for row, (free, start, goal) in enumerate(self._boards(questions)):
            if start.bit_count() != 1:
                faults[row] = _not_one(start, "start", "S")
            elif goal.bit_count() != 1:
                faults[row] = _not_one(goal, "goal", "G")
            elif PATH in questions[row]:
                faults[row] = "the maze already has path marks (o), which belong in its answer"
            elif self._moves(free, start, goal) is None:
                faults[row] = "the maze has no path from S to G"
        return faults

    def answer_fault(self, question: np.ndarray, answer: np.ndarray) -> str:
        changed = np.flatnonzero(~self.lawful(question, answer))
        if len(changed):
            return f"the answer contradicts its question at {self.cell_name(changed[0])}"
        return "the answer does not mark a shortest path from S to G"

    def solve(self, questions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Label by Maze-Hard's rule, which picks one of the many shortest paths.

        The rule is a breadth-first search from S that expands down, left, right, up and keeps the
        first parent. Its path is the one that always takes the first of those moves that brings G
        nearer.
        """
        labels = np.array(questions, np.uint8)
        counts = np.zeros(len(labels), np.int64)
        stride = self.size + 1
        for row, (free, here, goal) in enumerate(self._boards(labels)):
            rings = self._rings(free, goal, here)
            if not rings[-1] & here:
                continue
            path = []
            for ring in rings[-2:0:-1]:
                here = (
                    (here << stride) & ring
                    or (here >> 1) & ring
                    or (here << 1) & ring
                    or (here >> stride) & ring
                )
                path.append(self._cell(here))
            labels[row, path] = PATH
            counts[row] = 1
        return labels, counts

    def generate(
        self, count: int, rng: np.random.Generator, clues: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Scatter walls at random, and keep the boards that hold two cells far enough apart."""
        if clues is not None:
            raise UserError("a maze has no clues; --clues is for Sudoku")
        if not 4 <= self.size <= MAX_GENERATED_SIDE:
            raise UserError(f"a generated maze needs a --size from 4 to {MAX_GENERATED_SIDE}")
        # The exponents keep long paths about as rare at any side as they are at 30.
        scale = (self.size / 30) ** (1.35 if self.size < 30 else 1.0)
        fewest, most = round(FEWEST_MOVES * scale), round(MOST_MOVES * scale)
        questions = np.empty((count, self.seq_len), np.uint8)
        made = 0
        while made < count:
            walls = rng.random((256, self.seq_len), np.float32) < rng.normal(0.37, 0.02, (256, 1))
            share = walls.mean(1)
            walls = walls[(share >= WALL_SHARE[0]) & (share <= WALL_SHARE[1])]
            for board, free in zip(walls, self._bits(~walls), strict=True):
                ends = self._distant_cells(free, fewest, most, rng)
                if ends and made < count:
                    questions[made] = np.where(board, WALL, OPEN)
                    questions[made, ends] = rng.permutation([START, GOAL])
                    made += 1
        return questions, self.solve(questions)[0]

    @property
    def default_variants(self) -> int:
        return 7

    @property
    def max_variants(self) -> int:
        return 7

    def variants(
        self, questions: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        order = rng.permuted(np.tile(np.arange(1, 8), (len(questions), 1)), axis=1)
        chosen = order[:, np.arange(count) % 7]
        turned = self._turns(questions)[np.arange(len(questions))[:, None], chosen]
        # Turning the old label would teach eight conflicting rules for choosing a path.
        return turned, self.solve(turned.reshape(-1, self.seq_len))[0].reshape(turned.shape)

    def window(
        self, question: np.ndarray, side: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The walls around a random cell, which is the new G. S is among the farther cells."""
        small, board = Maze(side), np.minimum(question, OPEN).reshape(self.shape)
        free = np.flatnonzero(question != WALL)
        # A way as long as the window is wide; failing that, any.
        for fewest in chain(repeat(side, 20), repeat(2)):
            place = np.array(divmod(free[rng.integers(len(free))], self.size))
            top, left = corner = (place - rng.integers(side, size=2)).clip(0, self.size - side)
            cut = board[top : top + side, left : left + side].copy()
            cut[tuple(place - corner)] = GOAL
            cut = cut.reshape(1, -1)
            passable, _, goal = small._boards(cut)[0]
            if len(rings := small._rings(passable, goal)) >= fewest:
                break
        cut[0, small._cell(rings[rng.integers(len(rings) // 2, len(rings))])] = START
        return cut[0], small.solve(cut)[0][0]

    def identity(self, questions: np.ndarray) -> np.ndarray:
        swap_ends = np.array([0, WALL, OPEN, GOAL, START, PATH], np.uint8)
        forward, backward = (
            hash_boards(self._turns(boards)).min(1) for boards in (questions, swap_ends[questions])
        )
        return np.minimum(forward, backward)

    def _turns(self, boards: np.ndarray) -> np.ndarray:
        """[n, S] -> [n, 8, S], the identity first."""
        grid = boards.reshape(-1, self.size, self.size)
        turns = [np.rot90(side, k, (1, 2)) for side in (grid, grid[:, ::-1]) for k in range(4)]
        return np.stack(turns, 1).reshape(len(boards), 8, self.seq_len)

    def _distant_cells(
        self, free: int, fewest: int, most: int, rng: np.random.Generator
    ) -> list[int]:
        middle = free >> (shift := self.size // 2 * (self.size + 2))
        if not middle:
            return []
        inner = self._rings(free, (middle & -middle) << shift)
        if 2 * len(inner) <= fewest:
            return []
        start = inner[-1] & -inner[-1]
        rings = self._rings(free, start)[fewest : most + 1]
        if not rings:
            return []
        return [self._cell(start), self._cell(rings[rng.integers(len(rings))])]

    def _bits(self, cells: np.ndarray) -> list[int]:
        """bool [n, S] -> n bit boards."""
        padded = np.zeros((len(cells), self.size, self.size + 1), bool)
        padded[..., :-1] = cells.reshape(-1, self.size, self.size)
        flat = padded.reshape(len(cells), self.size * (self.size + 1))
        return [int.from_bytes(row, "little") for row in np.packbits(flat, 1, bitorder="little")]

    def _boards(self, questions: np.ndarray) -> list[tuple[int, int, int]]:
        """The free cells, the start and the goal of each maze."""
        masks = (questions != WALL, questions == START, questions == GOAL)
        return list(zip(*map(self._bits, masks), strict=True))

    def _cell(self, bits: int) -> int:
        """The index on the board of the highest bit."""
        place = bits.bit_length() - 1
        return place - place // (self.size + 1)

    def _rings(self, free: int, origin: int, target: int = 0) -> list[int]:
        """The cells 0, 1, 2... moves from `origin`, up to `target` or as far as they go."""
        stride, ring, rings = self.size + 1, origin, [origin]
        free &= ~origin
        while not ring & target and (
            ring := (ring << 1 | ring >> 1 | ring << stride | ring >> stride) & free
        ):
            free ^= ring
            rings.append(ring)
        return rings

    def _moves(self, free: int, start: int, goal: int) -> int | None:
        rings = self._rings(free, start, goal)
        return len(rings) - 1 if rings[-1] & goal else None
