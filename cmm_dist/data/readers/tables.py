"""Find the input and the output among the columns of a table or the keys of a record."""

import csv
import itertools
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cmm_dist.data.readers.files import File, Record
from cmm_dist.errors import UserError
from cmm_dist.tasks.base import ParseError
from cmm_dist.utils.text import Line

DELIMITERS = ("\t", ",", ";", "|")
CLEAR_INPUTS = r"(question|puzzle|quiz|quizze|problem|input|board|grid|sudoku|maze)s?"
CLEAR_OUTPUTS = r"(answer|solution|label|target|output)s?"
# The usual names of each side. The second pattern counts only if no column matches the first.
INPUT_NAMES = (
    rf"{CLEAR_INPUTS}|context|input[_ ]?(ids|text)|x|arr_0",
    r"in|q|src|(source|prompt|command|text|sentence|token|feature|expression|sequence)s?|query",
)
OUTPUT_NAMES = (
    rf"{CLEAR_OUTPUTS}|solved|(output|target|label)[_ ]?(ids|text)|y|arr_1",
    r"out|a|tgt|trg|(completion|response|result|action|translation|tag)s?|class",
)
_SPLITS = ("train", "validation", "val", "valid", "dev", "test")
_LINES_IN_QUOTES = 600


def named(names: Sequence[str], *patterns: str) -> list[int]:
    """The positions of the names that match the first of the patterns that any name matches."""
    plain = [name.strip("#*\"' \t\xa0").lower() for name in names]
    matches = ([at for at, name in enumerate(plain) if re.fullmatch(p, name)] for p in patterns)
    return next(filter(None, matches), [])


class Selection(NamedTuple):
    """The positions of the columns that are read."""

    names: Sequence[str]
    inputs: list[int]
    output: int | None
    rating: int | None

    @property
    def unread(self) -> list[str]:
        read = (*self.inputs, self.output)
        return [name for at, name in enumerate(self.names) if name and at not in read]

    def take(self, row: Sequence[Any], between: str) -> tuple[Any, Any, Any]:
        """Return the input, the output and the rating. The parts of an input are joined."""
        _, inputs, output, rating = self
        return (
            row[inputs[0]] if len(inputs) == 1 else _joined([row[at] for at in inputs], between),
            None if output is None else row[output],
            None if rating is None else row[rating],
        )


def _joined(parts: list[Any], between: str) -> Any:
    parts = [part for part in parts if part is not None and len(str(part))]
    if any(isinstance(part, list | np.ndarray) for part in parts):
        return [x for part in parts for x in (part if np.ndim(part) else [part])]
    return between.join(map(str, parts))


