"""Inputs and outputs in the user's own values, from any file or an HRM folder."""

import contextlib
import functools
import io
import itertools
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.data.readers.arrays import INPUTS, LABELS, array_folders, is_array_folder
from cmm_dist.data.readers.folders import parts_of
from cmm_dist.data.readers.formats import json_file, npy, parquet, xlsx
from cmm_dist.data.readers.reader import head_of, in_blocks
from cmm_dist.data.shards.manifest import is_shard_folder, read_manifest
from cmm_dist.data.shards.tars import read_split
from cmm_dist.errors import UserError
from cmm_dist.log import log
from cmm_dist.tasks import Task
from cmm_dist.tasks.files import Blocks, Files, Opened
from cmm_dist.tasks.pairs import MAX_CELLS, UNSCORED, AnyCanvas, Misfit, Pair, Pairs
from cmm_dist.tasks.pairs.text import Records, read_pairs, sides_of
from cmm_dist.text import Source, name_of, opened, peek, read_lines

MAX_WORD = 200
_TOKENS = {"characters": "", "words": " "}


def wants_pairs(task: Task | str | None) -> bool:
    return isinstance(task, Pairs) or task == Pairs.name


def open_records(path: Path, split: str, task: Pairs | None = None) -> tuple[Records, str]:
    """The records, and what their places are called. `task` settles what a file leaves open."""
    name = name_of(path)
    if is_array_folder(path):
        return _from_npy(path / INPUTS, path / LABELS), "row"
    if path.is_dir() and is_shard_folder(path):
        return _from_shards(path, split), "puzzle"
    if path.is_dir():
        return parts_of(path, split), "row"
    if path.is_file():  # a pipe can be read only once
        with opened(path, name) as stream:
            head = stream.read(8)
        if head.startswith(npy.MAGIC):
            return _from_npy(path, _labels_beside(path)), "row"
        if head.startswith(parquet.MAGIC):
            return parquet.read_parquet(path, name), "row"
        if head.startswith(b"PK\x03\x04"):
            if arrays := npy.load_npz(path, name):
                return _from_arrays(_of_split(arrays, split), name), "row"
            return _from_sheet(path, task), "row"
    return _from_text(path, name, split, task), "line"


def text_records(text: str, task: Pairs | None = None) -> Records:
    return _from_text(io.BytesIO(text.encode(errors="replace")), "the text", "test", task)


def _characters_of(task: Pairs | None) -> str | None:
    return None if task is None else "".join(v for v in task.values if isinstance(v, str))


def _from_sheet(path: Path, task: Pairs | None) -> Records:
    with opened(path, str(path)) as stream:
        sheets = xlsx.read_sheets(stream, str(path))
        filled = [lines for lines in sheets.values() if any(line for _, line in lines())]
        if len(filled) != 1:
            raise UserError(f"{path} has {len(filled)} sheets with content; save the pairs alone")
        yield from read_pairs(filled[0](), str(path), _characters_of(task))


def _from_text(source: Source, name: str, split: str, task: Pairs | None) -> Records:
    with opened(source, name) as stream:
        _, text, stream = peek(stream)
        # Brackets may be the text of a pair, or of a question for a model that knows them.
        is_plain = re.match(r"[^\n\"]*[\])}] *(\t|->)", text) or (
            "[" in (_characters_of(task) or "") and '"' not in text
        )
        if json_file.is_json(text) and not is_plain:
            yield from _from_json(stream, name, split, task)
        else:
            yield from read_pairs(
                enumerate(read_lines(stream, name), 1), name, _characters_of(task)
            )


def _from_json(source: Source, name: str, split: str, task: Pairs | None) -> Records:
    """A file that is one object may hold lists of records, or a list for each side."""
    records = json_file.read_json(source, name, bad_lines=True)
    head = list(itertools.islice(records, 2))
    if len(head) != 1 or not isinstance(whole := head[0][1], dict):
        return itertools.chain(head, records)
    lists = {  # pandas saves a column as an object, by the rows' numbers
        key: [*part.values()] if isinstance(part, dict) else part
        for key, part in whole.items()
        if part and (isinstance(part, list) or (isinstance(part, dict) and "0" in part))
    }
    wrapped = {key: part for key, part in lists.items() if isinstance(part[0], dict)}
    if split in wrapped or len(wrapped) == len(lists) == 1:
        return ((head[0][0], record) for record in wrapped.get(split, *[*wrapped.values()][:1]))
    inputs, outputs = sides_of(lists)
    if len(inputs) == 1 and _is_column(lists[inputs[0]], task):
        even = bool(outputs) and len(lists[inputs[0]]) == len(lists[outputs[0]])
        if even or not sides_of(whole)[1] or inputs[0].endswith("s"):
            columns = _named_columns(lists, name)
            return ((head[0][0], record) for _, record in _zipped(*columns, name))
    return iter(head)


