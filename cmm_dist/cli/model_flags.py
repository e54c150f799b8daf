"""What `cmm eval` and `cmm solve` share: their flags, and their progress bar."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cmm_dist.cli.options import at_least

COMPILE: dict[str, str | bool] = {"auto": "auto", "true": True, "false": False}
positive = at_least(1)


def add_model_flags(parser: argparse.ArgumentParser, default: str) -> None:
    """`default` says what the segments and restarts are when they are left out."""
    add = parser.add_argument
    add("--segments", type=positive, metavar="N", help=f"in one run (default: {default}16)")
    add(
        "--restarts",
        type=positive,
        metavar="K",
        help=f"runs for one puzzle, at most; all but the first are noisy (default: {default}1)",
    )
    add(
        "--noise",
        type=float,
        metavar="SIGMA",
        help="of the restarts, or of the only run (default for restarts: what the model "
        "recommends, else its training noise, else 0.1)",
    )
    add("--seed", type=int, default=0, metavar="N", help="of the noise (default: 0)")
    add("--variants", type=positive, metavar="N", help="ARC: variants that vote (default: all)")
    add("--skip-bad", action="store_true", help="skip and count bad rows instead of stopping")
    add("--device", metavar="cpu|cuda[:N]", help="default: a GPU if there is one")
    add(
        "--precision",
        choices=["auto", "fp32", "fp16", "bf16"],
        default="auto",
        help="auto is the fastest that the device has",
    )
    add(
        "--compile",
        choices=list(COMPILE),
        default="auto",
        help="auto compiles when the work repays it",
    )
    add("--batch-size", type=positive, metavar="N", help="default: what is fast on the device")


@contextmanager
def progress(what: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal's standard error. Yields the function that takes the amount done."""
    from rich import progress as bars
    from rich.console import Console

    amount = [bars.TaskProgressColumn(), bars.TimeRemainingColumn()]
    count = [bars.TextColumn("{task.completed:,.0f} puzzles"), bars.TimeElapsedColumn()]
    with bars.Progress(
        bars.TextColumn(what),
        bars.BarColumn(),
        *(amount if total else count),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=2,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task(what, total=total)
        yield lambda done: bar.update(task, completed=done)
