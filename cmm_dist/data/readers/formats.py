"""Read NumPy, Parquet, .xlsx and XML files with their libraries, within size limits."""

import contextlib
import csv
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from cmm_dist.errors import CmmError, UserError
from cmm_dist.utils.text import MAX_LINE, MAX_SMALL_FILE, Line, Source, opened, within_limit

MAX_RECORD = MAX_SMALL_FILE
"""The size of anything that must be parsed in one piece."""
MAX_DEPTH = 32
MAX_UNPACKED, MAX_RATIO = 2_000_000_000, 100
_HARMLESS, _HARMLESS_SHEET = 100_000_000, 1_000_000  # So many bytes may be packed at any ratio.
_BYTES_A_VALUE = 8


def too_deep(where: str) -> UserError:
    return UserError(f"{where}: nested beyond the limit of {MAX_DEPTH} levels; flatten it")


def _refuse_bomb(name: str, packed: int, unpacked: int, harmless: int, remedy: str) -> None:
    if unpacked > (limit := min(MAX_UNPACKED, max(harmless, MAX_RATIO * packed))):
        raise UserError(
            f"{name}: {packed:,} bytes would unpack to {unpacked:,}, over the limit of "
            f"{limit:,}; {remedy}"
        )


def _checked_zip(file: IO[bytes], name: str, harmless: int, remedy: str) -> zipfile.ZipFile:
    """`zipfile` never unpacks more than a member declares, so the declared sizes are a bound."""
    archive = zipfile.ZipFile(file)
    unpacked = sum(member.file_size for member in archive.infolist())
    _refuse_bomb(name, file.seek(0, io.SEEK_END), unpacked, harmless, remedy)
    return archive


@contextlib.contextmanager
def parsing(name: str, what: str, remedy: str = "copy it again", extra: str = "") -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into a UserError."""
    try:
        yield
    except CmmError:
        raise
    except ImportError:
        raise UserError(f"to read {name}, run `pip install 'cmm-dist[{extra}]'`") from None
    except Exception as error:
        cause = (str(error.__cause__ or error).strip() or type(error).__name__).splitlines()[0]
        raise UserError(f"{name} is not a whole {what} ({cause[:200]}); {remedy}") from None


def load_npy(source: Path | IO[bytes], name: str) -> np.ndarray:
    """A path is memory-mapped, so its array may be of any size."""
    with parsing(name, "NumPy array"):
        try:
            return np.load(source, mmap_mode="r" if isinstance(source, Path) else None)
        except ValueError as error:
            if "object" not in str(error).lower():
                raise
            raise UserError(
                f"{name} holds Python objects, and loading them could run code; save an array of "
                "integers or of strings, with rows of one length"
            ) from None


def load_npz(source: Source, name: str) -> dict[str, np.ndarray]:
    with opened(source, name) as stream, parsing(name, ".npz file"):
        archive = _checked_zip(stream, name, _HARMLESS, "save each array as a .npy file")
        return {
            member.removesuffix(".npy"): load_npy(archive.open(member), f"{member} in {name}")
            for member in archive.namelist()
        }


def read_parquet(source: Source, name: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each row with its number, from 1."""
    with opened(source, name) as stream, parsing(name, "Parquet file", extra="parquet"):
        from pyarrow.parquet import ParquetFile

        rows, repeating = _plan_batches(ParquetFile(stream).metadata, name)
        # A text that repeats is stored once. It stays so until its copies have been counted.
        file, number = ParquetFile(stream, read_dictionary=repeating, pre_buffer=False), 1
        for batch in file.iter_batches(rows, use_threads=False):
            _refuse_large_rows(sum(map(_unpacked_bytes, batch.columns)), name)
            yield from enumerate(batch.to_pylist(), number)
            number += len(batch)


def _refuse_large_rows(size: int, name: str) -> None:
    if size > MAX_RECORD:
        raise UserError(
            f"{name}: rows that are read together unpack to more than the limit of "
            f"{MAX_RECORD:,} bytes; save it without its large columns"
        )


