"""Shard folders behind a URL. They are read from a checked copy in this node's cache."""

import errno
import re
import tempfile
from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

from cmm_dist.data.shards.manifest import (
    MANIFEST,
    SPLITS,
    Shard,
    parse_manifest,
    read_manifest,
    verify_shards,
)
from cmm_dist.errors import TransientError, UserError, explained
from cmm_dist.utils.files import cache_folder, locked, sha256_of
from cmm_dist.utils.log import log
from cmm_dist.utils.retries import with_retries
from cmm_dist.utils.urls import without_secrets

_PAUSES_S = (1, 2, 4, 8, 16)  # between the tries for one file
_SILENCE_S = 60  # of a server, before a try is given up
_MAX_MANIFEST = 100_000_000  # bytes
_ELSEWHERE = "; set XDG_CACHE_HOME to a writable folder"
_BUSY = (408, 429)  # the HTTP statuses below 500 that are worth a retry


def is_url(path: str | Path) -> bool:
    return bool(re.match(r"[a-z][a-z0-9+]+://", str(path)))


def shard_folder(path: str) -> Path:
    """Where the manifest of `data.path` is on this node. `fetch_shards` brings the shards."""
    return _cached(path, cache_folder()) if is_url(path) else Path(path).expanduser()


def fetch_shards(path: str, splits: Collection[str] = SPLITS) -> Path:
    """Return `shard_folder(path)` after fetching its shards and verifying their checksums."""
    folder = shard_folder(path)
    if not is_url(path):
        verify_shards(folder)
        return folder
    with explained(f"cannot write to {folder}", _ELSEWHERE), locked(folder / ".lock"):
        for shard in read_manifest(folder).shards:
            if shard.split in splits:
                _fetch_shard(_inside(path, shard.name), folder, shard)
    return folder


def _inside(url: str, name: str) -> str:
    """The URL of a file in a folder. A query, such as a signature, stays at the end."""
    folder, mark, query = url.partition("?")
    return f"{folder.rstrip('/')}/{name}{mark}{query}"


@cache
def _cached(url: str, root: Path) -> Path:
    """Fetch the manifest. Each process does so once, since a URL's shards may have changed."""
    with explained(f"cannot write to {root}", _ELSEWHERE):
        (root / "shards").mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=root / "shards") as scratch:
            manifest = Path(scratch) / MANIFEST
            _download(_inside(url, MANIFEST), manifest, _MAX_MANIFEST)
            parse_manifest(manifest.read_bytes(), without_secrets(_inside(url, MANIFEST)))
            digest = sha256_of(manifest)
            folder = root / "shards" / digest[:16]
            folder.mkdir(exist_ok=True)
            # On NFS, replacing a file breaks other nodes' reads of it, even with the same content.
            if not _holds(folder / MANIFEST, digest):
                with locked(folder / ".lock"):
                    if not _holds(folder / MANIFEST, digest):
                        manifest.replace(folder / MANIFEST)
    return folder


def _holds(path: Path, sha256: str) -> bool:
    return path.is_file() and sha256_of(path) == sha256


def _fetch_shard(url: str, folder: Path, shard: Shard) -> None:
    if _holds(folder / shard.name, shard.sha256):
        return
    log.info(f"fetching {without_secrets(url)} ({shard.length / 1e6:,.1f} MB) into {folder}")
    partial_copy = folder / f".{shard.name}.partial"
    try:
        _download(url, partial_copy, shard.length, shard.sha256)
        partial_copy.replace(folder / shard.name)
    finally:
        partial_copy.unlink(missing_ok=True)


def _getter(url: str, most: int) -> Callable[[str], None]:
    """A function that copies `url` to a path, and gives up after `most` bytes."""
    import fsspec

    def count(_: object, received: int, **__: object) -> None:
        if received > most:
            raise ValueError(
                f"it is longer than the {most:,} bytes that it may have; upload the folder again"
            )

    options: dict[str, Any] = {}
    if url.startswith("http"):
        from aiohttp import ClientTimeout

        timeout = ClientTimeout(sock_connect=_SILENCE_S, sock_read=_SILENCE_S)
        options["client_kwargs"] = {"timeout": timeout, "trust_env": True}  # for proxies
        # The query goes as it was given, since a signature may depend on its spelling.
        address, mark, query = url.partition("?")
        if query:
            url, options["encoded"] = quote(address, safe=":/@%[]") + mark + query, True
    try:
        system, path = fsspec.url_to_fs(url, **options)
    except (ValueError, ImportError) as error:
        raise UserError(without_secrets(f"cannot open {url}: {error}")) from None

    def get(target: str) -> None:
        counting = fsspec.Callback(hooks={"": count})
        try:
            system.get_file(path, target, callback=counting)
        except Exception as error:
            if type(error).__name__ != "NoCredentialsError":
                raise
            # The bucket may be public.
            fsspec.url_to_fs(url, anon=True)[0].get_file(path, target, callback=counting)

    return get


def _refusal(error: Exception) -> str | None:
    """The cause of a failure that another try would meet again, or None if it may be temporary."""
    status, name = getattr(error, "status", None), type(error).__name__
    if isinstance(error, FileNotFoundError):
        return "there is no such file. Upload the whole folder that `cmm shards` wrote"
    if isinstance(error, PermissionError) or "Credential" in name or status in (401, 403):
        return (
            f"access is refused ({error}). Check this node's credentials. A run does not store "
            "the password or query of its URL, so give data.path again when you resume one"
        )
    if isinstance(error, ValueError) or name == "ParamValidationError":  # a URL, a certificate
        return str(error)
    if isinstance(status, int) and 400 <= status < 500 and status not in _BUSY:
        return str(error)
    return None


def _download(url: str, target: Path, most: int, sha256: str | None = None) -> None:
    """Copy `url` to `target`, with retries. A wrong checksum is retried only once."""
    get, shown, mismatched = _getter(url, most), without_secrets(url), False

    def attempt() -> None:
        nonlocal mismatched
        try:
            get(str(target))
        except Exception as error:  # each protocol's library has errors of its own
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                raise
            refusal = _refusal(error)
            cause = refusal or str(error) or type(error).__name__
            raise (UserError if refusal else TransientError)(
                f"cannot fetch {shown}: {without_secrets(cause)}"
            ) from None
        if sha256 and not _holds(target, sha256):
            if mismatched:
                raise UserError(f"{shown} does not match its checksum; upload the folder again")
            mismatched = True
            raise TransientError(f"{shown} does not match its checksum")

    try:
        with_retries(attempt, TransientError, _PAUSES_S)
    except TransientError as error:
        raise TransientError(f"{error}, in {len(_PAUSES_S) + 1} tries") from None
