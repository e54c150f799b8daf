"""Read inputs and outputs in the user's own values."""

import array
import contextlib
import functools
import itertools
import json
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.readers import files, tables
from cmm_dist.data.readers.files import HEAD_RECORDS, File, Record, first_pass, open_file
from cmm_dist.data.readers.reader import Opened, Reader, in_blocks, parsed
from cmm_dist.errors import UserError
from cmm_dist.tasks.base import ParseError
from cmm_dist.tasks.pairs import MAX_CELLS, UNSCORED, AnyCanvas, Pair, Pairs
from cmm_dist.tasks.pairs.text import TextPairs
from cmm_dist.utils.log import log
from cmm_dist.utils.text import UNDECODED, split_lines

MAX_WORD = 200
_TOKENS = {"characters": "", "words": " "}
_CHOICES = {
    "tokens": tuple(_TOKENS),
    "header": (True, False),
    "comments": (True, False),
    "numbers": ("text",),
}


class PairReader(Reader):
    model: Pairs | None
    hints = (*_CHOICES, "separator")
    takes_values = True

    def read(self, file: File) -> Opened:
        task = self.model or self.survey({file.split: file.path or Path("-")})
        file, records = self._sides(file)
        pairs = parsed(records, functools.partial(_pair, task.between))
        if isinstance(task, AnyCanvas):
            held = list(pairs)
            sound = (pair for _, pair in held if type(pair) is tuple)
            task = task.around(pair for pair in sound if pair[0].ndim == task.dimensions[0])
            pairs = iter(held)
        return Opened(task, in_blocks(task, pairs, lambda pair: task.encode(*pair)), file.unit)

    def survey(self, paths: Mapping[str, Path]) -> Pairs:
        """Bad rows are passed over here, and are named when the files are read again."""
        for key, value in self.given.items():
            if key in _CHOICES and value not in _CHOICES[key]:
                choices = " or ".join(str(choice).lower() for choice in _CHOICES[key])
                raise UserError(f"--option {key}={value}: give {choices}")
        if all(map(files.is_array_folder, paths.values())):
            return _of_official_folders(list(paths.values()))
        first, faults = next(iter(paths.values())), list[str]()
        for file in itertools.islice(first_pass(paths), 1):
            sample = itertools.islice(self._sides(file)[1], HEAD_RECORDS)
            between = self._between(file, [pair for _, pair in sample if type(pair) is tuple])

        def pairs() -> Iterator[Pair]:
            for file, records in map(self._sides, first_pass(paths)):
                found = parsed(records, functools.partial(_pair, between))
                for place, pair in self._refusing_conflicts(file, found):
                    if type(pair) is tuple:
                        yield pair
                    elif not faults:
                        faults.append(f"{file.where(place)}: {pair}")

        if (pair := next(rest := pairs(), None)) is None:
            raise UserError(faults[0] if faults else f"{first} holds no pairs")
        return Pairs.fitting(itertools.chain([pair], rest), between)

    def of_official(self, folder: Path) -> tuple[Pairs, None]:
        return _of_official_folders(files.array_folders(folder)), None

    def _between(self, file: File, sample: Sequence[tuple[Any, Any]]) -> str | None:
        """Text is cut into words if most pairs have several, and most words are no numbers."""
        tokens = self.given.get("tokens")
        if file.format == "shards" and file.head and not tokens:
            return file.head[0][1].task.between
        texts = [
            (text, _as_text(output) or "")
            for given, output in sample
            if (text := _as_text(given)) and (isinstance(given, str) or re.search(r"[^-\d ]", text))
        ]
        if 2 * len(texts) <= len(sample):
            if tokens:
                raise UserError(f"--option tokens is for text, and {file.name} holds numbers")
            return None
        words = {word for pair in texts for text in pair for word in text.split()}
        spaced = 2 * sum(any(text.split()[1:] for text in pair) for pair in texts) > len(texts)
        numbers = sum(bool(re.fullmatch(r"[\W\d]*\d\d[\W\d]*", word[:MAX_WORD])) for word in words)
        return _TOKENS[
            tokens or ("words" if spaced and 2 * numbers <= len(words) else "characters")
        ]

    def _refusing_conflicts(self, file: File, pairs: Iterator[Record]) -> Iterator[Record]:
        """Equal inputs with different outputs suggest that an unread field is part of the input."""
        keys = array.array("q")
        for place, pair in pairs:
            if self._unread and type(pair) is tuple and pair[1] is not None:
                keys.extend([*(hash(tuple(side.ravel().tolist())) for side in pair), place])
            yield place, pair
        rows = np.frombuffer(keys, np.int64).reshape(-1, 3)
        rows = rows[rows[:, 0].argsort(kind="stable")]
        differ = (rows[1:, 0] == rows[:-1, 0]) & (rows[1:, 1] != rows[:-1, 1])
        if differ.any():
            first, second = rows[differ.argmax() :][:2, 2]
            message = (
                f"{file.where(first)} and {file.unit} {second} have equal inputs and different "
                f"outputs, and these fields were not read: {', '.join(list(self._unread)[:12])}"
            )
            if "input_column" not in self.given:
                raise UserError(f"{message}. Name each part of the input with --input-column")
            log.warning(message)

    def _sides(self, file: File) -> tuple[File, Iterator[Record]]:
        """Return the file as it is numbered, and each input with its output or None."""
        self._unread: dict[str, None] = {}
        if file.sheets:
            raise UserError(f"{file.name} has the sheets {', '.join(file.sheets)}; save one alone")
        if file.format == "shards":
            return file, ((place, _stored(puzzle, file.name)) for place, puzzle in file)
        known = None
        if self.model and not self.labelled:
            known = "".join(value for value in self.model.values if isinstance(value, str))
        # Pairs are never XML, and a model that knows brackets may be asked about brackets.
        has_brackets = file.start and "[" in (known or "") and '"' not in file.start
        if has_brackets or file.start.lstrip().startswith("<"):
            file = replace(file, format="lines", records=split_lines(file.pieces, file.name))
        if file.format == "lines":
            text = TextPairs(file, self.given, known)
            self._unread = dict.fromkeys(text.selection.unread if text.selection else [])
            return file, text.pairs()
        columns = tables.Columns(file.name, self.given, of_pairs=True)
        is_one_chat = len(file.head) == 1 and _is_chat(file.head[0][1])
        if not is_one_chat and file.unit != "index":
            is_column = functools.partial(self._is_column, file.name)
            file = tables.unwrapped(file, columns, is_column)
        return file, parsed(self._regrouped(file), functools.partial(self._of_record, columns))

    def _is_column(self, name: str, inputs: Any) -> bool:
        """A list of lists is many sequences, except to a model of rectangles."""
        if isinstance(inputs, np.ndarray):
            are_texts = inputs.ndim == 1 and inputs.dtype.kind == "U"
            if not (inputs.ndim in (2, 3) or are_texts) or 0 in inputs.shape:
                shape = list(inputs.shape)
                raise UserError(f"{name}: inputs have shape {shape}, not [n, S] or [n, H, W]")
            return True
        if isinstance(inputs[0], str):
            are_cells = all(len(str(text)) < 2 for text in inputs)
            return not are_cells and not (self.model and self.model.between is None)
        return _depth(inputs) > (self.model.dimensions[0] if self.model else 1)

    def _regrouped(self, file: File) -> Iterator[Record]:
        """A lone `[1, 2, 3]` is parsed as three records, and a lone rectangle as its rows."""
        if self.model and self.model.between is None and "input_column" not in self.given:
            parts = [part for _, part in file.head]
            plain = not any(isinstance(part, dict | str | ParseError | None) for part in parts)
            if plain and {*map(_depth, parts)} == {self.model.dimensions[0] - 1}:
                whole = [part for _, part in itertools.islice(file, MAX_CELLS + 1)]
                return iter([(file.head[0][0], whole)])
        return iter(file)

    def _of_record(self, columns: tables.Columns, record: Any) -> tuple[Any, Any]:
        if _is_chat(record) and not columns.given:
            self._unread |= dict.fromkeys(record.keys() - {"messages"})
            return _of_chat(record["messages"])
        selection, values = columns.of_record(record)
        if selection:
            if len(values) > 2 or selection.output is None:
                self._unread |= dict.fromkeys(selection.unread)
            if selection.output is not None or not (self.labelled and selection.unread):
                return selection.take(values, " ")[:2]
        elif not isinstance(record, dict) and not (columns.given or self.labelled):
            return record, None
        names = list(record) if isinstance(record, dict | list) else [record]
        raise ParseError(f"found no input with an output. {tables.ask_for(names)}")


