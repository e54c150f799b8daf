"""Writing files so that a kill or a full disk never leaves half of one."""

import errno
import hashlib
import os
from contextlib import suppress
from pathlib import Path

from cmm_dist.errors import UserError, explained


def write_atomically(path: Path, content: bytes | str) -> None:
    """After this call, or a crash in it, `path` holds all of the old content or all of the new."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def require_place(path: Path, flag: str = "") -> None:
    """Of a file that the user asked for: refuse it before the work is done, not after."""
    if path.is_dir() or not path.parent.is_dir():
        problem = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise UserError(f"cannot write {f'{flag} {path}'.lstrip()}: {problem}")


def write_result(path: Path, content: bytes | str, remedy: str = "") -> None:
    """`write_atomically`, with a message for a disk that fails."""
    with explained(f"cannot write {path}", remedy):
        write_atomically(path, content)


def sync_folder(folder: Path) -> None:
    """Make a rename in `folder` survive a power cut."""
    if not hasattr(os, "O_DIRECTORY"):  # Windows cannot open a folder
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def lock_file(descriptor: int) -> None:
    """Until the file is closed or the process ends. BlockingIOError if another holds the lock."""
    with suppress(ImportError):
        import fcntl

        return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    try:
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)  # type: ignore[attr-defined]
    except PermissionError:
        raise BlockingIOError from None
    except ImportError:
        raise OSError(errno.ENOSYS, "this system has no file locks") from None


def cache_folder() -> Path:
    """For what can be fetched or computed again. It may not exist yet."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cmm-dist"


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
