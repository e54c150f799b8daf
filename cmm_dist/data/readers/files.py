"""Turn a file or a folder into records. Nothing here knows what a puzzle is."""

import contextlib
import functools
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from cmm_dist.data.readers import formats, json_file
from cmm_dist.data.shards.manifest import SPLITS, is_shard_folder, read_manifest
from cmm_dist.data.shards.tars import read_split
from cmm_dist.errors import UserError
from cmm_dist.utils.log import log
from cmm_dist.utils.text import Peeked, name_of, opened, read_lines, read_pieces, split_lines

INPUTS, LABELS = "all__inputs.npy", "all__labels.npy"
GROUPS, PUZZLES = "all__group_indices.npy", "all__puzzle_indices.npy"
HEAD_RECORDS, HEAD_CHARACTERS = 1000, 500_000
_TEXT = [f".{kind}{gz}" for kind in ("csv", "tsv", "txt", "src") for gz in ("", ".gz")]
_STRUCTURED = [".json", ".jsonl", ".json.gz", ".jsonl.gz", ".parquet", ".npy", ".npz", ".xlsx"]
_XML = re.compile(r"\s*<(\?xml|!--|!DOCTYPE|\w[^<>]*>\s*<)")

Record = tuple[int, Any]
"""A line or row number, and what stands there. A ParseError stands for what could not be read."""


@dataclass
class File:
    """The records of a file. Readers may look at `head` freely, and iterate over the file once."""

    name: str
    format: Literal["lines", "values", "arrays", "shards", "picture"]
    """A record is a line, a parsed value, a dict of arrays, a stored puzzle, or a binary stream."""
    records: Iterator[Record]
    unit: str = "line"
    """What the numbers of the records count."""
    path: Path | None = None
    """None if the file cannot be opened a second time."""
    split: str = "test"
    start: str = ""
    """The first piece of a text file."""
    pieces: Iterable[str] = ()
    """The whole of a text file, for a reader that parses it in its own way."""
    sheets: dict[str, "File"] = field(default_factory=dict)
    """The sheets of a workbook, if several have content."""
    quiet: bool = False
    """Whether to hold back warnings, because the file will be read again."""
    warned: set[str] = field(default_factory=set)

    @functools.cached_property
    def head(self) -> list[Record]:
        head, characters = [], 0
        for record in itertools.islice(self.records, HEAD_RECORDS):
            head.append(record)
            characters += 0 if self.format == "shards" else len(str(record[1]))
            if characters > HEAD_CHARACTERS and len(head) > 1:
                break
        return head

    def __iter__(self) -> Iterator[Record]:
        return itertools.chain(self.head, self.records)

    def preview(self) -> "File":
        """The head as a file of its own, which gives no warnings."""
        return replace(self, records=iter(self.head), quiet=True)

    def numbered(self, values: Iterable[Any]) -> "File":
        """The same file with these records, numbered from 1."""
        unit = "row" if self.format == "arrays" else "puzzle"
        return replace(self, format="values", records=enumerate(values, 1), unit=unit)

    def where(self, place: int) -> str:
        return f"{self.name}, {self.unit} {place}"

    def warn_once(self, place: int, message: str) -> None:
        if message not in self.warned and not self.quiet:
            self.warned.add(message)
            log.warning(f"{self.where(place)}: {message}")


@contextlib.contextmanager
def open_file(source: Path | str, split: str = "test") -> Iterator[File]:
    """Open a path, or text that stands for a file. The format is told by the content."""
    if isinstance(source, str):
        yield _text_file(io.BytesIO(source.encode(errors="replace")), "the text")
    elif source.is_dir():
        yield replace(_folder(source, split), path=source, split=split)
    else:
        name, path = name_of(source), source if source.is_file() else None
        with opened(source, name) as stream:
            yield replace(_file(stream, name, path), path=path, split=split)


def first_pass(paths: Mapping[str, Path]) -> Iterator[File]:
    """Open the file of each split for a first pass over all of it, which gives no warnings."""
    for split, path in paths.items():
        if path == Path("-") or path.is_fifo():
            raise UserError("this data is read twice, first for its sizes; save it to a file")
        with open_file(path, split) as file:
            yield replace(file, quiet=True)


def _file(stream: IO[bytes], name: str, path: Path | None) -> File:
    if path and (targets := _beside(path, r"\.src(?=(\.gz)?$)", ".tgt")):
        return File(name, "values", _parallel_lines(path, targets))
    peeked = Peeked(stream)
    if not peeked.start.startswith((b"\x93NUMPY", b"PAR1", b"PK\x03\x04", b"\x89PNG")):
        return _text_file(io.BufferedReader(peeked), name)
    if path:
        stream.seek(0)
    else:  # These formats need to seek, so a pipe is held in memory.
        stream = io.BytesIO()
        while piece := peeked.read(2**20):
            if stream.write(piece) and stream.tell() > formats.MAX_UNPACKED:
                raise UserError(f"{name} is over the limit of {formats.MAX_UNPACKED:,} bytes")
        stream.seek(0)
    if peeked.start.startswith(b"PAR1"):
        return File(name, "values", formats.read_parquet(stream, name), "row")
    if peeked.start.startswith(b"\x89PNG"):
        return File(name, "picture", iter([(1, stream)]), "picture")
    if peeked.start.startswith(b"PK"):
        return _zip_file(stream, name)
    arrays = {"inputs": formats.load_npy(path or stream, name)}
    labels = path and _beside(path, "input", "label", "output", "target")
    if labels := labels or (path and _beside(path, r"^[xX](?=[._])", "y", "Y")):
        arrays["labels"] = formats.load_npy(labels, str(labels))
    return _arrays(arrays, name)


