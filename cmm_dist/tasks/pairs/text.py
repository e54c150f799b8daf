"""Pairs in lines of text: a table, `IN: ... OUT: ...`, or two sides with a mark between them."""

import csv
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from cmm_dist.data.readers.notation import DELIMITERS, Line, spreadsheet_damage
from cmm_dist.data.readers.reader import head_of
from cmm_dist.data.readers.tables import ANSWER, QUESTION
from cmm_dist.errors import UserError
from cmm_dist.log import log
from cmm_dist.tasks.pairs import Misfit
from cmm_dist.text import UNDECODED

Records = Iterator[tuple[int, Any]]
"""Each place, with a mapping, a bare input, or the error that kept it from being read."""
Warn = Callable[[int, str], None]

# The names of each side. Those of the second kind count only where none of the first stands.
_INPUTS = (
    rf"{QUESTION.pattern}|input[_ ]?(ids|text)|x|arr_0",
    r"in|q|src|(source|prompt|command|text|sentence|token|feature|expression|sequence)s?|query",
)
_OUTPUTS = (
    rf"{ANSWER.pattern}|(output|target|label)[_ ]?(ids|text)|y|arr_1",
    r"out|a|tgt|trg|(completion|response|result|action|translation|tag)s?|class",
)
_INPUT, _OUTPUT = (rf"(?:{'|'.join(names)})" for names in (_INPUTS, _OUTPUTS))
_LABELLED = re.compile(
    rf"(?:{_INPUT} ?:\s*(?P<input>.*?))??(?:(?:^|\s+){_OUTPUT} ?:\s*(?P<output>.*))?", re.IGNORECASE
)
_MARKS = ("\t", "|||", "->", "=>", "\N{RIGHTWARDS ARROW}", ";", "|", ",", "=")
_LINES_IN_QUOTES = 130
_WHOLE = re.compile(r"-?\d+(\.0+)?")
_NO_NUMBER = re.compile(r"(?i)nan|null|n/?a|<na>|#[a-z/0]+[!?]?")
_WIDE_DIGITS = {ord("\N{FULLWIDTH DIGIT ZERO}") + digit: str(digit) for digit in range(10)}


def sides_of(names: Iterable[str]) -> tuple[list[str], list[str]]:
    """Which names stand for an input, and which for an output."""
    plain = {name: name.strip("#*\"' \t\xa0").lower() for name in names}

    def matching(patterns: Sequence[str]) -> list[str]:
        each = ([n for n in plain if re.fullmatch(pattern, plain[n])] for pattern in patterns)
        return next(filter(None, each), [])

    return matching(_INPUTS), matching(_OUTPUTS)


def read_pairs(lines: Iterator[Line], name: str, known: str | None) -> Records:
    """`known` is the characters of a model, for which a line may also be an input alone."""
    lines = ((number, line) for number, line in lines if line.strip(DELIMITERS + ' "\xa0'))
    head = head_of(lines)
    if not head:
        raise UserError(f"{name} is empty")
    said = set[str]()

    def warn(number: int, doubt: str) -> None:
        """Once, and not in the readings that find the characters."""
        if known is not None and doubt not in said:
            said.add(doubt)
            log.warning(f"{name}, line {number}: {doubt}")

    records = _records(head, itertools.chain(head, lines), name, known, warn)
    first = head_of(records)
    sound = [record for _, record in first if isinstance(record, dict)]
    has_lists = 2 * sum(isinstance(_parsed(r["input"]), list) for r in sound) > len(sound)
    outputs = [record["output"] for record in sound if record.get("output")]
    has_numbers = 4 * sum(bool(_WHOLE.fullmatch(text)) for text in outputs) > 3 * len(outputs)
    for number, record in itertools.chain(first, records):
        try:
            if isinstance(record, dict):
                record = _checked(record, has_numbers)
                output = record.get("output", "0")
                if has_numbers and not re.fullmatch(r"-?\d+", output):
                    warn(number, "among outputs that are whole numbers, others are read as written")
                record = {k: _parsed(v) if has_lists else v for k, v in record.items()}
        except Misfit as error:
            record = error
        yield number, record


def _checked(record: dict[str, str], has_numbers: bool) -> dict[str, str]:
    """Text may be anything, so only what a spreadsheet or pandas leaves behind is refused."""
    texts = " ".join(record.values())
    if UNDECODED in texts:
        raise Misfit("a byte is not UTF-8; save the file as UTF-8")
    if "E+" in texts and (damage := spreadsheet_damage(texts)):
        raise Misfit(damage)
    if not record["input"]:
        raise Misfit("the input is empty")
    if has_numbers and re.fullmatch(r"(?i)(grand )?totals?:?|sum", record["input"]):
        raise Misfit(f"{record['input']!r} begins a row of totals, and no pair")
    if has_numbers and _NO_NUMBER.fullmatch(output := record.get("output", "")):
        raise Misfit(f"the output is missing: {output} stands in its place")
    return {side: text.translate(_WIDE_DIGITS) for side, text in record.items() if text}


def _parsed(text: str) -> Any:
    """pandas saves a list or an array in a cell as it prints it."""
    if re.fullmatch(r"[-\d\s,\[\]]*\d[\s\]]*", text):
        try:
            return json.loads(re.sub(r"(?<=[\d\]])\s+(?=[-\d\[])", ",", text))
        except (ValueError, RecursionError):
            pass
    return text