def _is_chat(record: Any) -> bool:
    return isinstance(record, dict) and isinstance(record.get("messages"), list)


def _of_chat(messages: list[Any]) -> tuple[str, str | None]:
    """The assistant's last message is the output, and all before it make up the input."""
    texts = [message.get("content") if isinstance(message, dict) else None for message in messages]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise ParseError("each of the `messages` needs a `role`, and text as its `content`")
    output = texts.pop() if messages[-1].get("role") == "assistant" else None
    return " ".join(map(str, texts)), output


def _stored(puzzle: Puzzles, name: str) -> tuple[Any, Any]:
    """Other shards may number the values in another way, so they are read by value."""
    if not isinstance(task := puzzle.task, Pairs) or puzzle.labels is None:
        raise UserError(f"{name} holds {task} puzzles, but pairs are asked for")
    output = task.express(puzzle.inputs[0], puzzle.labels[0])
    if task.between is None:  # None, which marks a cell that is not scored, becomes NaN.
        output = np.nan_to_num(np.array(output, float), nan=UNSCORED)
    return task.express(puzzle.inputs[0]), output


def _depth(part: Any) -> int:
    return 1 + _depth(part[0]) if isinstance(part, list | tuple | np.ndarray) and len(part) else 0


def _pair(between: str | None, sides: tuple[Any, Any]) -> Pair:
    convert = _numbers if between is None else functools.partial(_tokens, between=between)
    if not (inputs := convert(sides[0], "input")).ndim:
        raise ParseError("the input is one number; give a sequence or a rectangle")
    return inputs, None if sides[1] is None else convert(sides[1], "output")