class Columns:
    """Chooses columns as `--input-column` and `--output-column` say, or else by their names."""

    def __init__(
        self, name: str, hints: Mapping[str, Any], is_board: Callable[[Any], bool] | None = None
    ) -> None:
        """With `is_board`, a column's values count as well as its name."""
        given = hints.get("input_column", [])
        self.inputs = [str(c) for c in (given if isinstance(given, list | tuple) else [given])]
        self.outputs = [str(hints["output_column"])] if "output_column" in hints else []
        self.given = self.inputs + self.outputs
        self._name, self._is_board = name, is_board
        self._selections: dict[tuple[str, ...], Selection | None] = {}

    def find(self, names: Sequence[str]) -> tuple[list[int], list[int]]:
        """The candidates for each side. A side has none if a column that was given is missing."""

        def given(columns: list[str]) -> list[int]:
            found = [
                [int(column) - 1] * (0 < int(column) <= len(names))
                if column.isdecimal()
                else named(names, re.escape(column.strip().lower()))
                for column in columns
            ]
            return [at for (at,) in found] if {*map(len, found)} == {1} else []

        inputs = given(self.inputs) if self.inputs else named(names, *INPUT_NAMES)
        outputs = given(self.outputs) if self.outputs else named(names, *OUTPUT_NAMES)
        if instruction := self._instruction(names):
            inputs = instruction + named(names, INPUT_NAMES[0])
        if self.inputs and not self.outputs:
            return inputs, [at for at in outputs if at not in inputs]
        return [at for at in inputs if self.inputs or at not in outputs], outputs

    def _instruction(self, names: Sequence[str]) -> list[int]:
        """In Alpaca's form, the instruction is the first part of the input."""
        return [] if self.inputs or self._is_board else named(names, "instruction")

    def select(self, names: Sequence[str], row: Sequence[Any] = ()) -> Selection | None:
        """Return None if a side is missing, and stop if several columns could be it."""

        def with_boards(found: list[int], given: list[str], clear: str) -> list[int]:
            """A column with no board in this row counts only if its name leaves no doubt."""
            if given or not self._is_board:
                return found
            boards = [at for at in found if at < len(row) and self._is_board(row[at])]
            return boards or named(names, clear)[:1]

        inputs, outputs = self.find(names)
        inputs = with_boards(inputs, self.inputs, CLEAR_INPUTS)
        outputs = with_boards(outputs, self.outputs, CLEAR_OUTPUTS)
        if not inputs or (self.outputs and not outputs):
            return None
        are_parts = self.inputs or self._instruction(names)
        for side, found in (("input", [] if are_parts else inputs), ("output", outputs)):
            if len(found) > 1:
                raise UserError(
                    f"{self._name}: the {side} could be {' or '.join(names[at] for at in found)}. "
                    f"{ask_for_columns(names)}"
                )
        ratings = named(names, "(rating|difficulty)s?")
        return Selection(names, inputs, next(iter(outputs), None), next(iter(ratings), None))

    def of_record(self, record: Any) -> tuple[Selection | None, Sequence[Any]]:
        """Return the selection and the values of a dict, or of a list if columns were given."""
        if isinstance(record, dict):
            keys, values = tuple(record), list(record.values())
        elif self.inputs and isinstance(record, list):
            keys, values = ("",) * len(record), record
        else:
            return None, ()
        if keys not in self._selections:
            if len(self._selections) > 1000:
                self._selections.clear()
            self._selections[keys] = found = self.select([*map(str, keys)], values)
            if found and all(keys):  # Later records may have their keys in another order.
                self.inputs = [_name_of(column, found.names) for column in self.inputs]
                self.outputs = [_name_of(column, found.names) for column in self.outputs]
        return self._selections[keys], values


def _name_of(column: str, names: Sequence[str]) -> str:
    name = names[int(column) - 1] if column.isdecimal() else column
    return column if name.isdecimal() else name


def ask_for_columns(names: Sequence[Any]) -> str:
    listed = ", ".join(f"{n} {str(name).strip()[:30]!r}" for n, name in enumerate(names[:12], 1))
    return (
        f"The columns are {listed or 'none'}; choose with --input-column and --output-column, "
        "by name or by number"
    )


def split_rows(lines: Iterable[Line], delimiter: str, padded: bool = False) -> Iterator[Record]:
    """Yield the fields of each row. With `padded`, spaces may stand around a quoted field.

    A stray quote makes its own row a ParseError, and takes no other row with it.
    """
    lines, again, taken = iter(lines), deque[Line](), list[Line]()

    def continued(text: str) -> Iterator[str]:
        yield text + "\n"
        while len(taken) < _LINES_IN_QUOTES and (
            line := again.popleft() if again else next(lines, None)
        ):
            taken.append(line)
            yield line[1] + "\n"

    while line := again.popleft() if again else next(lines, None):
        number, text = line
        if '"' not in text or delimiter not in DELIMITERS:
            yield number, text.split(delimiter)
            continue
        if padded:
            text = re.sub(rf'(?<!")" +(?=[{delimiter}]|$)', '"', text)
        # Between tabs, a quote is often plain text. It then must not join its line to the next.
        source = [text] if delimiter == "\t" in text.rpartition('"')[2] else continued(text)
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=padded, strict=True)
        try:
            fields: Any = next(reader)
        except csv.Error:
            again.extendleft(reversed(taken))
            error = ParseError("a quote is never closed, or stands within a field")
            fields = text.split(delimiter) if delimiter == "\t" else error
        taken.clear()
        yield number, fields


