"""ARC's files, behind the door that every task has."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cmm_dist.errors import UserError
from cmm_dist.tasks import Files, Task
from cmm_dist.tasks.arc import MAX_SIDE, Arc, build, sources
from cmm_dist.tasks.arc.leaks import giveaways
from cmm_dist.tasks.arc.official import read_official
from cmm_dist.tasks.arc.shards import read_problems
from cmm_dist.tasks.arc.stream import ArcStream


class ArcFiles(Files):
    holds = staticmethod(sources.holds_tasks)
    build_shards = staticmethod(build.build_shards)

    def read(self, source: Path | str, split: str, task: Task | None) -> None:
        raise UserError(
            f"{source} holds ARC tasks, which only a model that was trained on them can answer; "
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
