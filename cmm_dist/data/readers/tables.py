"""Files with one puzzle a line: plain lists, and CSV or TSV with or without a header."""

import csv
import itertools
import math
import re
import unicodedata
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from cmm_dist.data.readers.notation import (
    DELIMITERS,
    Entry,
    Fault,
    Line,
    Notation,
    is_missing,
    length_fault,
    spreadsheet_damage,
)
from cmm_dist.log import log
from cmm_dist.tasks import Task, kinds

QUESTION = re.compile(r"(question|puzzle|quiz|quizze|problem|input|board|grid)s?")
ANSWER = re.compile(r"(answer|solution|label|target|output|solved)s?")
RATING = re.compile(r"(rating|difficulty)s?")
_LINES_IN_QUOTES = 130


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    question: int
    answer: int | None
    rating: int | None


def votes(notation: Notation, head: Sequence[Line]) -> Counter[int]:
    """Board size -> how many cells of `head` read as boards of that size, one a line."""
    cells: Counter[int] = Counter()
    marks = notation.kind.landmarks
    for _, line in head:
        for board in [] if notation.is_comment(line) else notation.boards(line):
            if marks and not any(mark in board for mark in marks):
                continue
            lengths = len(board), len(board.removeprefix(" ")), len(board.rstrip())
            if size := next(filter(None, map(notation.size_of, lengths)), None):
                cells[size] += size * size
                break
    return cells


def entries(
    task: Task, head: Sequence[Line], lines: Iterator[Line], name: str
) -> Iterator[Entry | Fault]:
    notation = Notation(type(task))
    if header := _find_header(task, notation, head):
        return _with_header(task, notation, header, lines, name)
    return _without_header(task, notation, lines, name)


def columns_of(header: Iterable[str]) -> tuple[list[int], list[int], list[int]]:
    """Which names stand for a question, an answer and a rating. A task's name is a question's."""
    names = list(enumerate(name.strip().strip("#\"' ").lower() for name in header))
    questions = [n for n in names if QUESTION.fullmatch(n[1]) or n[1].removesuffix("s") in kinds()]
    return (
        # Beside a `puzzle`, a `board` or a `grid` is its answer or a state of play.
        [at for at, _ in sorted(questions, key=lambda n: n[1].startswith(("board", "grid")))],
        [at for at, name in names if ANSWER.fullmatch(name)],
        [at for at, name in names if RATING.fullmatch(name)],
    )


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter))


def _find_header(task: Task, notation: Notation, head: Sequence[Line]) -> Header | None:
    """The last line above the puzzles that names a column in which they stand."""
    rows = [
        (number, line)
        for number, line in head
        if any(len(board) >= task.seq_len for board in notation.boards(line))
        and not notation.is_comment(line)
    ]
    above = [line for line in head if rows and line[0] < rows[0][0]]
    for number, line in reversed(above):
        for delimiter in DELIMITERS:
            fields = _split(line, delimiter)
            question, answer, rating = columns_of(fields)
            for column in question if len(fields) > 1 else []:
                table = (_split(row, delimiter) for _, row in rows[:20])
                if any(r[column:] and notation.boards(r[column]) for r in table):
                    columns = (next(iter(found), None) for found in (answer, rating))
                    return Header(number, delimiter, fields, column, *columns)
    return None


def rating_of(text: str) -> float:
    text = text if text.isascii() else unicodedata.normalize("NFKC", text)
    try:
        rating = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    return rating if math.isfinite(rating) else math.nan


def entry_of(task: Task, number: int, question: str, answer: str, rating: float) -> Entry | Fault:
    cells = task.seq_len
    if len(question) != cells:
        return Fault(number, length_fault(task, "the puzzle", question, cells))
    if len(answer) not in (0, cells):
        return Fault(number, length_fault(task, "the answer", answer, cells))
    return number, question, answer, rating


def _is_empty(line: str) -> bool:
    return not line.strip(DELIMITERS + ' "\xa0')


def _skip_comment(notation: Notation, line: Line, name: str) -> bool:
    if not notation.is_comment(line[1]):
        return False
    if any(notation.size_of(len(board)) for board in notation.boards(line[1].lstrip("#%/"))):
        log.info(f"{name}, line {line[0]}: a comment, so the puzzle on it is not read")
    return True


