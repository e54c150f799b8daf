"""Find the size of a file's boards, and put together those that are written as grids."""

import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from cmm_dist.data.readers.files import HEAD_RECORDS, File, Record, Warn, silent
from cmm_dist.data.readers.items import Items, warn_of_unread_board
from cmm_dist.data.readers.notation import (
    EMPTY,
    FEWEST_CELLS,
    SHORTEST_WORD,
    Notation,
    spreadsheet_damage,
)
from cmm_dist.tasks.base import ParseError

_MISSING = {"nan", "null", "none", "na", "n/a", "#n/a", "<na>"}
_FEW_ITEMS = 100  # Where the boards stand in a column, so many settle their size.
_FILLERS = EMPTY + " "  # At the end of a row, these may be cells or may follow the row.
_CAPTION = re.compile(r"(?i)\W*(puzzle|solution|answer)s?\W*\d{0,9}\W*|[a-z /]+: +[\w. ]{1,20}")
_RATING = re.compile(r"""["' ]*(?:,[\s"]*(-?[\d.]+)|[;|\s][\s"#]*(-?[\d.,]+))(?![\w.-])""")


class Layout:
    """The size and the arrangement of a file's boards, as the head of the file shows them."""

    def __init__(
        self, notation: Notation, file: File, hints: Mapping[str, Any], likely_size: int = 0
    ) -> None:
        self.notation, self.items = notation, Items(notation, file, hints)
        self.file = self.items.file
        items = self.items.of(self.file.head, silent)
        self.head = list(itertools.islice(items, _FEW_ITEMS))
        if not any(isinstance(item, tuple) for _, item in self.head):
            self.head += itertools.islice(items, HEAD_RECORDS - _FEW_ITEMS)
        lines = [i for _, i in self.head if isinstance(i, str) and not notation.is_comment(i)]
        self._trimmed = notation.spaces_count and not any(line.endswith(" ") for line in lines)

        # A line of dashes, or of empty cells, is a row only if other rows write blanks that way.
        rows = [notation.split(line)[0] for line in lines if any(map(str.isalnum, line))]
        self._used = {".", *"".join(row.strip(EMPTY) for row in rows)}
        if len({re.sub(f"[^{EMPTY}]", ".", row) for row in rows if EMPTY in row}) > 1:
            self._used.add(EMPTY)

        self._find_size(likely_size)
        self._title = f"{self.size}x{self.size} {notation.title}"

    def pieces(self, item: Any) -> list[str] | None:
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
        if not cells or (notation.is_rule(item) and not {*cells} <= {*self._used, " "}):
            return []
        return None if notation.is_prose(item, cells) else [cells, *others]

    def _find_size(self, likely: int) -> None:
        """Each run of cells votes for the sizes at which it is a whole board, or a row of one."""
        notation, found = self.notation, [self.pieces(item) for _, item in self.head]
        boards, rows, votes = list[tuple[int, str]](), list[str](), Counter[int]()
        for (_, item), pieces in zip(self.head, found, strict=True):
            for cells in pieces or []:
                if size := notation.size_on_one_line(
                    cells, FEWEST_CELLS if type(item) is str else 4
                ):
                    boards.append((size, cells))
                    votes[size] += len(cells.rstrip(_FILLERS)) + 1
                is_board = size and notation.is_whole(cells)
                if isinstance(item, str) and pieces == [cells] and not is_board:
                    rows.append(cells)
        grids = self._votes_of_rows(rows) if boards or notation.may_hold_board(rows) else {}
        votes.update(grids)

        runs = Counter(len([*run]) for is_row, run in itertools.groupby(found, bool) if is_row)
        height = max(runs, key=lambda height: (runs[height], height), default=0)
        self.size = size = max(
            votes,
            key=lambda n: (votes[n], n == likely, n == height, len(rows) % n == 0, -n),
            default=0,
        )
        self._has_grids = size in grids
        # A gap may split a grid only where the file has such gaps. Elsewhere a row is missing.
        self._band = height if height and size % height == 0 else size
        self.samples = [cells for n, cells in boards if n == size]
        """The whole boards and the rows in the head that have the size that was found."""
        self.samples += [r[:size] for r in rows if len(r.rstrip(_FILLERS)) <= size <= len(r)]

    def _votes_of_rows(self, rows: list[str]) -> dict[int, int]:
        widest, counts, votes = max(map(len, rows), default=0), Counter[int](), Counter[int]()
        spans = ((len(r.rstrip(_FILLERS)), widest if self._trimmed else len(r)) for r in rows)
        for (least, most), count in Counter(spans).items():
            for size in range(max(2, least), most + 1):
                if size in self.notation.sizes:
                    counts[size] += count
                    votes[size] += count * (least + 1)
        return {size: votes[size] for size, count in counts.items() if 2 * count > size}

    def entries(self, whole: bool) -> Iterator[Record]:
        """Yield each puzzle of the file, or of its head, as its cells, answer and rating.

        A missing answer is "", and a missing rating is NaN.
        """
        warn = self.file.warn_once if whole else silent
        is_spacer, rows = self._find_spacers(), list[Record]()
        titles, started = set[str](), self.file.format != "lines"
        for place, item in self.items.of(self.file, warn) if whole else self.head:
            if type(item) is not str:
                yield place, self._entry(place, item, warn) if type(item) is tuple else item
                continue
            pieces = self.pieces(item)
            if pieces and len(pieces[0]) != self.size and self._is_rule(item):
                pieces = []
            if (row := self._row(place, item, pieces, bool(rows), warn)) and not is_spacer(row):
                rows.append((place, row))
                if len(rows) == self.size:
                    yield self._grid(rows)
                    rows = []
                continue
            is_gap = row or pieces == [] or item.isspace()
            if rows and (not is_gap or len(rows) % self._band):
                yield self._grid(rows)
                rows = []
            if is_gap:
                continue
            boards = [piece for piece in pieces or [] if len(piece) >= SHORTEST_WORD]
            if not pieces and self.notation.is_comment(item):
                warn_of_unread_board(self.notation, (place, item), warn)
            elif damage := spreadsheet_damage(item, self.size**2 if boards else 0):
                yield place, ParseError(damage)
            elif boards:
                yield place, self._line_entry(place, item, boards, warn)
                started = True
            # Among boards on lines, a title must be like one that stood above the first board.
            elif (title := re.sub(r"\d+", "0", item.strip())) not in titles:
                if not started and len(titles) < HEAD_RECORDS:
                    titles.add(title)
                elif started and not _CAPTION.fullmatch(title):
                    yield place, ParseError(f"no puzzle in {item[:40]!r} (a comment begins with #)")
        if rows:
            yield self._grid(rows)

    def _is_rule(self, line: str) -> bool:
        return self.notation.is_rule(line) and not line.isspace()

    def _row(
        self, place: int, line: str, pieces: list[str] | None, in_grid: bool, warn: Warn
    ) -> str:
        """Return the cells of a line that is meant as a row of a grid, even a wrong one, or ""."""
        size, notation = self.size, self.notation
        if not self._has_grids:
            return ""
        if in_grid and line == "#" and self._trimmed:
            pieces = [line]
        elif in_grid and pieces is None and not notation.is_comment(line):
            cells = "".join(notation.split(line))  # It has characters that are no cells.
            return cells if len(cells) == size else ""
        if not pieces or pieces[1:] or len(cells := pieces[0]) == size:
            return pieces[0] if pieces and not pieces[1:] else ""
        if (length := len(cells.rstrip(_FILLERS))) <= size < len(cells):
            return cells[:size]
        if self._trimmed and length < size:
            warn(place, "rows that an editor has trimmed are filled out with open cells")
            return cells.ljust(size)
        is_number = 2 * length <= size and not (notation.spaces_count and length)
        return "" if is_number or length > 2 * size else cells

    def _find_spacers(self) -> Callable[[str], bool]:
        """Return a test, to be given each row in turn, of whether it only separates two grids.

        A spreadsheet writes an empty row between two grids as it writes a row of blanks. They are
        told apart if just one even spacing fits the head.
        """
        size, fits = self.size, dict[tuple[int, ...], tuple[int, ...]]()

        def is_between(row: int, above: int, between: int) -> bool:
            return row < above or (row - above) % (size + between) >= size

        if EMPTY not in self._used or self.file.format != "lines":
            return lambda row: False
        rows = (self._row(0, item, self.pieces(item), False, silent) for _, item in self.head)
        empty = [not row.strip(EMPTY) for row in rows if row]
        for spacing in itertools.product(range(4), repeat=2):
            spacers = tuple(row for row in range(len(empty)) if is_between(row, *spacing))
            whole = len(self.head) == HEAD_RECORDS or (len(empty) - len(spacers)) % size == 0
            if whole and all(empty[row] for row in spacers):
                fits[spacers] = spacing
        if any(len(spacers) > 3 for spacers in fits):
            fits.pop((), None)
        chosen, numbers = next(iter(fits.values())) if len(fits) == 1 else (0, 0), itertools.count()
        return lambda row: is_between(next(numbers), *chosen) and not row.strip(EMPTY)

    def _grid(self, rows: list[Record]) -> Record:
        for place, row in rows:
            if len(row) != self.size:
                cause = f"this is no row of a {self._title}: it has {len(row)} cells"
                return place, ParseError(cause)
        if len(rows) < self.size:
            shape = f"{len(rows)} row{'s' * (len(rows) > 1)} of {self.size} cells"
            return rows[0][0], ParseError(f"the {self._title} that starts here has {shape}")
        return rows[0][0], ("".join(row for _, row in rows), "", math.nan)

    def _line_entry(self, place: int, line: str, boards: list[str], warn: Warn) -> Any:
        cells = self.size**2
        # Beside a board, a much shorter run of digits is a name or a number.
        boards = [board for board in boards if 4 * len(board) >= 3 * cells] or boards[:1]
        if len(boards) > 2:
            return ParseError(f"{len(boards)} boards on a line; choose one with --input-column")
        rating = _RATING.match(line.rpartition(boards[-1])[2]) if boards[-1] in line else None
        if boards[1:]:  # The question has more blanks than its answer, whichever stands first.
            boards.sort(key=self.notation.count_blanks, reverse=True)
        question, answer, *_ = *boards, None
        return self._entry(place, (question, answer, rating and (rating[1] or rating[2])), warn)

    def _entry(self, place: int, fields: tuple[Any, Any, Any], warn: Warn) -> Any:
        (question, answer, rating), cells = fields, self.size**2
        try:
            if type(question) is not str or len(question) != cells:
                question = self._cells("the puzzle", question)
            if answer is None or answer == []:
                answer = ""
            elif type(answer) is not str or len(answer) != cells:
                word = str(answer).strip() if isinstance(answer, str | float) else "a list"
                if is_missing := word.lower() in _MISSING:
                    warn(place, f"{word} is read as a missing answer")
                answer = "" if is_missing or not word else self._cells("the answer", answer)
        except ParseError as error:
            return error
        return question, answer, math.nan if rating is None else _number(rating)

    def _cells(self, what: str, board: Any) -> str:
        """Return the cells of a field that must be one board, or raise with the true cause."""
        rows, length, title = self.notation.rows_of(board), self.size**2, self._title
        if len(rows) > 1 and {len(rows), *map(len, rows)} != {self.size}:
            widths = " or ".join(map(str, sorted({*map(len, rows)})[:3]))
            raise ParseError(f"{what} has {len(rows)} rows of {widths} cells, unlike a {title}")
        if len((text := "".join(rows)).strip()) == length:
            return text.strip()
        # If a board has spaces at both ends, there is no telling which of them are cells.
        starts_clearly = len(text) == length or not text.startswith(" ")
        if len(text.rstrip(_FILLERS)) <= length <= len(text) and starts_clearly:
            return text[:length]
        if damage := spreadsheet_damage(str(board)):
            raise ParseError(damage)
        if re.fullmatch(rf"\d{{{length}}}[.,]0", text):
            raise ParseError(f"{what} ends in {text[-2:]}, as a number does; save it as text")
        if self.notation.share_of_cells(text) < 0.5:
            raise ParseError(f"{what} is {str(board or '')[:40]!r}, which is no {title}")
        cause = f"wrong length: {what} has {len(text):,} cells, and a {title} has {length:,} cells"
        if len(text) < length and text.isdecimal() and text[0] != "0" and "0" in text:
            cause += " (a spreadsheet may have dropped its leading zeros)"
        raise ParseError(cause + " (spaces count, at its ends too)" * self.notation.spaces_count)


def _number(value: Any) -> float:
    text = str(value)
    if not text.isdecimal():
        text = unicodedata.normalize("NFKC", text).replace(",", ".")
    try:
        number = float(text)
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan
