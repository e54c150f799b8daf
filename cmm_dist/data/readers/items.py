"""Sort the records of a file of boards into items, whatever the size of the boards.

An item is a line of text, a tuple of the puzzle, the answer and the rating of a record that has
columns, or a ParseError.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from cmm_dist.data.readers import tables
from cmm_dist.data.readers.files import File, Record, Warn
from cmm_dist.data.readers.notation import Notation
from cmm_dist.data.readers.reader import parsed
from cmm_dist.tasks.base import ParseError
from cmm_dist.utils.text import MAX_LINE

_SAVED_STATE = re.compile(
    r"(?i)(saved|current|user|game)?[ _]?(state|progress|current|(pencil[ _]?)?marks|candidates"
    r"|notes|colou?rs|moves|undo|history)|(saved|current|user)[ _]?(board|grid|puzzle)"
)


class Items:
    def __init__(self, notation: Notation, file: File, hints: Mapping[str, Any]) -> None:
        self._notation = notation
        self._columns = tables.Columns(file.name, hints, self._holds_boards)
        self.file = tables.unwrapped(file, self._columns, self._is_column, None)
        self._header = self._find_header() if file.format == "lines" else None

    def of(self, records: Iterable[Record], warn: Warn) -> Iterator[Record]:
        """The items of the file, or of its head."""
        head = self.file.head
        if self._header:
            return self._of_table(records, *self._header, warn)
        if self.file.format == "lines" and self._columns.given:
            number, _, names = next(tables.possible_headers(head), (1, "", list[str]()))
            cause = f"no puzzles in the columns that were given. {tables.ask_for_columns(names)}"
            return iter([(number, ParseError(cause))])
        if self.file.format == "lines":
            return _without_saved_states(records, warn)
        if head and all(len(str(value)) < 5 for _, value in head):  # the cells of one board
            records = [(1, [cell for _, cell in itertools.islice(records, MAX_LINE)])]
        found = parsed(records, lambda value: list(self._of_value(value)))
        return (
            (place, item)
            for place, items in found
            for item in ([items] if isinstance(items, ParseError) else items)
        )

    def _holds_boards(self, value: Any) -> bool:
        if isinstance(value, dict):
            return any(map(self._holds_boards, itertools.islice(value.values(), 8)))
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return self._holds_boards(value[0])
        is_column = isinstance(value, list) and any(map(self._notation.holds_board, value[:8]))
        return is_column or hasattr(value, "shape") or self._notation.holds_board(value)

    def _is_column(self, key: str, values: Any, output: Any) -> bool:
        """Whether a list holds many boards, and not the rows or the cells of one."""
        notation = self._notation
        if not isinstance(values, list):
            return True
        if not (first := next(filter(notation.holds_board, values[:8]), None)):
            return False
        row, *other_rows = notation.rows_of(first)
        is_row = len(values) == len(row) in notation.sizes and not notation.is_whole(row)
        return bool(other_rows or (notation.size_on_one_line(row) and not is_row))

    def _find_header(self) -> tuple[int, str, tables.Selection] | None:
        """Return the number of the line above the rows, the delimiter and the columns to read."""
        head, columns, holds_board = self.file.head, self._columns, self._notation.holds_board
        by_number = columns.inputs and all(map(str.isdecimal, columns.inputs))
        for number, delimiter, names in tables.possible_headers(head):
            is_data = any(map(holds_board, [*names, "".join(names)]))
            if not (inputs := columns.find(names)[0]) or (is_data and not by_number):
                continue
            below = (line for line in head if line[0] > number - is_data)
            for _, row in itertools.islice(tables.split_rows(below, delimiter), 20):
                if isinstance(row, list) and len(row) > max(inputs):
                    cells = [row[at] for at in inputs]
                    has_board = any(map(holds_board, [*cells, "".join(cells)]))
                    if has_board and (selection := columns.select(names, row)):
                        return number - is_data, delimiter, selection
        return None

    def _of_table(
        self, lines: Iterable[Record], top: int, mark: str, columns: tables.Selection, warn: Warn
    ) -> Iterator[Record]:
        notation, width = self._notation, len(columns.names)
        header = next((text for number, text in self.file.head if number == top), "")
        padded = header.count(mark) == header.count(mark + " ") > 0  # as in `id, question`

        def is_row(line: Record) -> bool:
            number, text = line
            if number > top and text[:1].isalnum():
                return text != header
            if number <= top or notation.is_comment(text):
                warn_of_unread_board(notation, line, warn)
                return False
            return bool(text.strip(',;|\t "\xa0')) and text != header and not notation.is_rule(text)

        strips = padded and not notation.spaces_count
        for number, row in tables.split_rows(filter(is_row, lines), mark, strips):
            if type(row) is list:
                if padded:
                    row[1:] = [field.removeprefix(" ") for field in row[1:]]
                row = columns.take(row if len(row) >= width else row + [""] * width, "")
            yield number, row

    def _of_value(self, value: Any, nested: bool = False) -> Iterator[Any]:
        selection, values = self._columns.of_record(value)
        if selection:
            yield selection.take(values, "")
        elif isinstance(value, dict):
            # The keys say nothing, so every field that looks like a board is read.
            keys = [] if self._columns.given else list(value)
            fields = (value[key] for key in keys if not _SAVED_STATE.fullmatch(str(key)))
            items = [item for part in fields for item in self._of_value(part, nested=True)]
            if not items and not nested:
                listed = ", ".join(map(str, itertools.islice(value, 10)))
                raise ParseError(
                    f"no puzzles under its keys ({listed}); choose with --input-column"
                )
            yield from items
        elif isinstance(value, list) and (
            any(isinstance(part, dict) for part in value) or self._is_column("", value, None)
        ):
            for part in value:
                yield from self._of_value(part, nested=True)
        elif not nested or self._notation.holds_board(value):
            lines = self._notation.lines_in(value) or ["null"]
            yield from [*lines, ""] if nested or lines[1:] else lines


def warn_of_unread_board(notation: Notation, line: Record, warn: Warn) -> None:
    if any(map(notation.size_on_one_line, notation.split(line[1].lstrip("#%/")))):
        warn(line[0], "a puzzle in a comment, or above the header, is not read")


def _without_saved_states(lines: Iterable[Record], warn: Warn) -> Iterator[Record]:
    """Leave out sections such as `[State]`, which hold a game in progress."""
    skipping = False
    for number, line in lines:
        if line[:1] == "[" and (section := re.fullmatch(r"\[([A-Za-z _]+)]\s*", line)):
            if skipping := _SAVED_STATE.fullmatch(section[1]) is not None:
                warn(number, f"{line.strip()} is a saved game, and is not read")
            line = ""
        if not skipping:
            yield number, line