def _with_header(
    task: Task, notation: Notation, header: Header, lines: Iterator[Line], name: str
) -> Iterator[Entry | Fault]:
    cells, delimiter, width = task.seq_len, header.delimiter, len(header.names)
    padding = " " if header.names[-1].startswith(" ") else ""
    ahead: deque[Line] = deque()
    warned = False
    while line := ahead.popleft() if ahead else next(lines, None):
        number, text = line
        if number <= header.line:
            if any(len(board) == cells for board in notation.boards(text)):
                _skip_comment(notation, line, name)
            continue
        if not text[:1].isalnum() and (_is_empty(text) or _skip_comment(notation, line, name)):
            continue
        if '"' in text and text.count('"') % 2 and f'{delimiter}"' in delimiter + text:
            text = _close_quote(notation, cells, text, ahead, lines)
        try:
            fields = _split(text, delimiter)
        except csv.Error:
            yield Fault(number, "a quoted field never ends")
            continue
        if len(fields) < width:
            fields += [""] * (width - len(fields))
        question = fields[header.question]
        answer = "" if header.answer is None else fields[header.answer]
        rating = math.nan if header.rating is None else rating_of(fields[header.rating])
        if len(question) == cells and len(answer) in (0, cells):
            yield number, question, answer, rating
        elif fields != header.names and not notation.is_rule(text):
            question, answer = (notation.trimmed(b, cells, padding) for b in (question, answer))
            if is_missing(mark := answer.strip()):
                if not warned:
                    log.warning(f"{name}, line {number}: {mark} is read as a missing answer")
                answer, warned = "", True
            yield entry_of(task, number, question, answer, rating)


def _close_quote(
    notation: Notation, cells: int, text: str, ahead: deque[Line], lines: Iterator[Line]
) -> str:
    """Join the lines of a quoted field. A stray quote takes no other puzzle's line with it."""
    for index in range(_LINES_IN_QUOTES):
        if index == len(ahead):
            if not (line := next(lines, None)):
                break
            ahead.append(line)
        if ahead[index][1].count('"') % 2:
            joined = [text, *(line for _, line in itertools.islice(ahead, index + 1))]
            whole = (cells in map(len, notation.boards(line)) for line in joined)
            if sum(whole) > 1:
                break
            return text + "".join(ahead.popleft()[1] for _ in range(index + 1))
    return text


def _without_header(
    task: Task, notation: Notation, lines: Iterator[Line], name: str
) -> Iterator[Entry | Fault]:
    cells, rows, promised = task.seq_len, 0, None
    titles: set[str] = set()
    for number, line in lines:
        if _is_empty(line) or _skip_comment(notation, (number, line), name):
            continue
        boards = notation.boards(line)
        # Beside a board, a much shorter run of digits is a name or a number.
        boards = [b for b in boards if 4 * len(b) >= 3 * cells or b == line.strip()]
        # Beside a puzzle, only a number as long as its answer is a sign of damage.
        damage = spreadsheet_damage(line, cells if boards else 0) if "+" in line else None
        if not boards and not damage:
            # Titles stand above the first puzzle, or repeat one that did, but for its number.
            title = re.sub(r"\d+", "0", line.strip())
            if not rows and len(titles) < 1000:
                titles.add(title)
                promised = int(line) if re.fullmatch(r" *\d{1,9} *", line) else promised
            elif title not in titles and not (notation.is_rule(line) or _is_caption(line)):
                yield Fault(number, f"no puzzle in {line[:40]!r} (a comment begins with #)")
            continue
        rows += 1
        if damage:
            yield Fault(number, damage)
        elif len(boards) == 1 and _digits_after(line, boards[0]) >= cells:
            yield Fault(number, "the digits after the puzzle are no answer; write it in one piece")
        elif len(boards) > 2:
            yield Fault(number, "more boards than a puzzle and its answer; write one puzzle a line")
        else:
            question, answer, *_ = *sorted(boards, key=notation.openness, reverse=True), ""
            rating = _rating_after(line, boards[-1])
            question, answer = (notation.trimmed(board, cells) for board in (question, answer))
            yield entry_of(task, number, question, answer, rating)
    if promised not in (None, 1, rows):  # A lone 1 numbers the first puzzle.
        log.warning(f"{name} begins with the count {promised:,} but has {rows:,} puzzles")


def _is_caption(line: str) -> bool:
    """Such as `Solution 3:` or `Difficulty: Easy`, but not `Puzzle: 12`, which is a wrong one."""
    if fact := re.fullmatch(r"([A-Za-z][A-Za-z /]*): +[\w.]{1,11}( [a-z]+)?\s*", line):
        return not any(columns_of([fact[1]])[:2])
    return any(columns_of([line.strip("0123456789[]:#,; ")])[:2])


def _digits_after(line: str, board: str) -> int:
    return sum(map(str.isdigit, line.partition(board)[2]))


def _rating_after(line: str, board: str) -> float:
    """The number that follows. After a colon it is a count of solutions, not a rating."""
    _, found, rest = line.rpartition(board)
    number = re.match(r"""["' ]*([,;|\s])[\s"#]*(-?\d+(?:[.,]\d+)?)(?![\w.-])""", rest)
    if not found or not number:
        return math.nan
    return rating_of(number[2].split(",")[0] if number[1] == "," else number[2])
