"""Find the boards in a file of text or of records, and their size.

The work has two steps. `items` turns each record into a line of text, or into a tuple of a puzzle,
an answer and a rating if the record has columns. `boards` then puts rows together into grids, and
checks the size of each board.
"""

import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from cmm_dist.data.readers import tables
from cmm_dist.data.readers.files import HEAD_RECORDS, File, Record
from cmm_dist.data.readers.notation import (
    EMPTY,
    FILLERS,
    SHORTEST_WORD,
    Notation,
    is_rule,
    lines_in,
    spreadsheet_damage,
)
from cmm_dist.errors import UserError
from cmm_dist.tasks.base import ParseError
from cmm_dist.utils.text import MAX_LINE

_MISSING = {"nan", "null", "none", "na", "n/a", "#n/a", "<na>"}
_CAPTION = re.compile(r"(?i)\W*(puzzle|solution|answer)s?\W*\d{0,9}\W*|[a-z /]+: +[\w. ]{1,20}")
_RATING = re.compile(r"""["' ]*(?:,[\s"]*(-?[\d.]+)|[;|\s][\s"#]*(-?[\d.,]+))(?![\w.-])""")
_SAVED_GAME = re.compile(r"(?i)\[.*(state|progress|current|saved|marks|candidates|notes|moves).*")


