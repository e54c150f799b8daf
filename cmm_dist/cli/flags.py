"""What `cmm eval`, `cmm solve` and `cmm scaling` share: their flags and their progress bar."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from cmm_dist.cli.options import option

if TYPE_CHECKING:
    from cmm_dist.evaluation.options import RunOptions

Options = TypeVar("Options", bound="RunOptions")
_REPEATABLE: dict[str, dict[str, Any]] = {
    "input_column": {"action": "append"},
    "option": {"action": "append", "type": option},
}


def add_model_and_data(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        metavar="MODEL",
        help="The model is a run folder, a model folder, hf://OWNER/NAME or a shipped model's "
        "name.",
    )
    add(
        "data",
        metavar="DATA",
        help="The puzzles come from a shard folder, from a puzzle file, or from standard input "
        "with `-`.",
    )


def add_options(parser: argparse.ArgumentParser, options: "type[RunOptions]") -> None:
    """Add a flag for each field of `options`, and of the options that tasks add to them."""
    from cmm_dist.evaluation.options import flag

    for each in options.with_those_of_tasks():
        for name, field in each.model_fields.items():
            how: dict[str, Any] = {"metavar": field.title} | _REPEATABLE.get(name, {})
            if field.annotation is bool:
                how = {"action": "store_true"}
            parser.add_argument(flag(name), default=None, help=field.description, **how)


def options_from(args: argparse.Namespace, options: type[Options]) -> Options:
    names = (name for each in options.with_those_of_tasks() for name in each.model_fields)
    return options.of(**{name: value for name in names if (value := vars(args)[name]) is not None})


@contextmanager
def progress() -> Iterator[Callable[[int, int | None], None]]:
    """Show a bar on a terminal. Yields a function that takes the amount done and the total."""
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.TextColumn("evaluating"),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=2,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
