"""Puzzle kinds. Each is one module or subpackage here that defines a subclass of `Task`."""

import functools
import importlib
import pkgutil

from cmm_dist.errors import UserError
from cmm_dist.tasks.base import Task

__all__ = ["Task", "get_task", "kind_named", "kinds"]

_BUILT_IN = ("sudoku", "maze")


@functools.cache
def kinds() -> dict[str, type[Task]]:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return {kind.name: kind for kind in Task.__subclasses__()}


def kind_named(name: str) -> type[Task]:
    if name not in kinds():
        raise UserError(f"unknown task {name!r}; choose {' or '.join(kinds())}")
    return kinds()[name]


def kinds_to_try(task: Task | str | None = None) -> list[list[type[Task]]]:
    """Groups of kinds that input may be of. A later group counts only if no earlier one fits.

    The task that is named stands first, then the built-in ones, so that installing a task never
    changes how their files are read.
    """
    named = [type(task) if isinstance(task, Task) else kind_named(task)] if task else []
    others = [kind for kind in kinds().values() if kind not in named]
    built_in = [kinds()[name] for name in _BUILT_IN if kinds()[name] in others]
    groups = named, built_in, [kind for kind in others if kind not in built_in]
    return [group for group in groups if group]


def require_task(model: Task, puzzles: Task) -> None:
    if puzzles != model:
        raise UserError(
            f"the model was trained on {model}, and these puzzles are {puzzles}; "
            f"give it {model} puzzles, or use a model of {puzzles}"
        )


def get_task(name: str, size: int) -> Task:
    return kind_named(name)(size)
