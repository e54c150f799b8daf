"""Decoding users' text files, however an editor, a spreadsheet or Windows saved them."""

import codecs
import contextlib
import gzip
import io
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from cmm_dist.errors import UserError

MAX_LINE = 100_000
MAX_SMALL_FILE = 10_000_000

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, wide text shows by where the zero bytes of its first characters fall.
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet's own file; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet's own file; save it as CSV",
    b"\x93NUMPY": "a NumPy array; give the folder that holds it",
    b"PAR1": "a Parquet file; save it as CSV",
    b"{\\rtf": "rich text; save it as plain text",
    b"BZh9": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file itself with `git lfs pull`",
}
UNDECODED = "\N{REPLACEMENT CHARACTER}"


class _Rewound(io.RawIOBase):
    """A stream with the bytes that were read from it put back: a pipe cannot seek."""

    def __init__(self, head: bytes, rest: IO[bytes] | gzip.GzipFile) -> None:
        self._head, self._rest = head, rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        content = self._head[: len(buffer)] or self._rest.read(len(buffer))
        self._head = self._head[len(content) :]
        buffer[: len(content)] = content
        return len(content)


def _decoded(stream: IO[bytes] | gzip.GzipFile, name: str) -> io.TextIOWrapper:
    head = stream.read(32)
    if head.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=io.BufferedReader(_Rewound(head, stream)))
        head = stream.read(32)
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise UserError(f"{name} is {what}")
    zeros = "".join("x" if byte else "0" for byte in head[:4])
    marked = (encoding for mark, encoding in _MARKS.items() if head.startswith(mark))
    encoding = next(marked, _ZEROS.get(zeros, "utf-8"))
    return io.TextIOWrapper(io.BufferedReader(_Rewound(head, stream)), encoding, "replace")


def read_lines(source: Path | str | IO[bytes], name: str) -> Iterator[str]:
    """The lines of a file, a stream or standard input ("-"), without their endings.

    A byte that does not decode becomes UNDECODED, which is harmless in a title or a comment.
    """
    try:
        with contextlib.ExitStack() as stack:
            if source == "-":
                source = sys.stdin.buffer
            elif isinstance(source, Path | str):
                source = stack.enter_context(Path(source).open("rb"))
            text, number = _decoded(source, name), 0
            while line := text.readline(MAX_LINE + 1):
                number += 1
                line = line.removesuffix("\n")
                if "\0" in line:
                    raise UserError(f"{name}, line {number}: binary data; give a plain text file")
                if len(line) > MAX_LINE:
                    raise UserError(
                        f"{name}, line {number}: longer than the limit of {MAX_LINE:,} characters; "
                        "check that the file has its line breaks"
                    )
                # Joined files keep their marks, and DOS tools end a file with Ctrl-Z.
                if line != "\x1a":
                    yield line.strip("\ufeff\x1a")
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise UserError(f"{name} is a damaged or cut-short gzip file; copy it again") from None
    except FileNotFoundError:
        raise UserError(f"{name} does not exist; check the path") from None
    except OSError as error:
        raise UserError(f"cannot read {name}: {error.strerror or error}") from None


def read_text(path: Path | str) -> str:
    """A small file as text, with a newline after each line. A code page is refused, not guessed."""
    lines, length = [], 0
    for number, line in enumerate(read_lines(Path(path), str(path)), start=1):
        if UNDECODED in line:
            raise UserError(f"{path}, line {number}: not UTF-8 text; save the file as UTF-8")
        if (length := length + len(line) + 1) > MAX_SMALL_FILE:
            raise UserError(f"{path} is over {MAX_SMALL_FILE:,} characters; is it the right file?")
        lines.append(line + "\n")
    return "".join(lines)