def _text_file(source: IO[bytes], name: str) -> File:
    rest = read_pieces(source, name)
    start = next(rest, "")
    pieces = itertools.chain([start], rest)
    if json_file.is_json(start):
        return File(name, "values", json_file.read_json(pieces, name), start=start, pieces=pieces)
    if _XML.match(start):
        records = enumerate(formats.read_xml(pieces, name), 1)
        return File(name, "values", records, "record", start=start, pieces=pieces)
    return File(name, "lines", split_lines(pieces, name), start=start, pieces=pieces)


def _zip_file(stream: IO[bytes], name: str) -> File:
    with formats.parsing(name, "zip, .npz or .xlsx file", "copy it again, or save it as CSV"):
        members = zipfile.ZipFile(stream).namelist()
    if members and all(member.endswith(".npy") for member in members):
        return _arrays(formats.load_npz(stream, name), name)
    if "xl/workbook.xml" not in members:
        raise UserError(
            f"{name} is a zip archive, a PyTorch file or a spreadsheet that is not .xlsx; unpack "
            "it, or save it as CSV or with numpy.savez"
        )
    sheets = formats.read_sheets(stream, name)
    files = {title: File(name, "lines", lines, "row") for title, lines in sheets.items()}
    filled = {title: file for title, file in files.items() if any(line for _, line in file.head)}
    if len(filled) == 1:
        return File(name, "lines", iter(*filled.values()), "row")
    return File(name, "lines", iter([]), "row", sheets=filled)


def _arrays(arrays: dict[str, np.ndarray], name: str) -> File:
    arrays = {"inputs" if len(arrays) == 1 else key: np.atleast_1d(a) for key, a in arrays.items()}
    return File(name, "arrays", iter([(1, arrays)]), "row")


def _beside(path: Path, pattern: str, *words: str) -> Path | None:
    """The file in the same folder whose name has one of `words` in place of `pattern`."""
    others = (path.with_name(re.sub(pattern, word, path.name)) for word in words)
    return next((other for other in others if other != path and other.is_file()), None)


def _parallel_lines(sources: Path, targets: Path) -> Iterator[Record]:
    sides = itertools.zip_longest(read_lines(sources), read_lines(targets), fillvalue=(0, ""))
    for (number, source), (other, target) in sides:
        if source.strip() or target.strip():
            if number != other:
                raise UserError(
                    f"{sources} and {targets} differ in length: only one has line {number or other}"
                )
            yield number, {"input": source.strip(), "output": target.strip()}


def _folder(folder: Path, split: str) -> File:
    if is_array_folder(folder):
        paths = {"inputs": folder / INPUTS, "labels": folder / LABELS}
        arrays = {key: load_integers(path, 2) for key, path in paths.items() if path.exists()}
        return _arrays(arrays, str(folder))
    if is_shard_folder(folder):
        blocks = read_split(folder, split)
        puzzles = (block[row] for block in blocks for row in range(len(block)))
        return File(str(folder), "shards", enumerate(puzzles, 1), "puzzle")
    parts = _files_of_split(folder, split)
    rows = (row for part in parts for _, row in formats.read_parquet(part, str(part)))
    return File(f"the {split} split in {folder}", "values", enumerate(rows, 1), "row")


def load_integers(path: Path, dimensions: int) -> np.ndarray:
    array = formats.load_npy(path, str(path))
    if array.ndim != dimensions or array.dtype.kind not in "iu":
        raise UserError(
            f"{path} holds {array.dtype} of shape {array.shape}, not the {dimensions}-dimensional "
            "integers that the HRM and TRM builders write"
        )
    return array


def is_array_folder(folder: Path) -> bool:
    return (folder / INPUTS).is_file()


def array_folders(folder: Path) -> list[Path]:
    """The splits of a data folder of HRM or TRM."""
    if splits := [f for f in (folder, folder / "train", folder / "test") if is_array_folder(f)]:
        return splits
    raise UserError(f"{folder} is no data folder of HRM or TRM: it has no train/{INPUTS}")


def splits_in(path: Path) -> set[str]:
    """The splits of a folder that has several: shards, `train/` and `test/`, or `train.csv`..."""
    if not path.is_dir() or is_array_folder(path):
        return set()
    if is_shard_folder(path):
        return set(read_manifest(path).sources)
    return {split for split in SPLITS if _files_of_split(path, split)}


def locate_split(path: Path, split: str) -> Path:
    """The file or folder of one split, if `path` is a folder with one for each. Else `path`."""
    if not path.is_dir() or is_array_folder(path) or is_shard_folder(path):
        return path
    if found := _files_of_split(path, split):
        return found[0] if len(found) == 1 else found[0].parent
    raise UserError(
        f"{path} has no {split} puzzles: no shards, no file such as {split}.csv and no {split}/ "
        "with .npy arrays; name a puzzle file or folder"
    )


def _files_of_split(folder: Path, split: str) -> list[Path]:
    if is_array_folder(folder / split):
        return [folder / split]
    for suffixes in (_TEXT, _STRUCTURED):
        files = [path for suffix in suffixes if (path := folder / (split + suffix)).is_file()]
        if len(files) > 1:
            raise UserError(f"{folder} has both {files[0].name} and {files[1].name}; name one")
        if files:
            return files
    # Hugging Face cuts a split into `train-00000-of-00002.parquet` and so on.
    pattern = f"{split}-[0-9]*.parquet"
    parts = sorted(folder.glob(pattern)) or sorted(folder.glob(f"data/{pattern}"))
    for part in parts:
        if (total := re.search(r"-of-(\d+)", part.name)) and int(total[1]) != len(parts):
            raise UserError(
                f"{part.parent} has {len(parts)} of the {int(total[1])} parts of {split}; "
                "download them all, or name one file"
            )
    return parts
