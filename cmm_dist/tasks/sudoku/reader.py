"""What is particular to Sudoku files."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cmm_dist.data.puzzles import row_type
from cmm_dist.data.readers.boards import BoardReader, Encoding
from cmm_dist.data.readers.files import File
from cmm_dist.data.readers.notation import Notation
from cmm_dist.data.readers.reader import Block, Opened, without
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task
from cmm_dist.tasks.groups import Groups
from cmm_dist.tasks.groups.puzzle import Puzzle
from cmm_dist.tasks.groups.reader import GroupReader
from cmm_dist.tasks.groups.squares import MAX_SIDE
from cmm_dist.tasks.sudoku import BLANK, Sudoku


class _SudokuNotation(Notation):
    def lines_in(self, board: Any) -> list[str]:
        """OpenSudoku saves each cell as `value|notes|editable|`. Only a fixed cell is a clue."""
        if isinstance(board, str) and (game := re.fullmatch(r"version: \d\s*(.*)\|\s*", board)):
            step, rest = divmod(len(fields := game[1].split("|")), 81)
            if step > 2 and not rest:
                cells = zip(fields[::step], fields[step - 1 :: step], strict=True)
                board = "".join(value if editable == "0" else "." for value, editable in cells)
        return super().lines_in(board)


class SudokuReader(BoardReader):
    notation_class = _SudokuNotation
    form = (
        "the task sudoku reads 16, 36 or 81 cells, and the task groups a square of any side up "
        f"to {MAX_SIDE}"
    )

    def encodings(self, task: Task) -> list[Encoding]:
        """Digits, HRM's tokens, nano-trm's tokens, and digits with -1 for a blank."""
        shifted = [range(blank, blank + task.vocab_size - 1) for blank in (0, 1, 2)]
        return [*shifted, [-1, *range(1, task.vocab_size - 1)]]

    def read(self, file: File) -> Opened | None:
        if self.kind is Sudoku and (other := GroupReader(Groups, self.given).other_sudoku(file)):
            raise UserError(
                f"{file.name} holds a {other}, and the task sudoku has side 4, 6 or 9 and digits "
                "from 1; the task groups reads it"
            )
        return super().read(file)

    def for_shipped_model(self, opened: Opened) -> Opened:
        """The shipped Sudoku models are for side 9, and `groups` solves the other sides."""
        sudoku, side = opened.task, opened.task.size
        if side == sudoku.benchmark_size:
            return opened
        task, groups = Groups(side, sudoku.seq_len, 3 * sudoku.seq_len), sudoku.groups()

        def encode(board: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return task.encode(Puzzle(side, board.astype(int) - BLANK, groups, side))

        def blocks() -> Iterator[Block]:
            for rows, faults in opened.blocks:
                rows = without(rows, sudoku.question_faults(rows["inputs"]), faults)
                encoded = [(*encode(row["inputs"]), np.nan, row["place"]) for row in rows]
                yield np.array(encoded, row_type(task)), faults

        return Opened(task, blocks(), opened.unit)

    def explain(self, file: File) -> str | None:
        lines = [line for _, line in file.head[:200] if isinstance(line, str)]
        words = [found for line in lines if (found := re.findall(r"[\w.]+", line.split("#")[0]))]
        if 2 * sum(map(_are_pencil_marks, words)) > len(words):
            return (
                "these are pencil marks (a cell's candidates), which are not read; save the clues "
                "alone, with . or 0 for every other cell"
            )
        return None


def _are_pencil_marks(words: Sequence[str]) -> bool:
    """They are nine places for each cell, or a word of rising digits for each cell."""
    if len(words[0]) == 9**3:
        return all(cell in f".0{at % 9 + 1}" for at, cell in enumerate(words[0]))
    rising = all(re.fullmatch(r"[.0]|u?1?2?3?4?5?6?7?8?9?", word) for word in words)
    return rising and len(words) in (4, 6, 9, 16, 36, 81) and max(map(len, words)) > 2
