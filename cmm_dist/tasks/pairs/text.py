"""Pairs in lines of text: a table, `IN: ... OUT: ...`, or two sides with a separator between."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from cmm_dist.data.readers import tables
from cmm_dist.data.readers.files import File, Record
from cmm_dist.data.readers.notation import spreadsheet_damage
from cmm_dist.data.readers.reader import parsed
from cmm_dist.errors import UserError
from cmm_dist.tasks.base import ParseError

_INPUT, _OUTPUT = ("|".join(names) for names in (tables.INPUT_NAMES, tables.OUTPUT_NAMES))
_LABELLED = re.compile(
    rf"(?i)(?:(?:{_INPUT}) ?:\s*(?P<input>.*?))??(?:(?:^|\s+)(?:{_OUTPUT}) ?:\s*(?P<output>.*))?"
)
_CLEAR_SEPARATORS = ("\t", "|||", "->", "=>", "\N{RIGHTWARDS ARROW}")
_COMMENTS = ("# ", "// ", "```")
_WHOLE = re.compile(r"-?[0-9]+")
_FLOAT = re.compile(r"-?[0-9]+(\.0+)?")  # pandas writes a column with a gap in it as floats.
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}([,.'\u2019\xa0\u202f]\d{3})+")
_ASK_HEADER = "Give --option header=true if it names the columns, or header=false if it is a pair"
_FORMS = (
    "is no file of pairs. Write each as `input,output`, as `IN: ... OUT: ...`, or with a tab or -> "
    "between its sides"
)


class TextPairs:
    """The layout of a text file of pairs, as its first lines and the user's hints show it."""

    def __init__(self, file: File, hints: Mapping[str, Any], known: str | None) -> None:
        """`known` is the characters of a model that is to solve the file, or else None."""
        self._file, self._hints, self._known = file, hints, known
        self._columns = tables.Columns(file.name, hints, of_pairs=True)
        self._head = [(number, text) for number, text in file.head if text.strip()]
        if not self._head:
            raise UserError(f"{file.name} is empty")
        lines = [text.strip() for _, text in self._head]
        self._texts = [text for text in lines if not text.startswith(_COMMENTS)] or lines
        self._characters = {*"".join(text[2:] for text in self._texts), *(known or "")}
        self._top, self._separator, self._doubtful_line = 0, "", 0
        self.selection: tables.Selection | None = None
        self._is_labelled = not hints.keys() & {"separator", "input_column"} and self._most(
            map(_LABELLED.fullmatch, self._texts)
        )
        if not self._is_labelled:
            self._top, self._separator, names = self._named_header() or self._without_names()
            self.selection = self._columns.select(names)
            if self._separator and not self.selection:
                raise UserError(f"{file.name} {_FORMS}. {tables.ask_for(names)}")

    def _most(self, found: Iterable[Any]) -> bool:
        return 2 * sum(map(bool, found)) > len(self._texts)

    def _named_header(self) -> tuple[int, str, list[str]] | None:
        """Find a line that has the usual names of the sides, or those that the user gave."""
        if self._hints.get("header") is False:
            return None
        names_given = any(not column.isdecimal() for column in self._columns.given)
        columns = (
            self._columns if names_given else tables.Columns(self._file.name, {}, of_pairs=True)
        )
        first, alone = self._head[0]
        for number, mark, names in [*tables.possible_headers(self._head), (first, "\t", [alone])]:
            inputs, outputs = columns.find(names)
            # Questions for a model need no outputs, but a lone `x` may be a question.
            only_inputs = self._known is not None and number == first and self._head[1:]
            has_name = names[1:] or names_given or tables.named(names, tables.CLEAR_INPUTS)
            if inputs and (outputs or (only_inputs and has_name)):
                above = [tables.split_line(text, mark) for n, text in self._head if n < number]
                pairs = [row for row in above if all(row[:2]) and len(row) == len(names) > 1]
                if "header" not in self._hints and any(row[0][0] not in "#/" for row in pairs):
                    raise UserError(
                        f"{self._file.where(number)} looks like a header, but it stands below "
                        f"lines that look like pairs. {_ASK_HEADER}"
                    )
                return number, mark, _fields(names)
        if names_given:
            names = next(tables.possible_headers(self._head), (0, "", [alone]))[2]
            raise UserError(f"{self._file.name} lacks a column. {tables.ask_for(names)}")
        return None

    def _without_names(self) -> tuple[int, str, list[str]]:
        """Without a header that we know, the first row is a pair unless it is unlike the others."""
        mark = str(self._hints.get("separator") or self._find_separator()).replace("\\t", "\t")
        if not mark:
            if self._known is None:
                raise UserError(f"{self._file.name} {_FORMS}")
            return 0, "", []
        lines = [line for line in self._head if line[1].strip() in self._texts[:50]]
        split = [(n, _fields(tables.split_line(text, mark))) for n, text in lines]
        (number, first), *others = [row for row in split if any(row[1][1:])] or [(0, ["", ""])]
        is_header = self._hints.get("header")
        are_words = all(re.fullmatch(r"[^\W\d][\w ]*", field) for field in first)
        numeric = (
            not any(re.search(r"[^\W\d]", "".join(row[at : at + 1])) for _, row in others)
            for at in range(len(first))
        )
        is_named = tables.named(first, f"{tables.CLEAR_INPUTS}|{tables.CLEAR_OUTPUTS}")
        if len(first) > 2 and not self._columns.inputs and not is_header:
            raise UserError(f"{self._file.name} {_FORMS}. {tables.ask_for(first)}")
        if is_header is None and are_words and others and (is_named or any(numeric)):
            listed = " and ".join(map(repr, first[:4]))
            raise UserError(f"{self._file.where(number)}: {listed} may be a header. {_ASK_HEADER}")
        if is_header is None and are_words and others and " " not in "".join(first):
            self._doubtful_line = number
        if len(first) == 2 and not self._columns.given:
            first = ["input", "output"]
        elif self._known is None and not self._columns.outputs:
            raise UserError(f"{self._file.name} needs an output. {tables.ask_for(first)}")
        elif not is_header:
            first = [f"column {at + 1}" for at in range(len(first))]
        return number if is_header else 0, mark, first

    def _find_separator(self) -> str:
        def fits(mark: str, most: int) -> bool:
            # What a model reads as part of an input does not end one, unless quotes set it apart.
            if self._known and {*mark} <= {*self._known} and '"' not in "".join(self._texts):
                return False
            rows = (_fields(tables.split_line(text, mark)) for text in self._texts)
            return self._most(mark in text for text in self._texts) and self._most(
                len(row) <= most for row in rows
            )

        if clear := [mark for mark in _CLEAR_SEPARATORS if fits(mark, 10**6)]:
            return clear[0]
        marks = ";|," if self._file.name.lower().removesuffix(".gz").endswith(".csv") else ";|,="
        found = [mark for mark in marks if fits(mark, 2) and not self._columns.inputs]
        found = found or [mark for mark in ";|," if fits(mark, 10**6) and self._known is None]
        if found[1:]:
            raise UserError(
                f"{self._file.name}: the sides of a pair could be separated by "
                f"{' or '.join(map(repr, found))}; choose with --option separator='{found[0]}'"
            )
        return "".join(found)

    def pairs(self) -> Iterator[Record]:
        """Yield each input with its output, which is None if there is none."""
        if self._doubtful_line:
            self._file.warn_once(
                self._doubtful_line, "this is read as a pair; --option header=true skips it"
            )
        sample = [pair for _, pair in self._sides(self._file.preview()) if type(pair) is tuple]
        outputs = [output for _, output in sample if output]
        whole, grouped = (sum(map(bool, map(p.fullmatch, outputs))) for p in (_FLOAT, _THOUSANDS))
        are_numbers = whole > 0 and 4 * (whole + grouped) > 3 * len(outputs)
        are_lists = 2 * sum(isinstance(_as_list(text), list) for text, _ in sample) > len(sample)

        def checked(pair: tuple[str, str | None]) -> tuple[Any, Any]:
            text, output = pair
            if output and self._hints.get("numbers") != "text":
                _refuse_spreadsheet_traces(text, output, are_numbers)
            return (_as_list(text), output and _as_list(output)) if are_lists else pair

        return parsed(self._sides(self._file), checked)

    def _sides(self, file: File) -> Iterator[Record]:
        lines = (line for line in file if line[0] > self._top and line[1].strip())
        rows: Iterable[Record] = ((number, [text]) for number, text in lines)
        if self.selection:
            rows = tables.split_rows(file.name, lines, self._separator, padded=True)
        rows = self._without_comments(file, rows)
        if self._is_labelled:
            return _labelled(rows)
        return parsed(rows, self._take if self.selection else lambda row: (row[0], None))

    def _without_comments(self, file: File, rows: Iterable[Record]) -> Iterator[Record]:
        said = self._hints.get("comments")
        header = self.selection.names if self.selection and self._top else None
        for number, row in rows:
            if isinstance(row, ParseError):
                yield number, row
            elif not (row := _fields(row)):
                continue
            elif self._separator == "|" and re.fullmatch("[-:]{6,}", "".join(row)):
                continue  # Markdown draws a rule below the header.
            elif row == header:
                file.warn_once(number, "the header is repeated here, and is not read as a pair")
            elif not row[0].startswith(_COMMENTS) or said is False:
                yield number, row
            elif not said and row[0][0] in self._characters and not self._is_labelled:
                yield number, row  # Other pairs hold this character too.
            elif not said and row[1:]:
                ask = "give --option comments=true or comments=false"
                yield number, ParseError(f"this could be a comment or a pair; {ask}")
            else:
                file.warn_once(number, "comments such as this one are not read")

    def _take(self, row: list[str]) -> tuple[str, str | None]:
        assert self.selection
        width = len(self.selection.names)
        if len(row) > width:
            raise ParseError(f"more than {width} fields; quote those that hold {self._separator!r}")
        text, output, _ = self.selection.take(row + [""] * (width - len(row)), " ")
        return text, output or None


