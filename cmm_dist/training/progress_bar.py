"""A bar with the time left on a terminal; in a log file, a line now and then."""

import time
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from cmm_dist.log import log

_LINE_EVERY_S = 15.0


class ProgressBar:
    def __init__(self, total_steps: int) -> None:
        console = Console(stderr=True)
        self._bar = Progress(
            BarColumn(bar_width=20),
            TextColumn("{task.description}", markup=False),
            console=console,
            disable=not console.is_terminal,
            refresh_per_second=2,
        )
        self._task = self._bar.add_task("starting", total=total_steps)
        self._total, self._next_line, self._warm = total_steps, 0.0, False

    def __enter__(self) -> "ProgressBar":
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def show(self, row: Mapping[str, Any], seconds_left: float) -> None:
        text = f"step {row['step']:,}/{self._total:,}  loss {row['loss/total']:.4f}"
        if self._warm:  # the first steps include the compilation, and would promise years
            speed, left = row["perf/sample_segments_per_s"], timedelta(seconds=round(seconds_left))
            text += f"  {speed:,.0f} sample-segments/s  {left} left"
        self._warm = True
        self._bar.update(self._task, completed=row["step"], description=text)
        if self._bar.disable and time.monotonic() >= self._next_line:
            log.info(text)
            self._next_line = time.monotonic() + _LINE_EVERY_S
