"""`manifest.json`: what a shard folder holds, its origin, and how to tell that it is whole."""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from cmm_dist import plugins
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task, get_task
from cmm_dist.utils.files import sha256_of

FORMAT = "cmm-shards"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"
SPLITS = ("train", "validation", "test")
SHARD_NAME = re.compile(rf"({'|'.join(SPLITS)})-\d{{6,}}\.tar")
REBUILD = "copy the folder again, or rebuild it with `cmm shards --overwrite`"


class Record(NamedTuple):
    """Where a block of puzzles lies in its tar, so that it can be read and checked alone."""

    variant: int
    """0 for the puzzles as given; k for the k-th variant of each."""
    puzzles: int
    offset: int
    length: int
    crc32: int


class Shard(NamedTuple):
    name: str
    split: str
    length: int
    sha256: str
    records: tuple[Record, ...]


@dataclass(frozen=True)
class Manifest:
    task: Task
    sources: dict[str, str]
    """By split."""
    seed: int
    augment: int
    shards: tuple[Shard, ...]
    leaks: dict[str, dict[str, Any]]
    """By held-out split: how many of its puzzles are `equivalent` to a training puzzle, how many of
    those are `identical` to one, and how many training puzzles were `removed` to prevent that. A
    task with its own builder records what it likes. `overlap.count_overlap` reads either."""
    skipped: int = 0
    reveal: int = 0
    code: plugins.Code | None = None
    """Of the plugin that made them. By default, of the task as it is now."""

    def __post_init__(self) -> None:
        if self.code is None:
            object.__setattr__(self, "code", plugins.code_of([("task", self.task.name)]))

    def require_unedited(self, folder: Path | str) -> None:
        now = plugins.code_of([("task", self.task.name)])
        anew = "build them again with `cmm shards --overwrite`"
        plugins.require_unedited(self.code or {}, now, f"the shard folder {folder}", anew)

    @property
    def source(self) -> str:
        """Where the training puzzles came from; for a score, use `source_of` its split."""
        return next(self.sources[split] for split in SPLITS if split in self.sources)

    def source_of(self, split: str) -> str:
        return self.sources.get(split, self.source)

    def records(self, split: str) -> list[tuple[Shard, Record]]:
        return [(s, record) for s in self.shards if s.split == split for record in s.records]

    def count(self, split: str) -> int:
        return sum(record.puzzles for _, record in self.records(split))

    @property
    def base_puzzles(self) -> int:
        """Training puzzles before augmentation: one epoch."""
        return sum(record.puzzles for _, record in self.records("train") if record.variant == 0)

    @property
    def checksum(self) -> str:
        """Of the puzzles and their order; the same data from a renamed file has the same one."""
        options = [self.task.options] if self.task.options else []
        content = json.dumps([self.task.name, self.task.size, self.shards, *options])
        return hashlib.sha256(content.encode()).hexdigest()

    def summary(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "task": self.task.name,
            "size": self.task.size,
            **({"options": self.task.options} if self.task.options else {}),
            **({"code": self.code} if self.code else {}),
            "source": self.source,
            "sources": self.sources,
            "seed": self.seed,
            "augment": self.augment,
            "reveal": self.reveal,
            "base_puzzles": self.base_puzzles,
            "counts": {split: self.count(split) for split in SPLITS},
            "skipped": self.skipped,
            "leaks": self.leaks,
            "checksum": self.checksum,
        }

    def to_json(self) -> str:
        shards = [shard._asdict() for shard in self.shards]
        text = json.dumps({"format": FORMAT, **self.summary(), "shards": shards}, indent=1)
        return re.sub(r"\[\n[\d,\s]+\]", lambda record: "".join(record[0].split()), text) + "\n"


def is_shard_folder(folder: Path) -> bool:
    """Whether it looks like one, whole or not."""
    return (folder / MANIFEST).is_file() or any(folder.glob("*-[0-9][0-9][0-9][0-9][0-9][0-9].tar"))


def stage_of(folder: Path) -> Path:
    """Where a build keeps its work until it is complete."""
    target = folder.resolve()
    return target.parent / f".{target.name}.building"


def read_manifest(folder: Path | str) -> Manifest:
    path = Path(folder) / MANIFEST
    if not path.parent.exists() and (old := stage_of(path.parent) / "old").is_dir():
        raise UserError(
            f"a build was stopped while it replaced {folder}. The older shards are whole: put them "
            f"back with `mv {old} {folder}`, or build again"
        )
    try:
        return parse_manifest(path.read_bytes(), str(path))
    except (FileNotFoundError, NotADirectoryError):
        what = f"{folder} has no {MANIFEST}" if path.parent.is_dir() else f"no folder {folder}"
        raise UserError(
            f"there are no shards: {what}. Build them with `cmm shards --out {folder}`, adding "
            "--task maze for mazes, and --train FILE or --generate for puzzles other than the "
            "benchmark's"
        ) from None
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None


def parse_manifest(text: bytes, name: str) -> Manifest:
    """`name` is the file's path or URL, for messages."""
    try:
        content = {"reveal": 0} | json.loads(text)  # optional in version 1
        if content["format"] != FORMAT:
            raise ValueError("another format")
        if content["format_version"] != FORMAT_VERSION:
            raise UserError(
                f"{name} has format version {content['format_version']}, and this release reads "
                f"version {FORMAT_VERSION}; upgrade cmm-dist, or rebuild it with `cmm shards`"
            )
        shards = tuple(
            Shard(**{**shard, "records": tuple(Record(*record) for record in shard["records"])})
            for shard in content["shards"]
        )
        manifest = Manifest(
            get_task(content["task"], content["size"], content.get("options")),
            dict(content["sources"]),
            content["seed"],
            content["augment"],
            shards,
            content["leaks"],
            content["skipped"],
            content["reveal"],
            dict(content.get("code", {})),
        )
        if any(content[key] != value for key, value in manifest.summary().items()):
            raise ValueError("it disagrees with itself")
        if not all(SHARD_NAME.fullmatch(shard.name) for shard in shards):
            raise ValueError("a shard has a foreign name")
    except (ValueError, KeyError, TypeError, StopIteration, RecursionError):
        raise UserError(f"{name} is damaged, or is not a shard manifest; {REBUILD}") from None
    return manifest


def check_shard(folder: Path, shard: Shard, *, content: bool) -> None:
    """Check that a shard is there at its full length and, with `content`, unaltered."""
    path = folder / shard.name
    try:
        length = path.stat().st_size
        if length < shard.length:
            raise UserError(
                f"shard {path} is cut short: {length:,} of {shard.length:,} bytes; {REBUILD}"
            )
        if length > shard.length or (content and sha256_of(path) != shard.sha256):
            raise altered(path)
    except OSError as error:
        raise unreadable(path, error) from None


def altered(path: Path) -> UserError:
    return UserError(f"shard {path} was altered: it does not match its checksum; {REBUILD}")


def unreadable(path: Path, error: OSError) -> UserError:
    if isinstance(error, FileNotFoundError):
        return UserError(f"shard {path} is missing; {REBUILD}")
    return UserError(f"cannot read shard {path}: {error.strerror}")


def verify_shards(folder: Path | str) -> None:
    """Read every shard, and raise a UserError that names the first bad one."""
    for shard in read_manifest(folder).shards:
        check_shard(Path(folder), shard, content=True)
