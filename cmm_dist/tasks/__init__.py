"""Puzzle kinds. Each is one module or subpackage here that defines a subclass of `Task`."""

import functools
import importlib
import pkgutil

from cmm_dist.errors import UserError
from cmm_dist.tasks.base import Task

__all__ = ["Task", "get_task", "kind_named", "kinds"]


@functools.cache
def kinds() -> dict[str, type[Task]]:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return {kind.name: kind for kind in Task.__subclasses__()}


def kind_named(name: str) -> type[Task]:
    if name not in kinds():
        raise UserError(f"unknown task {name!r}; choose {' or '.join(kinds())}")
    return kinds()[name]


def get_task(name: str, size: int) -> Task:
    return kind_named(name)(size)