class Layout:
    """The size and the arrangement of a file's boards, as the head of the file shows them."""

    def __init__(self, notation: Notation, file: File, hints: Mapping[str, Any], likely: int = 0):
        """`likely` is the size that wins if the head fits several."""
        self.notation, self._columns = notation, tables.Columns(file.name, hints)
        self.file = tables.unwrapped(file, self._columns, self._is_column)
        self._header = self._find_header() if file.format == "lines" else None
        items = self.items(self.file.preview())
        self.head = list(itertools.islice(items, 100))  # That is enough if each is a whole board.
        if not any(isinstance(item, tuple) for _, item in self.head):
            self.head += itertools.islice(items, HEAD_RECORDS)
        lines = [i for _, i in self.head if isinstance(i, str) and not notation.is_comment(i)]
        self._trimmed = notation.spaces_count and not any(line.endswith(" ") for line in lines)

        # A line of dashes, or of empty cells, is a row only if other rows write blanks that way.
        rows = [notation.split(line)[0] for line in lines if any(map(str.isalnum, line))]
        self._used = {".", *"".join(row.strip(EMPTY) for row in rows)}
        if len({re.sub(f"[^{EMPTY}]", ".", row) for row in rows if EMPTY in row}) > 1:
            self._used.add(EMPTY)
        self._find_size(likely)
        self._title = f"{self.size}x{self.size} {notation.title}"

    def _is_column(self, values: Any) -> bool:
        """Whether a list holds many boards, and not the rows or the cells of one."""
        notation = self.notation
        if not (first := next(filter(notation.holds_board, values[:8]), None)):
            return False
        row, *other_rows = notation.rows_of(first)
        is_row = len(values) == len(row) in notation.sizes and not notation.is_whole(row)
        return bool(other_rows or (notation.size_on_one_line(row) and not is_row))

    def _find_header(self) -> tuple[int, str, tables.Selection] | None:
        """Return the number of the line above the rows, the delimiter and the columns to read."""
        head, holds_board = self.file.head, self.notation.holds_board
        for number, delimiter, names in tables.possible_headers(head):
            if selection := self._columns.select(names):
                # Columns that are given by number need no header.
                top = number - holds_board(selection.take(names)[0])
                below = [line for line in head if line[0] > top]
                rows = tables.split_rows(self.file.name, below, delimiter, padded=False)
                for _, row in itertools.islice(rows, 20):
                    if type(row) is list and holds_board(
                        selection.take(row + [""] * len(names))[0]
                    ):
                        return top, delimiter, selection
        return None

    def items(self, file: File) -> Iterator[Record]:
        """Yield the lines and the tuples of `self.file` or of its preview, or ParseErrors."""
        if self._header:
            return self._of_table(file, *self._header)
        if file.format == "lines" and self._columns.given:
            number, _, names = next(tables.possible_headers(file.head), (1, "", list[str]()))
            cause = f"no puzzles in the columns that were given. {tables.ask_for(names)}"
            return iter([(number, ParseError(cause))])
        if file.format == "lines":
            return _without_saved_games(file)
        if file.head and all(len(str(value)) < 5 for _, value in file.head):  # one board's cells
            return self._of_values([(1, [cell for _, cell in itertools.islice(file, MAX_LINE)])])
        return self._of_values(file)

    def _of_table(
        self, file: File, top: int, mark: str, columns: tables.Selection
    ) -> Iterator[Record]:
        header = next((text for number, text in file.head if number == top), "")

        def is_row(line: Record) -> bool:
            number, text = line
            if number > top and text[:1].isalnum():
                return text != header
            if number <= top or self.notation.is_comment(text):
                self._warn_of_unread_board(file, number, text)
                return False
            return bool(text.strip(',;|\t "\xa0')) and text != header and not is_rule(text)

        padded = header.count(mark) == header.count(mark + " ") > 0  # as in `id, question`
        strips, width = padded and not self.notation.spaces_count, len(columns.names)
        for number, row in tables.split_rows(file.name, filter(is_row, file), mark, strips):
            if type(row) is list:
                if padded:
                    row[1:] = [field.removeprefix(" ") for field in row[1:]]
                row = columns.take(row if len(row) >= width else row + [""] * width)
            yield number, row

    def _of_values(self, records: Iterable[Record]) -> Iterator[Record]:
        for place, value in records:
            selection, values = self._columns.of_record(value)
            try:
                if selection:
                    yield place, selection.take(values)
                elif isinstance(value, dict):
                    raise ParseError(f"found no puzzle. {tables.ask_for(list(value))}")
                elif isinstance(value, ParseError):
                    raise value
                elif isinstance(value, list) and dict in map(type, value):
                    yield from self._of_values((place, part) for part in value)
                else:
                    lines = lines_in(value) or ["null"]
                    yield from ((place, line) for line in ([*lines, ""] if lines[1:] else lines))
            except ParseError as error:
                yield place, error

    def _warn_of_unread_board(self, file: File, place: int, line: str) -> None:
        if any(map(self.notation.size_on_one_line, self.notation.split(line.lstrip("#%/")))):
            file.warn_once(place, "a puzzle in a comment, or above the header, is not read")

    def runs(self, item: Any) -> list[str] | None:
        """The runs of cells in an item. A gap or a rule has none, and a title gives None."""
        notation = self.notation
        if isinstance(item, tuple):
            return ["".join(notation.rows_of(item[0]))] if notation.holds_board(item[0]) else None
        if isinstance(item, str) and notation.is_plain(item):
            return [item]
        if not isinstance(item, str) or notation.is_comment(item):
            return None
        cells, *others = notation.split(item)
        if EMPTY not in self._used and self.file.format == "lines":
            cells = cells.strip(EMPTY)
        if not cells or (is_rule(item) and not {*cells} <= {*self._used, " "}):
            return []
        return None if notation.is_prose(item, cells) else [cells, *others]

    def _find_size(self, likely: int) -> None:
        """Each run of cells votes for the sizes at which it is a whole board, or a row of one."""
        notation, found = self.notation, [self.runs(item) for _, item in self.head]
        boards, rows, votes = list[tuple[int, str]](), list[str](), Counter[int]()
        for (_, item), runs in zip(self.head, found, strict=True):
            for cells in runs or []:
                if size := notation.size_on_one_line(cells, 16 if type(item) is str else 4):
                    boards.append((size, cells))
                    votes[size] += len(cells.rstrip(FILLERS)) + 1
                if (
                    type(item) is str
                    and runs == [cells]
                    and not (size and notation.is_whole(cells))
                ):
                    rows.append(cells)
        is_hopeless = notation.landmarks and all(notation.is_whole(row) is False for row in rows)
        votes.update(grids := {} if is_hopeless and not boards else self._votes_of_rows(rows))

        heights = Counter(len([*run]) for is_row, run in itertools.groupby(found, bool) if is_row)
        height = max(heights, key=lambda height: (heights[height], height), default=0)
        self.size = size = max(
            votes,
            key=lambda n: (votes[n], n == likely, n == height, len(rows) % n == 0, -n),
            default=0,
        )
        self._has_grids, self._has_gaps = size in grids, height == size
        # A gap may split a grid only where the file has such gaps. Elsewhere a row is missing.
        self._band = height if height and size % height == 0 else size
        self.samples = [cells for n, cells in boards if n == size]
        """The whole boards and the rows in the head that have the size that was found."""
        self.samples += [r[:size] for r in rows if len(r.rstrip(FILLERS)) <= size <= len(r)]

    def _votes_of_rows(self, rows: list[str]) -> dict[int, int]:
        widest, counts, votes = max(map(len, rows), default=0), Counter[int](), Counter[int]()
        spans = ((len(r.rstrip(FILLERS)), widest if self._trimmed else len(r)) for r in rows)
        for (least, most), count in Counter(spans).items():
            for size in filter(self.notation.sizes.__contains__, range(max(2, least), most + 1)):
                counts[size] += count
                votes[size] += count * (least + 1)
        return {size: votes[size] for size, count in counts.items() if 2 * count > size}

    def boards(self, file: File) -> Iterator[Record]:
        """Yield each puzzle of `self.file`, or of its preview, as its cells, answer and rating.

        A missing answer is "", and a missing rating is NaN.
        """
        rows, titles, started = list[Record](), set[str](), file.format != "lines"
        for place, item in self.items(file):
            if type(item) is not str:
                yield place, self._entry(file, place, *item) if type(item) is tuple else item
                continue
            runs = self.runs(item)
            if runs and len(runs[0]) != self.size and is_rule(item) and not item.isspace():
                runs = []
            if self._has_grids and (row := self._row(file, place, item, runs, bool(rows))):
                rows.append((place, row))
                if len(rows) == self.size:
                    yield from self._grid(file, rows)
                continue
            is_gap = runs == [] or item.isspace()
            if rows and (not is_gap or len(rows) % self._band):
                yield from self._grid(file, rows)
            if is_gap:
                continue
            if boards := [cells for cells in runs or [] if len(cells) >= SHORTEST_WORD]:
                yield place, self._line_entry(file, place, item, boards)
                started = True
            elif self.notation.is_comment(item):
                self._warn_of_unread_board(file, place, item)
            elif damage := spreadsheet_damage(item):
                yield place, ParseError(damage)
            # Among boards on lines, a title must be like one that stood above the first board.
            elif (title := re.sub(r"\d+", "0", item.strip())) not in titles:
                if not started and len(titles) < HEAD_RECORDS:
                    titles.add(title)
                elif started and not _CAPTION.fullmatch(title):
                    yield place, ParseError(f"no puzzle in {item[:40]!r} (a comment begins with #)")
        yield from self._grid(file, rows)

    def _row(self, file: File, place: int, line: str, runs: list[str] | None, in_grid: bool) -> str:
        """Return the cells of a line that is meant as a row of a grid, even a wrong one, or ""."""
        size, notation = self.size, self.notation
        if in_grid and line == "#" and self._trimmed:
            runs = [line]
        elif in_grid and runs is None and not notation.is_comment(line):
            cells = "".join(notation.split(line))  # It has characters that are no cells.
            return cells if len(cells) == size else ""
        if not runs or runs[1:]:
            return ""
        if (length := len((cells := runs[0]).rstrip(FILLERS))) <= size <= len(cells):
            return cells[:size]
        if self._trimmed and length < size:
            file.warn_once(place, "rows that an editor has trimmed are filled out with open cells")
            return cells.ljust(size)
        is_number = 2 * length <= size and not (notation.spaces_count and length)
        return "" if is_number or length > 2 * size else cells

    def _grid(self, file: File, rows: list[Record]) -> Iterator[Record]:
        """Yield the board that these rows make, if they hold anything, and clear the list."""
        cells, size = "".join(row for _, row in rows), self.size
        if wrong := [(place, len(row)) for place, row in rows if len(row) != size]:
            place, length = wrong[0]
            yield place, ParseError(f"this is no row of a {self._title}: it has {length} cells")
        elif cells.strip(EMPTY):
            place, first = rows[0]
            may_be_gap = file.format == "lines" and not self._has_gaps and not first.strip(EMPTY)
            if may_be_gap and not file.quiet:
                raise UserError(
                    f"{file.where(place)}: this empty row could be a gap or a row of blanks; "
                    "delete it, or write 0 for each blank"
                )
            count = "one row" if len(rows) == 1 else f"{len(rows)} rows"
            cause = f"the {self._title} that starts here has {count} of {size} cells"
            yield place, ParseError(cause) if len(rows) < size else (cells, "", math.nan)
        rows.clear()

    def _line_entry(self, file: File, place: int, line: str, boards: list[str]) -> Any:
        # Beside a board, a much shorter run of digits is a name or a number.
        boards = [board for board in boards if 4 * len(board) >= 3 * self.size**2] or boards[:1]
        if len(boards) > 2:
            return ParseError(f"{len(boards)} boards on a line; choose one with --input-column")
        before, found, after = line.rpartition(boards[-1])
        if damage := spreadsheet_damage(before + after.partition("#")[0]):
            return ParseError(damage)
        rating = _RATING.match(after) if found else None
        question, answer, *_ = *boards, None
        return self._entry(file, place, question, answer, rating and (rating[1] or rating[2]))

    def _entry(self, file: File, place: int, question: Any, answer: Any, rating: Any) -> Any:
        cells = self.size**2
        try:
            if type(question) is not str or len(question) != cells:
                question = self._cells("the puzzle", question)
            if answer is None or answer == []:
                answer = ""
            elif type(answer) is not str or len(answer) != cells:
                word = str(answer).strip() if isinstance(answer, str | float) else "a list"
                if is_missing := word.lower() in _MISSING:
                    file.warn_once(place, f"{word} is read as a missing answer")
                answer = "" if is_missing or not word else self._cells("the answer", answer)
        except ParseError as error:
            return error
        return question, answer, math.nan if rating is None else _number(rating)

    def _cells(self, what: str, board: Any) -> str:
        """Return the cells of a field that must be one board, or raise with the cause."""
        rows, length, title = self.notation.rows_of(board), self.size**2, self._title
        if len(rows) > 1 and {len(rows), *map(len, rows)} != {self.size}:
            widths = " or ".join(map(str, sorted({*map(len, rows)})[:3]))
            raise ParseError(f"{what} has {len(rows)} rows of {widths} cells, unlike a {title}")
        if len((text := "".join(rows)).strip()) == length:
            return text.strip()
        # If a board has spaces at both ends, there is no telling which of them are cells.
        starts_clearly = len(text) == length or not text.startswith(" ")
        if len(text.rstrip(FILLERS)) <= length <= len(text) and starts_clearly:
            return text[:length]
        if damage := spreadsheet_damage(str(board)):
            raise ParseError(damage)
        if self.notation.share_of_cells(text) < 0.5:
            raise ParseError(f"{what} is {str(board or '')[:40]!r}, which is no {title}")
        cause = f"wrong length: {what} has {len(text):,} cells, and a {title} has {length:,} cells"
        raise ParseError(cause + " (spaces count, at its ends too)" * self.notation.spaces_count)


def _without_saved_games(file: File) -> Iterator[Record]:
    """Leave out sections such as `[State]`, which hold a game in progress."""
    skipping = False
    for number, line in file:
        if line[:1] == "[" and re.fullmatch(r"\[[A-Za-z _]+]\s*", line):
            if skipping := bool(_SAVED_GAME.match(line)):
                file.warn_once(number, f"{line.strip()} is a saved game, and is not read")
            line = ""
        if not skipping:
            yield number, line


def _number(value: Any) -> float:
    try:
        number = float(unicodedata.normalize("NFKC", str(value)).replace(",", "."))
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan
