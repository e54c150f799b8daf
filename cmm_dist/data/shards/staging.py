"""Put a shard folder in place all at once, so that a killed build leaves no half of one."""

import contextlib
import ctypes
import json
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from cmm_dist.data.shards.manifest import FORMAT, MANIFEST, SHARD_NAME, stage_of
from cmm_dist.errors import UserError
from cmm_dist.utils.files import locked, sync_folder
from cmm_dist.utils.outputs import Inputs, check_folder, names_in


@contextlib.contextmanager
def staged(out: Path, inputs: Inputs = (), overwrite: bool = False) -> Iterator[tuple[Path, Path]]:
    """Yield a folder to fill and one for scratch files. On success the first becomes `out`.

    Shards that are already in `out` are replaced only by equal ones, unless `overwrite` is set.
    """
    target = out.resolve()
    if target == Path.cwd() or os.path.ismount(target):
        raise UserError(
            f"--out {out} is the current folder or a mount point, which cannot be replaced; "
            f"name a folder inside it, such as {out / 'shards'}"
        )
    check_folder(out, "cmm shards", _holds_only_shards, inputs)
    stage = stage_of(target)
    new, old, scratch = stage / "new", stage / "old", stage / "scratch"

    def clear() -> None:
        if old.exists() and not target.exists():
            old.rename(target)
        for folder in (new, old, scratch):
            # The manifest goes first, so that what a kill leaves never passes for complete.
            (folder / MANIFEST).unlink(missing_ok=True)
            shutil.rmtree(folder, ignore_errors=True)

    stage.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        stack.callback(_remove, stage.rmdir)
        busy = f"another build is writing {out}; wait, or choose another --out"
        stack.enter_context(locked(stage / "lock", lambda: busy))
        stack.callback(_remove, (stage / "lock").unlink)
        stack.callback(clear)
        clear()
        new.mkdir()
        scratch.mkdir()
        yield new, scratch
        sync_folder(new)
        check_folder(out, "cmm shards", _holds_only_shards)  # again, as a build may take minutes
        if not overwrite and (out / MANIFEST).exists() and _checksum(out) != _checksum(new):
            raise UserError(
                f"{out} already holds other shards, and a run that trained on them needs them to "
                "resume. Choose another --out, or add --overwrite to replace them"
            )
        if not target.exists():
            new.rename(target)
        elif not _exchange(new, target):
            target.rename(old)
            new.rename(target)
        sync_folder(target.parent)


def _remove(action: Callable[[], None]) -> None:
    """Another build may still use the folder, and Windows does not delete a file that is open."""
    with contextlib.suppress(OSError):
        action()


def _holds_only_shards(folder: Path) -> bool:
    others = [name for name in names_in(folder) if not SHARD_NAME.fullmatch(name)]
    return others == [MANIFEST] and f'"{FORMAT}"'.encode() in (folder / MANIFEST).read_bytes()


def _checksum(folder: Path) -> str | None:
    """None if the manifest is damaged. Unlike `read_manifest`, this needs no task plugin."""
    try:
        return str(json.loads((folder / MANIFEST).read_bytes())["checksum"])
    except (ValueError, KeyError, TypeError):
        return None


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step. Linux can, on most file systems other than NFS."""
    at_cwd, exchange = -100, 2
    try:
        rename = ctypes.CDLL(None).renameat2
    except (AttributeError, TypeError):  # on macOS, and on Windows
        return False
    return not rename(at_cwd, os.fsencode(first), at_cwd, os.fsencode(second), exchange)