def _numbers(given: Any, what: str) -> np.ndarray:
    try:
        part = np.asarray(given)
    except ValueError:
        raise ParseError(f"the rows of the {what} differ in length") from None
    if not part.size or part.ndim > 2:
        raise ParseError(f"the {what} {'has over two dimensions' if part.size else 'is empty'}")
    _require_room(part.size, what)
    if part.dtype.kind == "U":
        if not part.ndim:
            raise ParseError(f"the {what} is the text {given[:20]!r}, and others are whole numbers")
        with contextlib.suppress(ValueError, OverflowError):
            part = part.astype(np.int64)
    if part.dtype.kind not in "biuf":
        odd = next(
            (v for v in np.array(given, object).flat if not str(v).isdigit()), "a huge number"
        )
        raise ParseError(f"the {what} holds {str(odd)[:20]!r}, and values are whole numbers from 0")
    if part.dtype.kind == "i" and part.min() >= 0:
        return part.astype(np.int64)
    with np.errstate(invalid="ignore"):
        whole = part.astype(np.int64)
    bad = (whole != part) | ((whole < 0) & ((whole != UNSCORED) | (what == "input")))
    if bad.any():
        rule = f", or {UNSCORED} for a cell that is not scored" if what == "output" else ""
        raise ParseError(f"the {what} holds {part[bad][0]}; values are whole numbers from 0{rule}")
    if (whole == UNSCORED).all():
        raise ParseError("no cell of the output is scored")
    return whole


def _as_text(given: Any) -> str | None:
    if isinstance(given, list) and given and all(isinstance(word, str) for word in given):
        return " ".join(given)
    return str(given) if isinstance(given, str | int | np.integer) else None


def _tokens(given: Any, what: str, between: str) -> np.ndarray:
    if (text := _as_text(given)) is None and given is not None:
        raise ParseError(f"the {what} is no text, as others are")
    if not text or text.isspace():
        raise ParseError(f"the {what} is empty")
    if UNDECODED in text:
        raise ParseError("a byte is not UTF-8; save the file as UTF-8")
    text = unicodedata.normalize("NFC", text)
    tokens = text.split() if between else list(text)
    _require_room(len(tokens), what)
    if between and max(map(len, tokens)) > MAX_WORD:
        raise ParseError(f"the {what} has a word beyond the limit of {MAX_WORD} characters")
    return np.array(tokens)


def _require_room(cells: int, what: str) -> None:
    if cells > MAX_CELLS:
        raise ParseError(f"the {what} has {cells:,} cells, and the limit is {MAX_CELLS:,}")


def _of_official_folders(folders: Sequence[Path]) -> Pairs:
    """Their values are tokens already, and a checkpoint trained on them needs them unchanged."""
    length = vocabulary = 0
    for folder in folders:
        with open_file(folder) as file:
            arrays = list(file.head[0][1].values())
        try:
            facts = dict(json.loads((folder / "dataset.json").read_bytes()))
            stated = int(facts["vocab_size"])
        except (OSError, ValueError, TypeError, KeyError):
            facts, stated = {}, 0
        if facts.get("num_puzzle_identifiers", 1) != 1:
            log.warning(f"{folder} tells its puzzles apart by identifiers, which pairs leave out")
        if facts.get("ignore_label_id", 0) != 0:
            raise UserError(
                f"{folder} scores the label 0, where HRM's own builders never do; give its arrays "
                f"as {folder / files.INPUTS}, which takes them as plain values"
            )
        length = max(length, arrays[0].shape[1])
        vocabulary = max(vocabulary, stated, *(int(part.max(initial=0)) + 1 for part in arrays))
    return Pairs(length, values=tuple(range(min(vocabulary, 2**16))), first_token=0)