def _is_column(inputs: list[Any], task: Pairs | None) -> bool:
    """Lists of lists are many sequences, except to a model of rectangles."""
    if isinstance(inputs[0], str):
        return not all(len(str(text)) < 2 for text in inputs) and not (
            task and task.between is None
        )
    return _depth(inputs) > (task.dimensions[0] if task else 1)


def _depth(part: Any) -> int:
    return 1 + _depth(part[0]) if isinstance(part, list | tuple | np.ndarray) and len(part) else 0


def _of_split(arrays: Mapping[str, np.ndarray], split: str) -> Mapping[str, np.ndarray]:
    """Of arrays named as `x_train` or `test_labels`, those of one split, without its name."""
    mark = re.compile(rf"^{split}_|_{split}$")
    return {mark.sub("", key): array for key, array in arrays.items() if mark.search(key)} or arrays


def _labels_beside(inputs: Path) -> Path | None:
    names = [inputs.name.replace("input", word) for word in ("label", "output", "target")]
    names += [re.sub(r"(?i)(?<![a-z])x(?![a-z])", y, inputs.name) for y in "yY"]
    beside = map(inputs.with_name, names)
    return next((path for path in beside if path != inputs and path.exists()), None)


def _from_npy(inputs: Path, labels: Path | None) -> Records:
    files = {"inputs": inputs} | ({"labels": labels} if labels and labels.exists() else {})
    return _from_arrays(
        {k: npy.load_npy(file, str(file)) for k, file in files.items()}, str(inputs)
    )


def _named_columns(columns: Mapping[str, Any], name: str) -> tuple[Any, Any]:
    try:
        return _columns(columns)
    except Misfit as error:
        raise UserError(f"{name}: {error}") from None


def _from_arrays(arrays: Mapping[str, np.ndarray], name: str) -> Records:
    inputs, labels = _named_columns(arrays, name)
    are_texts = inputs.ndim == 1 and inputs.dtype.kind == "U"
    if not (inputs.ndim in (2, 3) or are_texts) or 0 in inputs.shape[1:]:
        raise UserError(f"{name}: inputs have shape {list(inputs.shape)}, not [n, S] or [n, H, W]")
    return _zipped(inputs, None if labels is None else np.atleast_1d(labels), name)


def _zipped(inputs: Any, labels: Any, name: str) -> Records:
    if labels is not None and len(labels) != len(inputs):
        raise UserError(f"{name} has {len(inputs):,} inputs and {len(labels):,} labels")
    rows = zip(inputs, itertools.repeat(None) if labels is None else labels, strict=False)
    return enumerate(({"input": q, "output": a} for q, a in rows), 1)


def _from_shards(folder: Path, split: str) -> Records:
    """Other shards may number the values otherwise, so they are read by value."""
    if not isinstance(task := read_manifest(folder).task, Pairs):
        raise UserError(f"{folder} holds {task} puzzles, but pairs are asked for")

    def records() -> Iterator[dict[str, Any]]:
        for block in read_split(folder, split):
            assert block.labels is not None
            for question, label in zip(block.inputs, block.labels, strict=True):
                output = task.express(question, label)
                if task.between is None:
                    cells = np.array(output, object)
                    output = np.where(np.equal(cells, None), UNSCORED, cells).astype(np.int64)  # type: ignore[call-overload]
                yield {"input": task.express(question), "output": output}

    return enumerate(records(), 1)


_sides = functools.lru_cache(64)(sides_of)


def _columns(record: Mapping[str, Any]) -> tuple[Any, Any]:
    inputs, outputs = _sides(tuple(record))
    if len(inputs) != 1 or len(outputs) > 1:
        found = ", ".join(itertools.islice(record, 12)) or "nothing"
        raise Misfit(
            f"expected one `input` and one `output` (or `inputs`, `labels`); found {found}"
        )
    return record[inputs[0]], record[outputs[0]] if outputs else None


