"""Which files of a folder hold a split."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cmm_dist.data.readers.arrays import is_array_folder
from cmm_dist.data.readers.formats.parquet import read_parquet
from cmm_dist.data.shards.manifest import SPLITS, is_shard_folder
from cmm_dist.errors import UserError

_TEXT = [f".{kind}{gz}" for kind in ("csv", "tsv", "txt") for gz in ("", ".gz")]
_STRUCTURED = [".json", ".jsonl", ".json.gz", ".jsonl.gz", ".parquet", ".npy", ".npz", ".xlsx"]


def locate_split(path: Path, split: str) -> Path:
    """The file or folder of one split, where `path` is a folder with one for each."""
    if not path.is_dir() or is_array_folder(path) or is_shard_folder(path):
        return path
    if found := files_of_split(path, split):
        return found[0] if len(found) == 1 else found[0].parent
    if not (others := [file for other in SPLITS for file in files_of_split(path, other)]):
        others = sorted(file for suffix in _TEXT + _STRUCTURED for file in path.glob(f"*{suffix}"))
        if len(others) == 1 and others[0].suffix in (".npy", ".npz"):
            return others[0]
    hint = f", such as {others[0]}" if others else ""
    raise UserError(
        f"{path} has no {split} puzzles: no shards, no file such as {split}.csv and no {split}/ "
        f"with .npy arrays; name a puzzle file or folder{hint}"
    )


def parts_of(folder: Path, split: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """The rows of a split that is in several Parquet files, numbered through."""
    parts = files_of_split(folder, split)
    return enumerate((row for part in parts for _, row in read_parquet(part, str(part))), 1)


def files_of_split(folder: Path, split: str) -> list[Path]:
    if is_array_folder(folder / split):
        return [folder / split]
    for suffixes in (_TEXT, _STRUCTURED):
        files = [path for suffix in suffixes if (path := folder / (split + suffix)).is_file()]
        if len(files) > 1:
            raise UserError(
                f"{folder} has both {files[0].name} and {files[1].name}; name one of them"
            )
        if files:
            return files
    return _parts(folder, split) or _parts(folder / "data", split)


def _parts(folder: Path, split: str) -> list[Path]:
    """Hugging Face cuts a split into `train-00000-of-00002.parquet` and so on."""
    parts = sorted(folder.glob(f"{split}-[0-9]*.parquet"))
    for part in parts:
        if (total := re.search(r"-of-(\d+)", part.name)) and int(total[1]) != len(parts):
            raise UserError(
                f"{folder} has {len(parts)} of the {int(total[1])} parts of {split}; download "
                "them all, or name one file"
            )
    return parts
