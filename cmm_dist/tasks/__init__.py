"""Look up tasks by name. The base class is in `base.py`, and each built-in task has a folder."""

from collections.abc import Mapping
from typing import Any

from cmm_dist import plugins
from cmm_dist.errors import UserError
from cmm_dist.tasks.base import Task

__all__ = ["Task", "get_task", "kind_named", "kinds"]


def kinds() -> dict[str, type[Task]]:
    return {name: plugins.find("task", name) for name in plugins.names("task")}


def kind_named(name: str) -> type[Task]:
    return plugins.find("task", name)


def board_kinds() -> list[type[Task]]:
    """The built-in tasks whose puzzles are squares of symbols."""
    return [kind for kind in map(kind_named, plugins.BUILT_IN["task"]) if kind.symbols]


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
