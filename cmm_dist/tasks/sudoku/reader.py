"""What is particular to Sudoku files."""

from collections.abc import Iterator

import numpy as np

from cmm_dist.data.puzzles import row_type
from cmm_dist.data.readers.boards import BoardReader, Encoding
from cmm_dist.data.readers.files import File
from cmm_dist.data.readers.reader import Block, Opened, without
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task
from cmm_dist.tasks.groups import Groups
from cmm_dist.tasks.groups.puzzle import Puzzle
from cmm_dist.tasks.groups.reader import GroupReader
from cmm_dist.tasks.groups.squares import MAX_SIDE
from cmm_dist.tasks.sudoku import BLANK, Sudoku


class SudokuReader(BoardReader):
    form = (
        "the task sudoku reads 16, 36 or 81 cells, and the task groups a square of any side up "
        f"to {MAX_SIDE}, without pencil marks"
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
