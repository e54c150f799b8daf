"""Shard folders behind a URL. They are read from a checked copy in this node's cache."""

import errno
import hashlib
import re
import tempfile
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from cmm_dist.data.shards.manifest import (
    MANIFEST,
    SPLITS,
    Shard,
    check_shard,
    read_manifest,
    verify_shards,
)
from cmm_dist.errors import TransientError, UserError
from cmm_dist.files import cache_folder, sha256_of
from cmm_dist.log import log

_PAUSES_S = (1, 2, 4, 8, 16)  # between the tries for one file
_SILENCE_S = 60  # of a server, before a try is given up
_BUSY = (408, 429)  # the HTTP statuses below 500 that pass


def is_url(path: str | Path) -> bool:
    return bool(re.match(r"[a-z][a-z0-9+]+://", str(path)))


def shard_folder(path: str) -> Path:
    """Where the manifest of `data.path` is on this node. `fetch_shards` brings the shards."""
    return _cached(path.rstrip("/"), cache_folder()) if is_url(path) else Path(path).expanduser()


def fetch_shards(path: str, splits: Collection[str] = SPLITS) -> Path:
    """`shard_folder`, once its shards are there and have been read against their checksums."""
    folder = shard_folder(path)
    if not is_url(path):
        verify_shards(folder)
        return folder
    from filelock import FileLock

    try:
        with FileLock(folder / ".lock"):
            for shard in read_manifest(folder).shards:
                if shard.split in splits:
                    _fetch_shard(f"{path.rstrip('/')}/{shard.name}", folder, shard)
    except OSError as error:
        raise _no_room(folder, error) from None
    return folder


def _no_room(folder: Path, error: OSError) -> UserError:
    return UserError(f"cannot write to {folder}: {error.strerror}; set XDG_CACHE_HOME elsewhere")


@cache
def _cached(url: str, root: Path) -> Path:
    """Each process asks the server, since the URL may hold other shards than it did."""
    try:
        (root / "shards").mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=root / "shards") as scratch:
            manifest = Path(scratch) / MANIFEST
            _download(f"{url}/{MANIFEST}", manifest)
            try:
                read_manifest(scratch)
            except UserError as error:
                raise UserError(str(error).replace(scratch, url)) from None
            folder = root / "shards" / hashlib.sha256(manifest.read_bytes()).hexdigest()[:16]
            folder.mkdir(exist_ok=True)
            manifest.replace(folder / MANIFEST)
    except OSError as error:
        raise _no_room(root, error) from None
    return folder


def _fetch_shard(url: str, folder: Path, shard: Shard) -> None:
    with suppress(UserError):
        return check_shard(folder, shard, content=True)
    log.info(f"fetching {url} ({shard.length / 1e6:,.1f} MB) into {folder}")
    partial_copy = folder / f".{shard.name}.partial"
    try:
        _download(url, partial_copy, lambda: sha256_of(partial_copy) == shard.sha256)
        partial_copy.replace(folder / shard.name)
    finally:
        partial_copy.unlink(missing_ok=True)


def _getter(url: str) -> Callable[[str], None]:
    import fsspec

    options: dict[str, Any] = {}
    if url.startswith("http"):
        from aiohttp import ClientTimeout

        timeout = ClientTimeout(sock_connect=_SILENCE_S, sock_read=_SILENCE_S)
        options["client_kwargs"] = {"timeout": timeout, "trust_env": True}  # for proxies
    try:
        system, path = fsspec.url_to_fs(url, **options)
    except (ValueError, ImportError) as error:
        raise UserError(f"cannot open {url}: {error}") from None
    return partial(system.get_file, path)


def _refusal(error: Exception) -> str | None:
    """Why another try would fail too, if it would."""
    status, name = getattr(error, "status", None), type(error).__name__
    if isinstance(error, FileNotFoundError):
        return "there is no such file. Upload the whole folder that `cmm shards` wrote"
    if isinstance(error, PermissionError) or "Credential" in name or status in (401, 403):
        return f"access is refused ({error}). Check this node's credentials"
    if isinstance(error, ValueError) or name == "ParamValidationError":  # a URL, a certificate
        return str(error)
    if isinstance(status, int) and 400 <= status < 500 and status not in _BUSY:
        return str(error)
    return None


def _download(url: str, target: Path, is_whole: Callable[[], bool] = lambda: True) -> None:
    get, mismatches = _getter(url), 0
    for pause in (*_PAUSES_S, None):
        try:
            get(str(target))
        except Exception as error:  # each protocol's library has errors of its own
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                raise
            if refusal := _refusal(error):
                raise UserError(f"cannot fetch {url}: {refusal}") from None
            cause = str(error) or type(error).__name__
        else:
            if is_whole():
                return
            if (mismatches := mismatches + 1) > 1:
                raise UserError(f"{url} does not match its checksum; upload the folder again")
            cause = "it does not match its checksum"
        if pause is not None:
            log.warning(f"cannot fetch {url}: {cause}. Trying again in {pause} s")
            time.sleep(pause)
    raise TransientError(f"cannot fetch {url}, in {len(_PAUSES_S) + 1} tries: {cause}")
