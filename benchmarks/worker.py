"""`cmm train`, held between steps so that rivals can take turns.

The protocol, which any rival trainer can speak: read a number n from standard input, take n
optimizer steps, and print one line of JSON with `seconds`, a list of each step's wall time.
"""

import json
import os
import sys
import time
from typing import Any

from cmm_dist.cli import main


def hold_between_steps() -> None:
    from cmm_dist.training import entry

    entry.keep_compiled_code()
    from cmm_dist.training.trainer import Trainer

    real_step = Trainer.step
    wanted, started, seconds, waits = 0, 0.0, list[float](), list[float]()

    def step(trainer: Trainer, *arguments: Any) -> Any:
        # Timed from one call to the next, so that what the loop does in between counts.
        nonlocal wanted, started
        if wanted:
            seconds.append(time.perf_counter() - started)
        if len(seconds) == wanted:
            if seconds:
                print(json.dumps({"seconds": seconds, "data_wait": sum(waits)}), flush=True)
            if not (line := sys.stdin.readline()):
                os._exit(0)
            wanted, seconds[:], waits[:] = int(line), [], []
        started, waited = time.perf_counter(), trainer.feed.seconds_waited
        report = real_step(trainer, *arguments)
        waits.append(trainer.feed.seconds_waited - waited)
        return report

    Trainer.step = step  # type: ignore[method-assign,assignment]


if __name__ == "__main__":
    hold_between_steps()
    sys.exit(main(["train", *sys.argv[1:]]))
