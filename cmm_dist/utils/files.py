"""Write files so that a kill or a full disk never leaves half of one, and lock them."""

import errno
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from cmm_dist.errors import UserError

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_LEASE_S = 30.0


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


def sync_folder(folder: Path) -> None:
    """Make a rename in `folder` survive a power cut."""
    if not hasattr(os, "O_DIRECTORY"):  # Windows cannot open a folder
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def locked(path: Path, busy: Callable[[], str] | None = None, wait: float = 0) -> Iterator[None]:
    """Hold a lock on `path` against other processes. A killed process does not keep it.

    If another process holds it for `wait` seconds, this raises a UserError with the message
    `busy()`. Without `busy`, it waits for as long as it takes.
    """
    import filelock

    with ExitStack() as stack:
        try:
            try:
                lock = filelock.FileLock(path, fallback_to_soft=False)
                stack.enter_context(lock.acquire(wait if busy else -1))
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                # Lustre and NFS are often mounted without locks. A lease is a file that its holder
                # keeps renewing, and that another process may take once the renewals have stopped.
                lease = filelock.SoftFileLease(f"{path}.lease", lease_duration=_LEASE_S)
                stack.enter_context(lease.acquire(_LEASE_S + wait if busy else -1))
        except filelock.Timeout:
            assert busy
            raise UserError(busy()) from None
        yield


def cache_folder() -> Path:
    """For what can be fetched or computed again. It may not exist yet."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cmm-dist"


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
