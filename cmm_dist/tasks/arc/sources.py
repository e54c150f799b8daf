"""The one reader of ARC tasks, behind `shards`, `inspect`, `eval` and `solve`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from cmm_dist.data.shards.manifest import is_shard_folder
from cmm_dist.errors import UserError
from cmm_dist.tasks.arc.json_tasks import CHALLENGES, SOLUTIONS, beside, tasks_in
from cmm_dist.tasks.arc.official import is_official_folder, read_official
from cmm_dist.tasks.arc.problem import Problem, listed
from cmm_dist.tasks.arc.shards import read_problems
from cmm_dist.utils.log import log
from cmm_dist.utils.text import read_pieces

_HELD_OUT_FOLDERS = {"evaluation", "test"}
_FAULTS_NAMED = 10
_START_OF_A_TASK = re.compile(r'"(train|test)"\s*:\s*\[\s*\{\s*"(in|out)put"\s*:\s*\[\s*\[')


class Source(NamedTuple):
    name: str  # what a manifest or a score records as its origin
    problems: list[Problem]
    skipped: int = 0

    def to_answer(self, split: str | None = None) -> list[Problem]:
        """Its tasks of `split`. By default the test split, or all if it holds none out."""
        split = split or ("test" if any(p.split != "train" for p in self.problems) else "train")
        chosen = [p for p in self.problems if p.split == split and p.questions]
        if not chosen:
            others = sorted({problem.split for problem in self.problems if problem.questions})
            hint = f"; give --split {others[0]}" if others else ""
            raise UserError(f"{self.name} has no {split} tasks with a test input to answer{hint}")
        if twice := _repeated(chosen):
            raise UserError(f"{self.name} has several tasks called {listed(twice)}; rename them")
        return chosen

    def summary(self) -> dict[str, Any]:
        problems = self.problems
        return {
            "task": "arc",
            "source": self.name,
            "tasks": len(problems),
            "held_out": sum(problem.split != "train" for problem in problems),
            "demonstrations": sum(len(problem.demonstrations) for problem in problems),
            "test_inputs": sum(len(problem.questions) for problem in problems),
            "test_outputs": sum(len(problem.answers) for problem in problems),
            "largest_side": max(problem.side for problem in problems),
            "skipped": self.skipped,
        }


def _repeated(problems: list[Problem]) -> list[str]:
    last = {problem.name: problem for problem in problems}
    return sorted({problem.name for problem in problems if last[problem.name] is not problem})


def starts_a_task(text: str) -> bool:
    return _START_OF_A_TASK.search(text[:4096]) is not None


def holds_tasks(path: Path) -> bool:
    """By a look at the start of one file. It is for input whose task is not named."""
    try:
        if path.is_dir():
            if is_shard_folder(path):
                return False
            if is_official_folder(path):
                return True
            path = next(file for file in path.rglob("*.json*") if SOLUTIONS not in file.name)
        if not path.is_file():  # a pipe can be read only once
            return False
        return starts_a_task(next(read_pieces(path, str(path))))
    except (OSError, UserError, StopIteration):
        return False


def open_tasks(path: Path, skip_bad: bool = False) -> Source:
    """A JSON file, a folder of them, a folder of the official builder, or shards."""
    name = "/".join(path.resolve().parts[-2:]) if path.is_dir() else path.name
    if path.is_dir() and is_shard_folder(path):
        return Source(f"shards:{name}", read_problems(path)[1])
    if is_official_folder(path):
        return Source(f"npy:{name}", read_official(path)[1])
    problems: list[Problem] = []
    faults: list[str] = []
    for file in _files_in(path) if path.is_dir() else [path]:
        held_out = _HELD_OUT_FOLDERS & set(file.relative_to(path).parts[:-1])
        try:
            problems += [
                replace(p, split="test") if held_out else p for p in tasks_in(file, faults)
            ]
        except UserError as error:
            if file == path:
                raise
            faults.append(str(error))
    named = faults[:_FAULTS_NAMED]
    if faults and not skip_bad:
        more = [f"and {len(faults) - len(named):,} more"] * (len(faults) > len(named))
        remedy = "Correct the input, or pass --skip-bad to skip and count bad tasks"
        raise UserError(("\n" if len(named) > 1 else ". ").join([*named, *more, remedy]))
    for fault in named:
        log.warning(f"skipping {fault}")
    if not problems:
        raise UserError(f"{path} has no ARC tasks that can be used")
    return Source(f"file:{name}", problems, len(faults))


def _files_in(folder: Path) -> list[Path]:
    files = [
        file
        for file in sorted(folder.rglob("*.json*"))
        if re.search(r"\.jsonl?(\.gz)?$", file.name)
        and not (file.name == "metadata.json" and file.with_name("tasks").is_dir())  # RE-ARC's
        and not any(part.startswith(".") for part in file.relative_to(folder).parts)
        and not beside(file, SOLUTIONS, CHALLENGES)
    ]
    if len(sets := [file.name for file in files if CHALLENGES in file.name]) > 1:
        raise UserError(
            f"{folder} holds several sets of tasks, and an evaluation set must not be trained on "
            f"by mistake; name the files: {listed(sets)}"
        )
    return files
