"""How much a file may make us hold, and the checks that the formats share."""

import contextlib
import io
import zipfile
from collections.abc import Iterator
from typing import IO

from cmm_dist.errors import CmmError, UserError
from cmm_dist.text import MAX_SMALL_FILE

MAX_RECORD = MAX_SMALL_FILE
"""Characters of what must be parsed in one piece."""
MAX_DEPTH = 32
MAX_UNPACKED = 2_000_000_000
MAX_RATIO = 100


def too_deep(where: str) -> UserError:
    return UserError(f"{where}: nested beyond the limit of {MAX_DEPTH} levels; flatten it")


def refuse_bomb(name: str, packed: int, unpacked: int, harmless: int, remedy: str) -> None:
    """Up to `harmless` bytes may be packed as tightly as they like."""
    if unpacked > (limit := min(MAX_UNPACKED, max(harmless, MAX_RATIO * packed))):
        raise UserError(
            f"{name}: {packed:,} bytes would unpack to {unpacked:,}, over the limit of "
            f"{limit:,}; {remedy}"
        )


def seekable(stream: IO[bytes], name: str) -> IO[bytes]:
    """Zip and Parquet files are read from their end, so a pipe is held in memory."""
    if stream.seekable():
        return stream
    held = io.BytesIO()
    while piece := stream.read(2**20):
        if held.write(piece) and held.tell() > MAX_UNPACKED:
            raise UserError(f"{name} is over the limit of {MAX_UNPACKED:,} bytes; give a file")
    held.seek(0)
    return held


def checked_zip(file: IO[bytes], name: str, harmless: int, remedy: str) -> zipfile.ZipFile:
    """`zipfile` never unpacks more than a member declares, so the declared sizes are a bound."""
    archive = zipfile.ZipFile(file)
    unpacked = sum(member.file_size for member in archive.infolist())
    refuse_bomb(name, file.seek(0, io.SEEK_END), unpacked, harmless, remedy)
    return archive


@contextlib.contextmanager
def parsing(name: str, what: str, remedy: str = "copy it again") -> Iterator[None]:
    """Around a library's parser: none of them has one error for a file that it cannot read."""
    try:
        yield
    except CmmError:
        raise
    except Exception as error:
        cause = (str(error.__cause__ or error).strip() or type(error).__name__).splitlines()[0]
        raise UserError(f"{name} is not a whole {what} ({cause[:200]}); {remedy}") from None


def missing_extra(name: str, what: str, extra: str) -> UserError:
    return UserError(
        f"{name} is {what}; to read it, run `pip install 'cmm-dist[{extra}]'`, or save it as CSV"
    )