def _records(
    head: list[Line], lines: Iterator[Line], name: str, known: str | None, warn: Warn
) -> Records:
    def most(rows: Iterable[object]) -> bool:
        return 2 * sum(map(bool, rows)) > len(texts)

    # A header of one column fits any mark, and its rows are then cut by the first.
    for (number, line), mark in itertools.product(head[:20], "\t,;|"):
        inputs, outputs = sides_of(names := _split(line, mark) or [])
        # A model's questions may have no outputs, and a lone x or `text` may be one of them.
        asks = known is not None and number == head[0][0] and len(head) > 1
        if inputs and (outputs or (asks and (names[1:] or QUESTION.fullmatch(names[0].lower())))):
            if len(inputs) > 1 or len(outputs) > 1 or names.count(inputs[0]) > 1:
                raise UserError(f"{name}, line {number}: several columns name the same side")
            below = _without_comments((row for row in lines if row[0] > number), head, warn)
            return _table(below, mark, names, [*map(names.index, inputs + outputs)])
    lines = _without_comments(lines, head, warn)
    head = list(_without_comments(iter(head), head, warn))
    texts = [line.strip() for _, line in head]
    if most(map(_LABELLED.fullmatch, texts)):
        return _labelled(lines)
    for mark in _MARKS:
        # What a model reads as part of an input does not end one, unless quotes set them apart.
        if known and {*mark} <= {*known} and not any('"' in text for text in texts):
            continue
        rows = [_split(text, mark) or [] for text in texts]
        if most(len(row) > 1 and not any(row[2:]) for row in rows):
            if _begins_with_names(rows, head[0][0], warn):
                next(lines)
            return _table(lines, mark, ["input", "output"], [0, 1])
    if known is None:
        raise UserError(
            f"{name} is no file of pairs. Write each as `input,output`, as `IN: ... OUT: ...`, or "
            "with a tab or -> between its sides; in a wider table, name two columns `input` and "
            "`output`. JSON, Parquet, .npz and HRM's data folders are read too"
        )
    return ((number, {"input": line.strip()}) for number, line in lines)


def _without_comments(lines: Iterator[Line], head: Sequence[Line], warn: Warn) -> Iterator[Line]:
    def is_comment(line: str) -> bool:
        return line.lstrip().startswith(("# ", "// ", "```"))

    are_data = 2 * sum(is_comment(line) for _, line in head) > len(head) + 2
    for number, line in lines:
        if are_data or not is_comment(line):
            yield number, line
        else:
            warn(number, "comments such as this one are not read")


def _begins_with_names(rows: Sequence[Sequence[str]], number: int, warn: Warn) -> bool:
    """Whether the first row is a header that we do not know."""
    named = [all(re.fullmatch(r"[^\W\d]\w*", field) for field in row[:2]) for row in rows]
    if not named[0] or len(rows) < 2:
        return False
    is_header = not any(named[1:]) and bool({*"".join(rows[0])} - {*str(rows[1:])})
    taken = "the columns' names" if is_header else "a pair"
    warn(
        number,
        f"{' and '.join(map(repr, rows[0][:2]))} are taken for {taken}; to be sure, let the "
        "first line name the columns `input` and `output`",
    )
    return is_header


def _split(line: str, mark: str) -> list[str] | None:
    """None if a quote is out of place."""
    fields = line.split(mark)
    if '"' in line and mark in DELIMITERS:
        bare = re.sub(rf'(^|[{mark}]) *=?"', r'\1"', re.sub(rf'" +(?=[{mark}]|$)', '"', line))
        try:
            fields = next(csv.reader([bare], delimiter=mark, strict=True))
        except csv.Error:
            if mark != "\t":  # between tabs, quotes are mostly plain text
                return None
    return [field.strip() for field in fields]


def _table(lines: Iterator[Line], mark: str, names: list[str], columns: list[int]) -> Records:
    for number, line in lines:
        more = itertools.islice(lines, _LINES_IN_QUOTES)
        while (fields := _split(line, mark)) is None and line.count('"') % 2:
            if not (following := next(more, None)):
                break
            line += "\n" + following[1]
        if fields is None:
            yield number, Misfit("a quote is never closed, or stands within a field")
        elif any(fields[len(names) :]):
            yield number, Misfit(f"more than {len(names)} fields; quote those that hold {mark!r}")
        elif fields != names and not re.fullmatch(r"[|:\s]*(-{3,}[|:\s]*){2,}", line):
            fields += [""] * len(names)
            yield (
                number,
                dict(zip(("input", "output"), (fields[at] for at in columns), strict=False)),
            )


def _labelled(lines: Iterator[Line]) -> Records:
    """An output may stand on the line below its input."""
    waiting: list[tuple[int, Any]] = []
    for number, line in lines:
        found = _LABELLED.fullmatch(line.strip())
        sides = {k: v for k, v in found.groupdict().items() if v is not None} if found else {}
        if waiting and sides.keys() == {"output"}:
            number, above = waiting.pop()
            sides |= above
        yield from waiting
        waiting = [(number, sides)] if sides.keys() == {"input"} else []
        if not waiting:
            yield number, sides if "input" in sides else Misfit(f"no input in {line[:40]!r}")
    yield from waiting