def _plan_batches(metadata: Any, name: str) -> tuple[int, list[str]]:
    """Check the declared sizes. Return the rows in a batch, and the dictionary-encoded columns."""
    columns = [metadata.schema.column(at) for at in range(metadata.num_columns)]
    if any(column.path.count(".") > 2 * MAX_DEPTH for column in columns):  # A list adds two.
        raise too_deep(name)
    values_a_row, repeating = 1, set()
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        chunks = [group.column(at) for at in range(len(columns))]
        repeating |= {chunk.path_in_schema for chunk in chunks if chunk.has_dictionary_page}
        packed = sum(chunk.total_compressed_size for chunk in chunks)
        values = sum(
            chunk.num_values * max(1, column.length // _BYTES_A_VALUE)
            for chunk, column in zip(chunks, columns, strict=True)
        )
        # Sparse boards pack very well, so the values of a large file count one byte each.
        unpacked = values * (1 if packed > _HARMLESS / MAX_RATIO else _BYTES_A_VALUE)
        unpacked += sum(chunk.total_uncompressed_size for chunk in chunks)
        _refuse_bomb(name, packed, unpacked, _HARMLESS, "save it in smaller row groups")
        values_a_row = max(values_a_row, values // max(1, group.num_rows))
    _refuse_large_rows(values_a_row * _BYTES_A_VALUE, name)
    return min(64, max(1, 2**17 // values_a_row)), list(repeating)


def _unpacked_bytes(array: Any) -> int:
    from pyarrow import compute, types

    if types.is_dictionary(array.type):
        lengths = compute.binary_length(array.dictionary.cast("binary")).take(array.indices)
        return int(compute.sum(lengths).as_py() or 0) + _BYTES_A_VALUE * len(array)
    if types.is_struct(array.type):
        return sum(map(_unpacked_bytes, array.flatten()))
    if types.is_nested(array.type):
        return _unpacked_bytes(array.values) + _BYTES_A_VALUE * len(array)
    return max(int(array.nbytes), _BYTES_A_VALUE * len(array))


def read_sheets(file: IO[bytes], name: str) -> dict[str, Iterator[Line]]:
    """For each visible sheet, the lines of the CSV file that it would be saved as."""

    @functools.cache
    def book(results: bool) -> Any:
        with warnings.catch_warnings(action="ignore"):  # They concern styles, which we ignore.
            return openpyxl.load_workbook(file, True, data_only=results, keep_links=False)

    def lines(title: str) -> Iterator[Line]:
        with parsing(name, ".xlsx file"):
            yield from _as_csv(_sheet_rows(book, title, most_cells, name), name)

    with parsing(name, ".xlsx file", extra="xlsx"):
        import defusedxml  # noqa: F401  When it is installed, openpyxl refuses XML entities.
        import openpyxl

        _checked_zip(file, name, _HARMLESS_SHEET, "save it as CSV")
        titles = [sheet.title for sheet in book(False).worksheets if sheet.sheet_state == "visible"]
        most_cells = max(_HARMLESS_SHEET, 20 * file.seek(0, io.SEEK_END)) // len(titles)
    return {title: lines(title) for title in titles}


def _sheet_rows(
    book: Callable[[bool], Any], title: str, most_cells: int, name: str
) -> Iterator[list[str]]:
    def rows(results: bool) -> Iterator[tuple[int, Any]]:
        sheet = book(results)[title]
        sheet.reset_dimensions()  # Some programs record a wrong extent.
        yield from enumerate(sheet.iter_rows(values_only=True), 1)

    results, width = rows(True), 10  # An empty row takes as long to read as ten cells.
    for number, row in rows(False):
        if number * (width := max(width, len(row))) > most_cells:
            raise UserError(
                f"{name}, row {number}: the sheet spans more than its limit of {most_cells:,} "
                "cells; delete its stray cells, or save it as CSV"
            )
        if any(isinstance(cell, str) and cell.startswith("=") for cell in row):
            # A formula that no program has computed has no result, and stays as it is written.
            computed = next(found for at, found in results if at == number)
            row = [a if b is None else b for a, b in zip(row, computed, strict=True)]
        texts = list(map(_cell_text, row))
        while texts and not texts[-1]:
            texts.pop()
        yield texts


def _cell_text(value: Any) -> str:
    if type(value) in (int, float):  # A spreadsheet keeps only 15 digits of a number.
        return f"{value:.15g}" if abs(value) < 1e15 else f"{value:.2E}"
    return "" if value is None else str(value)


def _as_csv(rows: Iterator[list[str]], name: str) -> Iterator[Line]:
    head, top, left = list(itertools.islice(rows, 1000)), 0, 0
    if any(head) and not head[0] and not any(row and row[0] for row in head):
        # An empty first row together with an empty first column is a margin around the content.
        top = next(at for at, row in enumerate(head) if row)
        left = min(next(at for at, text in enumerate(row) if text) for row in head if row)
    width = max(map(len, head), default=0)
    for number, row in enumerate(itertools.chain(head[top:], rows), top + 1):
        row, line = row + [""] * (width - len(row)), io.StringIO()
        if len(row := row if any(row[:left]) else row[left:]) > 1 or any(row):
            csv.writer(line).writerow(row)
        if line.tell() > MAX_LINE:
            raise UserError(f"{name}, row {number}: over the limit of {MAX_LINE:,} characters")
        for part in line.getvalue().splitlines() or [""]:
            yield number, part


def read_xml(pieces: Iterable[str], name: str) -> Iterator[Any]:
    """Yield the records of an XML file as JSON would have them, or the boards of OpenSudoku."""

    def value(element: ElementTree.Element, depth: int) -> Any:
        """A dict of its attributes, children and text, or the value alone if there is just one."""
        if depth > MAX_DEPTH:
            raise too_deep(name)
        fields: dict[str, list[Any]] = {key: [text] for key, text in element.items()}
        for child in element:
            fields.setdefault(child.tag, []).append(value(child, depth + 1))
        text = "".join(filter(None, [element.text, *(child.tail for child in element)]))
        if text.strip() or not fields:
            fields.setdefault(element.tag, []).append(text)
        record = {key: same if same[1:] else same[0] for key, same in fields.items()}
        return record if len(record) > 1 else record.popitem()[1]

    text = "".join(piece for _, piece in within_limit(enumerate(pieces), name))
    if "<!ENTITY" in text or "<!ATTLIST" in text:
        raise UserError(f"{name} defines an entity, which could expand without limit; remove it")
    with parsing(name, "XML file"):
        root = ElementTree.fromstring(text.lstrip())
    if root.tag == "opensudoku":
        yield from (_opensudoku_clues(game.get("data", "")) for game in root.iter("game"))
    else:
        yield from whole if isinstance(whole := value(root, 1), list) else [whole]


def _opensudoku_clues(data: str) -> str:
    """A game in progress has `value|notes|editable|` for each cell. Only a fixed cell is a clue."""
    if not (game := re.fullmatch(r"version: \d\s*(.*)\|\s*", data)):
        return data
    step = len(fields := game[1].split("|")) // 81 or 1
    cells = zip(fields[::step], fields[step - 1 :: step], strict=False)
    return "".join(value if editable == "0" else "." for value, editable in cells)
