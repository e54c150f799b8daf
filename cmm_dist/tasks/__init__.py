"""What a task is, and how one is found. Each built-in task has a folder here."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cmm_dist import plugins
from cmm_dist.errors import UserError
from cmm_dist.tasks.base import Task
from cmm_dist.tasks.files import Files

__all__ = ["Files", "Task", "get_task", "kind_named", "kinds"]


def kinds() -> dict[str, type[Task]]:
    return {name: plugins.find("task", name) for name in plugins.names("task")}


def kind_named(name: str) -> type[Task]:
    return plugins.find("task", name)


def files_of(task: Task | str | None, *paths: Path, hints: Mapping[str, Any] = {}) -> Files:
    """The readers of the task that is given, or else of one that knows a path or a hint."""
    if task and not (isinstance(task, Task) and task.only_likely):
        files = (kind_named(task) if isinstance(task, str) else task).files()
    else:
        each = (kind.files() for kind in kinds().values())
        knowing = (f for f in each if hints.keys() & f.hints or any(map(f.holds, paths)))
        files = next(knowing, Files())
    files.given = {key: value for key, value in hints.items() if key in files.hints}
    return files


def files_claiming(head: str, task: Task | str | None) -> Files | None:
    """The readers that know text for their own: the named task's, or with none named, any."""
    named = task and not (isinstance(task, Task) and task.only_likely)
    each = [files_of(task)] if named else (kind.files() for kind in kinds().values())
    return next((files for files in each if files.claims(head)), None)


def kind_for_values() -> type[Task]:
    """The task that plain arrays are read as."""
    return next(kind for kind in kinds().values() if kind.files().takes_values)


def kinds_to_try(task: Task | str | None = None) -> list[list[type[Task]]]:
    """Groups of kinds that input may be of. A later group counts only if no earlier one fits.

    The task that is named stands first, then the built-in ones, so that installing a task never
    changes how their files are read.
    """
    task = None if isinstance(task, Task) and task.only_likely else task
    named = [type(task) if isinstance(task, Task) else kind_named(task)] if task else []
    others = [kind for kind in kinds().values() if kind.symbols and kind not in named]
    built_in = [kind for kind in others if kind.name in plugins.BUILT_IN["task"]]
    groups = named, built_in, [kind for kind in others if kind not in built_in]
    return [group for group in groups if group]


def require_task(model: Task, puzzles: Task) -> None:
    if (puzzles.name, puzzles.size) != (model.name, model.size):
        raise UserError(
            f"the model was trained on {model}, and these puzzles are {puzzles}; "
            f"give it {model} puzzles, or use a model of {puzzles}"
        )
    for option in model.options | puzzles.options:
        if (found := puzzles.options.get(option)) != (value := model.options.get(option)):
            raise UserError(
                f"the model was trained on {model} with {option}={value}, and these puzzles have "
                f"{option}={found}"
            )


def get_task(name: str, size: int, options: Mapping[str, Any] | None = None) -> Task:
    fields = {key: tuple(v) if isinstance(v, list) else v for key, v in (options or {}).items()}
    try:
        return kind_named(name)(size, **fields)
    except TypeError as error:
        raise UserError(f"the task {name} does not take the options {fields}: {error}") from None