def _numbers(given: Any, what: str) -> np.ndarray:
    try:
        part = np.asarray(given)
    except ValueError:
        raise Misfit(f"the rows of the {what} differ in length") from None
    if not part.size or part.ndim > 2:
        raise Misfit(f"the {what} {'has over two dimensions' if part.size else 'is empty'}")
    _require_room(part.size, what)
    if part.dtype.kind == "U" and not part.ndim:
        raise Misfit(f"the {what} is the text {str(given)[:20]!r}, and others are whole numbers")
    if part.dtype.kind == "U":
        with contextlib.suppress(ValueError, OverflowError):
            part = part.astype(np.int64)
    if part.dtype.kind not in "biuf":
        odd = next(
            (v for v in np.array(given, object).flat if not str(v).isdigit()), "a huge number"
        )
        raise Misfit(f"the {what} holds {str(odd)[:20]!r}, and values are whole numbers from 0")
    with np.errstate(invalid="ignore"):
        whole = part.astype(np.int64)
    bad = (whole != part) | ((whole < 0) & ((whole != UNSCORED) | (what == "input")))
    if bad.any():
        unscored = f", or {UNSCORED} for a cell that is not scored" if what == "output" else ""
        raise Misfit(f"the {what} holds {part[bad][0]}; values are whole numbers from 0{unscored}")
    if (whole == UNSCORED).all():
        raise Misfit("no cell of the output is scored")
    return whole


def _require_room(cells: int, what: str) -> None:
    if cells > MAX_CELLS:
        raise Misfit(f"the {what} has {cells:,} cells, and the limit is {MAX_CELLS:,}")


def _as_text(given: Any) -> str | None:
    if isinstance(given, list) and given and all(isinstance(word, str) for word in given):
        return " ".join(given)
    return str(given) if isinstance(given, str | int | np.integer) else None


def _tokens(given: Any, what: str, between: str) -> np.ndarray:
    if not (text := _as_text(given)) or not text.strip():
        raise Misfit(
            f"the {what} is {'empty' if given in (None, '') else 'no text, as others are'}"
        )
    text = unicodedata.normalize("NFC", text)
    tokens = text.split() if between else text
    _require_room(len(tokens), what)
    if max(map(len, tokens)) > MAX_WORD:
        raise Misfit(f"the {what} has a word beyond the limit of {MAX_WORD} characters")
    return np.array(list(tokens))


def _both(record: Any) -> tuple[Any, Any]:
    if isinstance(record, json_file.BadJson | Misfit):
        raise Misfit(getattr(record, "cause", record))
    return _columns(record) if isinstance(record, Mapping) else (record, None)


def _pair(record: Any, between: str | None) -> Pair:
    question, answer = _both(record)
    convert = _numbers if between is None else functools.partial(_tokens, between=between)
    inputs = convert(question, "input")
    if not inputs.ndim:
        raise Misfit("the input is one number; give a sequence or a rectangle")
    return inputs, None if answer is None else convert(answer, "output")


def _between(split: str, path: Path, tokens: str | None) -> str | None:
    """`Pairs.between`. Text goes by words if most pairs have several, and most are no numbers."""
    if tokens not in (None, *_TOKENS):
        raise UserError(f"--option tokens={tokens}: give {' or '.join(_TOKENS)}")
    if path.is_dir() and is_shard_folder(path) and tokens is None:
        return getattr(read_manifest(path).task, "between", None)
    texts, others = [], 0
    for _, record in head_of(open_records(path, split)[0]):
        with contextlib.suppress(Misfit):
            question, answer = _both(record)
            text = _as_text(question) or ""
            if isinstance(question, str) or re.search(r"[^-\d ]", text):
                texts.append((text, _as_text(answer) or ""))
            else:
                others += 1
    if len(texts) <= others:
        if tokens:
            raise UserError(f"--option tokens is for text, and {path} holds numbers")
        return None
    words = {word for pair in texts for text in pair for word in text.split()}
    spaced = 2 * sum(any(" " in text for text in pair) for pair in texts) > len(texts)
    numeric = 2 * sum(bool(re.search(r"\d\d", word)) for word in words) > len(words)
    return _TOKENS[tokens or ("words" if spaced and not numeric else "characters")]


