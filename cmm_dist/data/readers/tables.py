"""Find the input and the output among the columns of a table or the keys of a record."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmm_dist.data.readers.files import File, Record
from cmm_dist.data.shards.manifest import SPLITS
from cmm_dist.errors import UserError
from cmm_dist.tasks.base import ParseError
from cmm_dist.utils.text import Line

DELIMITERS = ("\t", ",", ";", "|")
CLEAR_INPUTS = r"(question|puzzle|quiz|quizze|problem|input|board|grid|sudoku|maze)s?"
CLEAR_OUTPUTS = r"(answer|solution|label|target|output)s?"
# The usual names of each side. The second pattern is for pairs in which no column has the first.
INPUT_NAMES = (
    rf"{CLEAR_INPUTS}|context|input[_ ]?(ids|text)|x|arr_0",
    r"in|q|src|(source|prompt|command|text|sentence|token|feature|expression|sequence)s?|query",
)
OUTPUT_NAMES = (
    rf"{CLEAR_OUTPUTS}|solved|(output|target|label)[_ ]?(ids|text)|y|arr_1",
    r"out|a|tgt|trg|(completion|response|result|action|translation|tag)s?|class",
)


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

    def take(self, row: Sequence[Any], between: str = "") -> tuple[Any, Any, Any]:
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

    def __init__(self, name: str, hints: Mapping[str, Any], of_pairs: bool = False) -> None:
        given = hints.get("input_column", [])
        self.inputs = [str(c) for c in (given if isinstance(given, list | tuple) else [given])]
        self.outputs = [str(hints["output_column"])] if "output_column" in hints else []
        self.given = self.inputs + self.outputs
        self._name, self._of_pairs = name, of_pairs
        self._keys: tuple[str, ...] = ()
        self._selection: Selection | None = None

    def find(self, names: Sequence[str]) -> tuple[list[int], list[int]]:
        """The candidates for each side. A side has none if a column that was given is missing."""
        inputs = self._find(names, self.inputs, INPUT_NAMES)
        outputs = self._find(names, self.outputs, OUTPUT_NAMES)
        if self._is_alpaca(names):  # The instruction is the first part of the input.
            inputs = named(names, "instruction") + named(names, INPUT_NAMES[0])
        if not self.outputs:
            return inputs, [at for at in outputs if at not in inputs]
        return [at for at in inputs if self.inputs or at not in outputs], outputs

    def _is_alpaca(self, names: Sequence[str]) -> bool:
        return self._of_pairs and not self.inputs and bool(named(names, "instruction"))

    def select(self, names: Sequence[str]) -> Selection | None:
        """Return None if a column is missing, and stop if several columns could be one side."""
        inputs, outputs = self.find(names)
        if not inputs or (self.outputs and not outputs):
            return None
        are_parts = self.inputs or self._is_alpaca(names)
        for side, found in ("input", [] if are_parts else inputs), ("output", outputs):
            if len(found) > 1:
                listed = " or ".join(names[at] for at in found)
                raise UserError(f"{self._name}: the {side} could be {listed}. {ask_for(names)}")
        ratings = named(names, "(rating|difficulty)s?")
        return Selection(names, inputs, next(iter(outputs), None), next(iter(ratings), None))

    def _find(self, names: Sequence[str], given: list[str], usual: Sequence[str]) -> list[int]:
        if not given:
            return named(names, *(usual if self._of_pairs else usual[:1]))
        found = [
            [int(column) - 1] * (0 < int(column) <= len(names))
            if column.isdecimal()
            else named(names, re.escape(column.strip().lower()))
            for column in given
        ]
        return [at for (at,) in found] if {*map(len, found)} == {1} else []

    def of_record(self, record: Any) -> tuple[Selection | None, Sequence[Any]]:
        """Return the selection and the values of a dict, or of a list if columns were given."""
        if isinstance(record, dict):
            keys, values = tuple(record), list(record.values())
        elif self.inputs and isinstance(record, list):
            keys, values = ("",) * len(record), record
        else:
            return None, ()
        if keys != self._keys:
            self._keys, self._selection = keys, self.select(keys)
            if self._selection and all(keys):  # Later records may have their keys in another order.
                self.inputs = [_name_of(column, keys) for column in self.inputs]
                self.outputs = [_name_of(column, keys) for column in self.outputs]
        return self._selection, values


def _name_of(column: str, names: Sequence[str]) -> str:
    name = names[int(column) - 1] if column.isdecimal() else column
    return column if name.isdecimal() else name


def ask_for(names: Sequence[Any]) -> str:
    """A sentence that lists the columns, and says how to choose among them."""
    listed = ", ".join(f"{n} {str(name).strip()[:30]!r}" for n, name in enumerate(names[:12], 1))
    return (
        f"The columns are {listed or 'none'}; choose with --input-column and --output-column, "
        "by name or by number"
    )


def split_rows(name: str, lines: Iterable[Line], delimiter: str, padded: bool) -> Iterator[Record]:
    """Yield the fields of each row. With `padded`, spaces may stand around a quoted field."""
    lines = iter(lines)
    for number, text in lines:
        if '"' not in text or delimiter not in DELIMITERS:
            yield number, text.split(delimiter)
            continue
        if padded:
            text = re.sub(rf'(?<!")" +(?=[{delimiter}]|$)', '"', text)
        # Between tabs, a quote is often plain text, and must not join its line to the next.
        below = () if delimiter == "\t" in text.rpartition('"')[2] else lines
        texts = (part + "\n" for _, part in itertools.chain([(number, text)], below))
        reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=padded, strict=True)
        try:
            yield number, next(reader)
        except csv.Error:
            cause = "a quote is never closed, or stands within a field"
            if reader.line_num > 1:  # It has taken other rows with it, so it cannot be skipped.
                raise UserError(f"{name}, line {number}: {cause}") from None
            yield number, text.split(delimiter) if delimiter == "\t" else ParseError(cause)


def split_line(text: str, delimiter: str) -> list[str]:
    ((_, fields),) = split_rows("", [(0, text)], delimiter, padded=True)
    return fields if isinstance(fields, list) else []


def possible_headers(head: Sequence[Line]) -> Iterator[tuple[int, str, list[str]]]:
    """Yield the number, the delimiter and the fields of each way to split the first lines."""
    lines = itertools.islice((line for line in head if line[1].strip()), 20)
    for (number, text), delimiter in itertools.product(lines, DELIMITERS):
        if delimiter in text:
            yield number, delimiter, split_line(text, delimiter)


def unwrapped(file: File, columns: Columns, is_column: Callable[[Any], bool]) -> File:
    """If the file is one object that holds a table, return a file of that table's records.

    `is_column` says whether a list holds many inputs, rather than the cells of one.
    """
    if file.format == "values" and len({place for place, _ in file.head}) < len(file.head):
        return file.numbered(value for _, value in file)  # A line number would not tell them apart.
    if len(file.head) != 1 or not isinstance(whole := file.head[0][1], dict):
        return file
    selection, values = columns.of_record(whole)
    tables = [key for key, value in whole.items() if _holds_records(key, value)]
    if tables and (not selection or selection.names[selection.inputs[0]] in tables):
        if tables[1:]:
            listed = ", ".join(tables)
            raise UserError(f"{file.name} has the lists {listed}; give each its own file")
        if isinstance(inner := whole[tables[0]], dict):
            return unwrapped(file.numbered([inner]), columns, is_column)
        return file.numbered(inner)
    if not selection:
        return file
    first = values[selection.inputs[0]]
    if isinstance(first, dict) and first and all(map(str.isdecimal, first)):
        # pandas saves each column as an object, by the rows' numbers.
        values = [[*map(part.get, first)] if isinstance(part, dict) else part for part in values]
    elif not (isinstance(first, list | np.ndarray) and len(first) and is_column(first)):
        return file
    lengths = [len(part) if isinstance(part, list | np.ndarray) else 0 for part in values]
    for at in (*selection.inputs, selection.output):
        if at is not None and values[at] is not None and lengths[at] != len(first):
            raise UserError(
                f"{file.name} has {len(first):,} inputs and {lengths[at]:,} labels: "
                f"`{selection.names[at]}` is no list of as many values as there are inputs"
            )
    table = (v if lengths[at] == len(first) else [None] * len(first) for at, v in enumerate(values))
    return file.numbered(dict(zip(whole, row, strict=True)) for row in zip(*table, strict=True))


def _holds_records(key: str, value: Any) -> bool:
    if isinstance(value, dict):
        return bool(named(list(value), CLEAR_INPUTS))
    return isinstance(value, list) and bool(value) and (isinstance(value[0], dict) or key in SPLITS)
