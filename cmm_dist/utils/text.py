"""Turn a user's file into text, within size limits."""

import contextlib
import gzip
import io
import json
import sys
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from cmm_dist.errors import UserError

MAX_LINE = 100_000
MAX_SMALL_FILE = 10_000_000
MAX_GZIP_RATIO, _HARMLESS_GZIP = 300, 2_000_000
UNDECODED = "\N{REPLACEMENT CHARACTER}"
"""Stands for a byte that does not decode. It is harmless in a title, and an error in data."""
_PIECE = 2**16
_NOT_TEXT = {
    (b"PK\x03\x04", b"\x93NUMPY", b"PAR1", b"\x89PNG"): "not text; give the file uncompressed",
    (b"\xd0\xcf\x11\xe0",): "an .xls or a locked spreadsheet; save it as CSV, or as plain .xlsx",
    (b"ARROW1", b"\xff\xff\xff\xff", b"\x89HDF"): "an Arrow or HDF5 file; save it as Parquet",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "a pickle, which could run code; save it as .npz or JSON",
    (b"\xff\xd8\xff",): "a JPEG picture; save a maze as PNG, with a pixel a cell",
    (b"{\\rtf",): "rich text; save it as plain text",
    (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed, but not with gzip; unpack it",
    (b"version https://git-lfs",): "a Git LFS pointer; fetch the file with `git lfs pull`",
}

Source = Path | str | IO[bytes]
"""A file, a stream, or "-" for standard input."""
Line = tuple[int, str]
"""A line's number, from 1, and its text without the line ending."""


class Peeked(io.RawIOBase):
    """A stream whose first bytes can be looked at before it is read, even if it is a pipe."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.start = self._unread = stream.read(32)
        self._stream, self.count = stream, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        content = self._unread[: len(buffer)] or self._stream.read(len(buffer))
        self._unread = self._unread[len(content) :]
        buffer[: len(content)] = content
        self.count += len(content)
        return len(content)


def name_of(path: Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


@contextlib.contextmanager
def opened(source: Source, name: str) -> Iterator[IO[bytes]]:
    """Open the source as bytes. A failure to open, read or unpack it becomes a UserError."""
    try:
        if source in ("-", Path("-")):
            yield sys.stdin.buffer
        elif isinstance(source, Path | str):
            with Path(source).open("rb") as file:
                yield file
        else:
            yield source
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise UserError(f"{name} is a damaged or cut-short gzip file; copy it again") from None
    except FileNotFoundError:
        raise UserError(f"{name} does not exist; check the path") from None
    except OSError as error:
        raise UserError(f"cannot read {name}: {error.strerror or error}") from None


def read_pieces(source: Source, name: str) -> Iterator[str]:
    """Yield the text of a UTF-8, UTF-16 or UTF-32 file, which may be gzipped, in short pieces."""
    with opened(source, name) as stream:
        raw = Peeked(stream)
        binary: Any = io.BufferedReader(raw)
        if is_packed := raw.start.startswith(b"\x1f\x8b"):
            binary = gzip.GzipFile(fileobj=binary)
        start = binary.peek(32)
        for magic, what in _NOT_TEXT.items():
            if start.startswith(magic):
                raise UserError(f"{name} is {what}")
        text = io.TextIOWrapper(binary, json.detect_encoding(start), errors="replace")
        while piece := text.read(_PIECE):
            if is_packed and binary.tell() > max(_HARMLESS_GZIP, MAX_GZIP_RATIO * raw.count):
                raise UserError(
                    f"{name} unpacks to more than the limit of {MAX_GZIP_RATIO} times its size; "
                    "if it is the right file, unpack it first"
                )
            if "\0" in piece:
                raise UserError(f"{name} holds binary data; save it as UTF-8 text")
            # Files that were concatenated keep their byte order marks, and DOS ends with Ctrl-Z.
            yield piece.replace("\ufeff", "").removesuffix("\x1a")


def split_lines(pieces: Iterable[str], name: str) -> Iterator[Line]:
    number, unfinished = 1, ""
    for piece in pieces:
        lines = (unfinished + piece).split("\n")
        if len(lines[0]) > MAX_LINE:  # The other lines are shorter than a piece.
            raise UserError(
                f"{name}, line {number}: longer than the limit of {MAX_LINE:,} characters; "
                "check that the file has its line breaks"
            )
        unfinished = lines.pop()
        yield from enumerate(lines, number)
        number += len(lines)
    if unfinished:
        yield number, unfinished


def read_lines(path: Path) -> Iterator[Line]:
    return split_lines(read_pieces(path, str(path)), str(path))


def within_limit(lines: Iterable[Line], name: str) -> Iterator[Line]:
    """Pass on the lines of a file that will be held in memory, and stop if it is too large."""
    length = 0
    for count, line in enumerate(lines):
        if (length := length + len(line[1]) + 1) > MAX_SMALL_FILE or count > MAX_SMALL_FILE // 10:
            raise UserError(
                f"{name} is over the limit of {MAX_SMALL_FILE:,} characters or "
                f"{MAX_SMALL_FILE // 10:,} lines; is it the right file?"
            )
        yield line


def read_text(path: Path | str) -> str:
    """Read a small file, with a newline after each line. A code page is refused, not guessed."""
    lines = []
    for number, line in within_limit(read_lines(Path(path)), str(path)):
        if UNDECODED in line:
            raise UserError(f"{path}, line {number}: not UTF-8 text; save the file as UTF-8")
        lines.append(line + "\n")
    return "".join(lines)
