"""Set how long an idle CPU thread spins before it gives up its core. Imports no torch."""

import os
from statistics import fmean

import psutil

_SPINS = 10_000  # a tenth of this already slows an idle machine
_TAKEN = 75  # the percentage of our cores' time above which others keep them busy


def spin_count() -> int:
    """Return the spin count that suits the machine's present load. This takes 0.05 s."""
    use = psutil.cpu_percent(interval=0.05, percpu=True)
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    # A container may list fewer cores than it numbers.
    ours = [use[core] for core in allowed if core < len(use)]
    return 0 if fmean(ours or use) > _TAKEN else _SPINS


def let_idle_threads_sleep() -> None:
    """Shorten libgomp's spinning, unless the user has set it. Call this before importing torch.

    By default libgomp spins 300,000 times, for milliseconds, after each operation. On a busy
    machine the spinning thread holds the very core that the thread it waits for needs. libgomp
    reads its setting once, so a load that comes later meets a short spin and not none.
    """
    if not {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & os.environ.keys():
        os.environ["GOMP_SPINCOUNT"] = str(spin_count())
