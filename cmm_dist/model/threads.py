"""How long a CPU thread waits for work before it gives up its core. No torch."""

import os

_SPINS = "10000"  # a tenth of this already slows an idle machine


def let_idle_threads_sleep() -> None:
    """Call it before torch is imported. What the user has set holds.

    By default libgomp spins 300,000 times, for milliseconds, after each operation. On a busy
    machine the spinning thread holds the very core that the thread it waits for needs.
    """
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", _SPINS)
