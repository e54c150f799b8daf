"""ARC's reader. Its tasks are no rows of puzzles, so it builds and streams its own shards."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cmm_dist.data.readers.files import File
from cmm_dist.data.readers.reader import CERTAIN, Reader
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task
from cmm_dist.tasks.arc import MAX_SIDE, Arc, build, sources
from cmm_dist.tasks.arc.leaks import giveaways
from cmm_dist.tasks.arc.official import read_official
from cmm_dist.tasks.arc.shards import read_problems
from cmm_dist.tasks.arc.stream import ArcStream


class ArcReader(Reader):
    holds = staticmethod(sources.holds_tasks)
    build_shards = staticmethod(build.build_shards)

    def score(self, file: File) -> float:
        is_folder = file.path and file.path.is_dir() and sources.holds_tasks(file.path)
        return CERTAIN if is_folder or sources.starts_a_task(file.start) else 0.0

    def read(self, file: File) -> None:
        raise UserError(
            f"{file.name} holds ARC tasks, which only a model that was trained on them can answer; "
            "give one with --model. `cmm shards` builds their training data"
        )

    def describe(self, path: Path, skip_bad: bool) -> dict[str, Any]:
        return {"kind": "tasks", "path": str(path), **sources.open_tasks(path, skip_bad).summary()}

    def of_official(self, folder: Path) -> tuple[Task, Any]:
        catalogue = read_official(folder)[0]
        return Arc(MAX_SIDE, len(catalogue)), catalogue

    def count_overlap(self, folder: Path, split: str) -> int:
        return len(
            {task for task, *_ in giveaways(read_problems(folder)[1]) if task.split == split}
        )

    def stream(self, folder: Path, size: int, seed: int, start: int, wanted: Sequence[int]) -> Any:
        return ArcStream(folder, size, seed, start, wanted)