def split_line(text: str, delimiter: str) -> list[str]:
    ((_, fields),) = split_rows([(0, text)], delimiter, padded=True)
    return fields if isinstance(fields, list) else []


def possible_headers(head: Sequence[Line]) -> Iterator[tuple[int, str, list[str]]]:
    """Yield the number, the delimiter and the fields of each way to split the first lines."""
    lines = itertools.islice((line for line in head if line[1].strip()), 20)
    for (number, text), delimiter in itertools.product(lines, DELIMITERS):
        if delimiter in text:
            yield number, delimiter, split_line(text, delimiter)


def unwrapped(
    file: File, columns: Columns, is_column: Callable[[str, Any, Any], bool], split: str | None
) -> File:
    """If the file is one object that holds a table, return a file of that table's records.

    `is_column` takes the input's key, its list and the output, and says whether the list holds
    many inputs. Of several splits, `split` is taken; without it they are refused.
    """

    def records_in(record: Any) -> Iterable[Any]:
        if not isinstance(record, dict):
            return [record]
        if isinstance(record.get("columns"), list) and isinstance(record.get("data"), list):
            names = [*map(str, record["columns"])]  # pandas' `orient="split"`
            rows = record["data"]
            return (dict(zip(names, r, strict=False)) if isinstance(r, list) else r for r in rows)
        selection, values = columns.of_record(record)
        if selection:
            return _table_rows(file.name, selection, values, is_column, records_in) or [record]
        parts = {key: part for key, part in record.items() if isinstance(part, list | dict)}
        if len(splits := [key for key in parts if key in _SPLITS]) > 1:
            if split not in splits:
                listed = " and ".join(splits)
                raise UserError(f"{file.name} holds the splits {listed}; give each its own file")
            parts = {split: parts[split]}
        tables = [p for p in parts.values() if p and isinstance(p, list) and type(p[0]) is dict]
        if len(tables) == 1:
            return tables[0]
        if parts and all(isinstance(part, dict) for part in parts.values()):
            return [row for part in parts.values() for row in records_in(part)]
        return [record]

    if file.format != "lines" and len(file.head) == 1:
        ((place, whole),) = file.head
        rows = records_in(whole)
        if isinstance(rows, list) and len(rows) == 1:
            return replace(file, format="values", records=iter([(place, rows[0])]))
        return file.numbered(rows, "row" if file.format == "arrays" else "puzzle")
    if file.format == "values" and len({place for place, _ in file.head}) < len(file.head):
        return file.numbered(value for _, value in file)  # A line number would not tell them apart.
    return file


def _table_rows(
    name: str,
    selection: Selection,
    values: Sequence[Any],
    is_column: Callable[[str, Any, Any], bool],
    records_in: Callable[[Any], Iterable[Any]],
) -> Iterable[Any] | None:
    """The rows of an object that has a list for each column, or None if it is one record."""
    first, output = values[selection.inputs[0]], selection.take(values, "")[1]
    if isinstance(first, dict):
        if not first or not all(str(key).isdecimal() for key in first):
            return records_in(first)
        # pandas saves each column as an object, by the rows' numbers.
        values = [[*map(part.get, first)] if isinstance(part, dict) else part for part in values]
    elif not isinstance(first, list | np.ndarray) or not len(first):
        return None
    elif isinstance(first[0], dict):
        return first
    elif not is_column(selection.names[selection.inputs[0]], first, output):
        return None
    lengths = [len(part) if isinstance(part, list | np.ndarray) else 0 for part in values]
    for at in (*selection.inputs, selection.output):
        if at is not None and values[at] is not None and lengths[at] != len(first):
            raise UserError(
                f"{name} has {len(first):,} inputs and {lengths[at]:,} labels: "
                f"`{selection.names[at]}` is no list of as many values as there are inputs"
            )
    table = [
        part if length == len(first) else itertools.repeat(None)
        for part, length in zip(values, lengths, strict=True)
    ]
    return (dict(zip(selection.names, row, strict=True)) for row in zip(*table, strict=False))