def _fields(row: Sequence[str]) -> list[str]:
    """Drop the spaces around each field, Excel's `="..."`, and the empty fields at the end."""
    fields = [field.strip() for field in row]
    fields = [f[2:-1] if f[:2] == '="' and f[-1] == '"' else f for f in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _refuse_spreadsheet_traces(text: str, output: str, are_numbers: bool) -> None:
    """Text may be anything, so only what a spreadsheet or pandas leaves behind is refused."""
    if "E+" in text + output and (damage := spreadsheet_damage(f"{text} {output}")):
        cause = damage
    elif not are_numbers:
        return
    elif text.lower().rstrip(":") in ("total", "totals", "grand total", "sum"):
        cause = f"{text!r} begins a row of totals, and no pair"
    elif _WHOLE.fullmatch(output):
        return
    else:
        cause = f"the output is {output[:30]}, in a column of whole numbers; write plain digits"
    raise ParseError(f"{cause} (--option numbers=text keeps it as written)")


def _as_list(text: str) -> Any:
    """pandas saves a list or an array in a cell as it prints it."""
    if re.fullmatch(r"[-\d\s,\[\]]*\d[\s\]]*", text):
        try:
            return json.loads(re.sub(r"(?<=[\d\]])\s+(?=[-\d\[])", ",", text))
        except (ValueError, RecursionError):
            pass
    return text


def _labelled(rows: Iterable[Record]) -> Iterator[Record]:
    """An output may stand on the line below its input."""
    waiting: list[Record] = []
    for number, (line,) in rows:
        found = _LABELLED.fullmatch(line)
        text, output = found.group("input", "output") if found else (None, None)
        if waiting and text is None and output is not None:
            number, (text, _) = waiting.pop()
        yield from waiting
        waiting = [(number, (text, None))] if text is not None and output is None else []
        if text is None:
            yield number, ParseError(f"no input in {line[:40]!r}")
        elif not waiting:
            yield number, (text, output or None)
    yield from waiting
