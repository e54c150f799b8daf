"""`cmm train`, held between steps so that rivals can take turns.

The protocol, which any rival trainer can speak: read a number n from standard input, take n
optimizer steps, and print one line of JSON with `seconds`, a list of each step's wall time.
"""

import json
import os
import resource
import sys
import time
from typing import Any

from cmm_dist.cli import main

MEMORY_CAP = "CMM_BENCH_MEMORY_CAP"  # a variable with the most bytes that the trainer may allocate


def cap_memory(limit: float) -> None:
    import torch

    if torch.cuda.is_available():
        total = torch.cuda.get_device_properties(0).total_memory
        torch.cuda.set_per_process_memory_fraction(min(1.0, limit / total), 0)
    else:
        resource.setrlimit(resource.RLIMIT_DATA, (int(limit), int(limit)))


def hold_between_steps() -> None:
    from cmm_dist.training import entry

    entry.keep_compiled_code()
    from cmm_dist.model.hardware import DTYPES
    from cmm_dist.tools.check.model import PeakMemory
    from cmm_dist.training.trainer import Trainer

    real_step, peak = Trainer.step, PeakMemory()
    wanted, started, seconds, waits = 0, 0.0, list[float](), list[float]()

    def reply(trainer: Trainer) -> dict[str, Any]:
        execution = trainer.execution
        return {
            "seconds": seconds,
            "data_wait": sum(waits),
            "peak_bytes": peak.bytes(trainer.world.device),
            "precision": next(name for name, dtype in DTYPES.items() if dtype == execution.dtype),
            "compiled": execution.compile,
        }

    def step(trainer: Trainer, *arguments: Any) -> Any:
        # Timed from one call to the next, so that what the loop does in between counts.
        nonlocal wanted, started
        if wanted:
            seconds.append(time.perf_counter() - started)
        if len(seconds) == wanted:
            if seconds:
                print(json.dumps(reply(trainer)), flush=True)
            if not (line := sys.stdin.readline()):
                os._exit(0)
            wanted, seconds[:], waits[:] = int(line), [], []
        started, waited = time.perf_counter(), trainer.batches.seconds_waited
        report = real_step(trainer, *arguments)
        waits.append(trainer.batches.seconds_waited - waited)
        return report

    Trainer.step = step  # type: ignore[method-assign,assignment]


if __name__ == "__main__":
    if cap := os.environ.get(MEMORY_CAP):
        cap_memory(float(cap))
    hold_between_steps()
    sys.exit(main(["train", *sys.argv[1:]]))
