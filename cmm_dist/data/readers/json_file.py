"""Read JSON and JSON Lines one record at a time, with line numbers.

`json` does all the parsing. ijson also streams, but it gives no line numbers and refuses the NaN
that Python and pandas write.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from cmm_dist.data.readers.formats import MAX_DEPTH, MAX_RECORD, too_deep
from cmm_dist.errors import UserError
from cmm_dist.tasks.base import ParseError

# Separators, comments and code fences may stand between two records.
_GAP = re.compile(r"(?:[\s,:]+|(?:#|//|```)[^\n]*|/\*.*?\*/)*+", re.DOTALL)
_SURELY_JSON = re.compile(r"""\{\s*["\n}]|\[[\s\[]*["{]|\[ *\n\s*(\[ *\n|')|\[{99}""")


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ParseError(f"the key {key!r} is given twice")
    return record


_decode = json.JSONDecoder(object_pairs_hook=_without_repeated_keys).raw_decode


def _after_gap(text: str, at: int) -> int:
    return gap.end() if (gap := _GAP.match(text, at)) else at


def is_json(start: str) -> bool:
    """Whether text that starts so is meant as JSON. `[Puzzle]` and `[1, 2] -> [2, 1]` are not."""
    if not start.startswith(("[", "{"), at := _after_gap(start, 0)):
        return False
    if "{" in start and not re.search("[\"']", start):  # Braces with no keys are plain text.
        return False
    try:
        end = _decode(start, at)[1]
    except json.JSONDecodeError as error:
        return bool(_SURELY_JSON.match(start, at)) or error.pos >= len(start.rstrip()) - 5
    except (ValueError, RecursionError):
        return True
    return not start[end:].partition("\n")[0].strip(", \t") or start[at] == "{"


def read_json(pieces: Iterable[str], name: str, members: bool = False) -> Iterator[tuple[int, Any]]:
    """Yield the items of a file that is one list, or else its values, each with its first line.

    A line of JSON Lines that does not parse is yielded as a ParseError. With `members`, the keys
    and the values of one object are yielded in turn, so that the object may be of any size.
    """
    pieces = iter(pieces)
    text, at, line, closer = "", 0, 1, ""

    def read_more(wanted: int) -> bool:
        nonlocal text, at
        parts, length = [text[at:]], 0
        while length <= wanted and (piece := next(pieces, None)) is not None:
            parts.append(piece)
            length += len(piece)
        if length:
            text, at = "".join(parts), 0
        return length > 0

    read_more(2**20)
    if members or _is_one_list(text):
        at = _after_gap(text, 0) + 1
        line, closer = 1 + text.count("\n", 0, at), "}" if members else "]"
    while True:
        start = end = _after_gap(text, at)
        try:
            value, end = _decode(text, start)
        except json.JSONDecodeError as error:
            value, end = ParseError(_cause(error)), error.pos
        except RecursionError:
            raise too_deep(f"{name}, line {line}") from None
        except ValueError as error:
            is_ours = isinstance(error, ParseError)
            value = error if is_ours else ParseError("a number is too long; quote it")
        if is_bad := isinstance(value, ParseError):
            mistake, end = end, text.find("\n", end) % (len(text) + 1)
        if end - at > MAX_RECORD:
            raise UserError(
                f"{name}, line {line}: one value is over the limit of {MAX_RECORD:,} characters; "
                "save the records as JSON Lines, or as one list with nothing around it"
            )
        if end + 16 > len(text) and read_more(len(text) - at):
            continue  # The value may go on in the next piece, so parse it again.
        line, at = line + text.count("\n", at, start), start
        if start == len(text) and not closer:
            return
        if closer and text.startswith(closer, start):
            at, closer = start + 1, ""
            continue
        if is_bad:  # It can be skipped only if the next line begins a record of JSON Lines.
            end = text.find("\n", start) % (len(text) + 1)
            if closer or text[end : end + 200].lstrip("\n")[:1] not in ("{", "[", ""):
                line += text[start : mistake + 1].rstrip().count("\n")
                raise UserError(f"{name}, line {line}: {value}")
        elif text.count("[", start, end) + text.count("{", start, end) > MAX_DEPTH:
            _refuse_deep_nesting(value, f"{name}, line {line}")
        yield line, value
        line, at = line + text.count("\n", start, end), end


def _is_one_list(text: str) -> bool:
    if not text.startswith("[", at := _after_gap(text, 0)):
        return False
    try:
        return _after_gap(text, _decode(text, at)[1]) == len(text)
    except (ValueError, RecursionError):
        return True


def _cause(error: json.JSONDecodeError) -> str:
    found = error.doc[error.pos : error.pos + 20].strip().split("\n")[0]
    if error.msg.startswith("Unterminated") or not found:
        return "the JSON is cut short, or a bracket or quote is never closed"
    return f"not valid JSON: {error.msg.removesuffix(' at')} at {found!r}"


def _refuse_deep_nesting(value: Any, where: str) -> None:
    level = [value] if isinstance(value, dict | list) else []
    for _ in range(MAX_DEPTH):
        inner = (part.values() if isinstance(part, dict) else part for part in level)
        level = [part for parts in inner for part in parts if isinstance(part, dict | list)]
    if level:
        raise too_deep(where)