def survey(paths: Mapping[str, Path], tokens: str | None = None) -> Pairs:
    """The task that holds all pairs of these splits. Bad rows are named by the reading after."""
    if any(path == Path("-") or path.is_fifo() for path in paths.values()):
        raise UserError("pairs are read twice, first for their values; save them to a file")
    if all(map(is_array_folder, paths.values())):
        return of_official_folders(list(paths.values()))
    faults: list[str] = []
    between = _between(*next(iter(paths.items())), tokens)

    def pairs() -> Iterator[Pair]:
        for split, path in paths.items():
            records, unit = open_records(path, split)
            for place, record in records:
                try:
                    yield _pair(record, between)
                except Misfit as error:
                    faults[:] = faults or [f"{path}, {unit} {place}: {error}"]

    if (first := next(found := pairs(), None)) is None:
        raise UserError(faults[0] if faults else f"{next(iter(paths.values()))} holds no pairs")
    return Pairs.fitting(itertools.chain([first], found), between)


def of_official_folders(folders: Sequence[Path]) -> Pairs:
    """Their values are tokens already, and a checkpoint trained on them needs them unchanged."""
    length = vocabulary = 0
    for folder in folders:
        arrays = [npy.load_npy(f, str(f)) for f in (folder / INPUTS, folder / LABELS) if f.exists()]
        if any(a.ndim != 2 or a.dtype.kind not in "iu" or not a.size for a in arrays):
            raise UserError(f"{folder} does not hold the integer arrays [n, S] of HRM's builders")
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
                f"as {folder / INPUTS}, which takes them as plain values"
            )
        length = max(length, arrays[0].shape[1])
        vocabulary = max(vocabulary, stated, *(int(array.max()) + 1 for array in arrays))
    return Pairs(length, values=tuple(range(min(vocabulary, 2**16))), first_token=0)


def _regrouped(records: Records, dimensions: int) -> Records:
    """A lone `[1, 2, 3]` is parsed as three records, and a lone rectangle as its rows."""
    head = head_of(records)
    parts = [part for _, part in head]
    plain = all(
        isinstance(part, list | tuple | np.ndarray | int | float | np.number) for part in parts
    )
    if parts and plain and {*map(_depth, parts)} == {dimensions - 1}:
        return iter(
            [(head[0][0], parts + [part for _, part in itertools.islice(records, MAX_CELLS)])]
        )
    return itertools.chain(head, records)


def _one_a_pair(task: Pairs, records: Records) -> Records:
    return records if task.between is not None else _regrouped(records, task.dimensions[0])


def _around(task: AnyCanvas, records: Iterable[tuple[int, Any]]) -> Pairs:
    pairs = []
    for _, record in _one_a_pair(task, iter(records)):
        with contextlib.suppress(Misfit):  # `encoded` names it
            pairs.append(_pair(record, task.between))
    return task.around(pair for pair in pairs if pair[0].ndim == task.dimensions[0])


def encoded(task: Pairs, records: Iterable[tuple[int, Any]]) -> Blocks:
    records = _one_a_pair(task, iter(records))
    yield from in_blocks(task, records, lambda record: task.encode(*_pair(record, task.between)))


class PairFiles(Files):
    takes_values = True
    hints = ("tokens",)

    def survey(self, paths: Mapping[str, Path]) -> Task:
        return survey(paths, self.given.get("tokens"))

    def read(self, source: Path | str, split: str, task: Task | None) -> Opened:
        task = task or self.survey({split: Path(source)})
        assert isinstance(task, Pairs)
        if isinstance(source, str):
            records, unit = text_records(source, task), "line"
        else:
            records, unit = open_records(source, split, task)
        if isinstance(task, AnyCanvas):
            task = _around(task, held := list(records))
            records = iter(held)
        return task, encoded(task, records), unit

    def fitted(self, task: Task, values: Sequence[Any]) -> Task:
        assert isinstance(task, AnyCanvas)
        return _around(task, enumerate(values))

    def from_values(self, task: Task, values: Iterable[Any]) -> Blocks:
        assert isinstance(task, Pairs)
        return encoded(task, enumerate(values))

    def of_official(self, folder: Path) -> tuple[Task, None]:
        return of_official_folders(array_folders(folder)), None
