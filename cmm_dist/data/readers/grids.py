"""Files that print each board over several lines, with titles, rules and gaps between."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence

from cmm_dist.data.readers.notation import Entry, Fault, Line, Notation, length_fault
from cmm_dist.log import log
from cmm_dist.tasks import Task

GAP, TITLE = "gap", "title"


class Rows:
    """Tells the rows of boards from the lines around them, by the habits of the file's head."""

    def __init__(self, notation: Notation, head: Sequence[Line]) -> None:
        self.notation = notation
        lines = [line for _, line in head if notation.has_clue(line)]
        # ",,,,,,,," is a row of blanks only where other rows leave their blanks empty too.
        self.empty_cells = any(
            notation.spread_cells(line).count(".") > line.count(".")
            and len(notation.fields(line)) > 1
            for line in lines
        )
        # Likewise "---------" is a row only where other rows write a blank as "-".
        rows = [cells for line in lines if notation.share_of_cells(cells := self.cells(line)) == 1]
        self.blanks = {".", *"".join(rows)}

    def cells(self, line: str) -> str:
        if self.empty_cells and (spread := self.notation.spread_cells(line)):
            return spread
        if self.notation.spaces_count:
            return line.rstrip(",;\t").strip('"')
        return "".join(self.notation.fields(line))

    def read(self, line: str, size: int) -> tuple[str, str]:
        """GAP, TITLE or "row", and the cells."""
        notation, cells = self.notation, self.cells(line)
        if notation.spaces_count:
            if len(cells) > size and not cells[size:].strip():
                cells = cells[:size]
            if not cells.strip():
                return "row" if len(cells) == size else GAP, cells
            if cells == "#":
                return TITLE, cells
        elif not any(map(str.isalnum, cells)):
            is_row = len(cells) == size and set(cells) <= self.blanks
            if not is_row and (notation.is_rule(line) or set(cells) - {"."} or not cells):
                return TITLE if notation.is_comment(line) else GAP, cells
        elif 2 * len(cells) <= size:
            return TITLE, cells
        if notation.share_of_cells(cells) >= 0.75 and not notation.is_comment(line):
            return "row", cells
        return GAP if notation.is_rule(line) else TITLE, cells


def votes(notation: Notation, head: Sequence[Line]) -> Counter[int]:
    """Board size -> how many cells of `head` read as rows of boards of that size."""
    rows, cells = Rows(notation, head), Counter[int]()
    lines = ["" if notation.is_comment(line) else rows.cells(line) for _, line in head]
    if not notation.spaces_count:
        widths = Counter(len(line) for line in lines if notation.share_of_cells(line) == 1)
        for size in notation.kind.sizes:
            if 2 * widths[size] > size:
                cells[size] = widths[size] * size
        return cells
    for is_board, group in itertools.groupby(
        lines, lambda row: notation.share_of_cells(row) >= 0.75
    ):
        run = list(itertools.dropwhile("#".__eq__, group))  # A lone # above a board is a comment.
        marks = max(("".join(run).count(mark) for mark in notation.kind.landmarks), default=1)
        if not is_board or not 0 < 2 * marks <= len(run):
            continue
        # An editor may have taken spaces off the ends of the rows, or added some.
        if max(len(row.rstrip()) for row in run) <= len(run) <= max(map(len, run)):
            size = len(run)
        else:
            size = Counter(map(len, run)).most_common(1)[0][0]
        cells[size] += size * len(run)
    return cells


def _without_spacers(
    reader: Rows, size: int, head: Sequence[Line], lines: Iterator[Line]
) -> Iterator[Line]:
    """A spreadsheet writes an empty row between two boards as it writes a row of blanks.

    They are told apart where only one even spacing fits the rows of the head.
    """

    def is_spacer(row: int, above: int, between: int) -> bool:
        return row < above or (row - above) % (size + between) >= size

    read = (reader.read(line, size) for _, line in head)
    empty = [not cells.strip(".") for kind, cells in read if kind == "row"]
    following = next(lines_after := itertools.islice(lines, len(head), None), None)
    fits = {}
    for above, between in itertools.product(range(4), repeat=2):
        spacers = tuple(row for row in range(len(empty)) if is_spacer(row, above, between))
        whole = following is not None or (len(empty) - len(spacers)) % size == 0
        if whole and all(empty[row] for row in spacers):
            fits[spacers] = above, between
    if any(len(spacers) > 3 for spacers in fits):
        fits.pop((), None)
    spacing, row = next(iter(fits.values())) if len(fits) == 1 else (0, 0), 0
    for number, line in itertools.chain(head, [following] if following else [], lines_after):
        kind, cells = reader.read(line, size)
        spacer = kind == "row" and not cells.strip(".") and is_spacer(row, *spacing)
        row += kind == "row"
        yield number, "" if spacer else line


def entries(
    task: Task, head: Sequence[Line], lines: Iterator[Line], name: str
) -> Iterator[Entry | Fault]:
    notation, size = Notation(type(task)), task.size
    reader = Rows(notation, head)
    read = [reader.read(line, size) for _, line in head]
    if reader.empty_cells:
        lines = _without_spacers(reader, size, head, lines)
    runs = Counter(
        len(list(run)) for kind, run in itertools.groupby(k for k, _ in read) if kind == "row"
    )
    # A gap inside a board is allowed only where this file has them; elsewhere a row is missing.
    gap_every = 1 if set(runs) == {1} else task.band if runs[task.band] > 1 else size
    rows: list[str] = []
    first, fault = 0, None
    padded = notation.spaces_count and not any(k == "row" and c.endswith(" ") for k, c in read)
    warned = False
    for number, line in itertools.chain(lines, [(0, "end of file")]):
        kind, cells = reader.read(line, size)
        if rows and cells == "#" and padded:
            kind = "row"
        whole = kind == "row" and len(cells) >= task.seq_len
        if rows and (kind == TITLE or whole or (kind == GAP and len(rows) % gap_every)):
            if kind == TITLE and len(cells) == size and not notation.is_comment(line):
                kind = "row" if number else kind
            if kind != "row" or whole:
                yield fault or Fault(
                    first, f"the board that starts here has {len(rows)} rows; a {task} has {size}"
                )
                rows, fault = [], None
        if whole and len(cells) == task.seq_len:
            yield number, cells, "", math.nan
        elif whole:
            yield Fault(number, "a puzzle with more on its line, among grids; give it its own file")
        elif kind == "row":
            if padded and len(cells) < size:
                cells = cells.ljust(size)
                if not warned:
                    warned = True
                    log.warning(
                        f"{name}, line {number}: no row ends in a space, as if an editor had "
                        "trimmed them, so short rows are filled with open cells"
                    )
            if len(cells) != size:
                fault = fault or Fault(number, length_fault(task, "this row", cells, size))
            first = first if rows else number
            rows.append(cells)
            if len(rows) == size:
                yield fault or (first, "".join(rows), "", math.nan)
                rows, fault = [], None
