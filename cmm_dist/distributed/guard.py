"""A helper process that kills its rank if the rank freezes.

A completely frozen rank cannot run its own watchdog, and a job is restarted only after a rank has
ended. The rank shows that it is alive by writing to this process's standard input.
"""

import os
import select
import signal
import sys


def guard(rank: int, seconds: float) -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    silent = 0  # counted in seconds of our own, so that a suspended job is not taken for a hang
    while os.getppid() == rank:
        if silent > seconds:
            os.kill(rank, signal.SIGKILL)
            sys.exit(f"error: rank {os.environ['RANK']} was frozen for {seconds:g} s, and is ended")
        if not select.select([0], [], [], 1)[0]:
            silent += 1
        elif os.read(0, 4096):
            silent = 0
        else:
            return


if __name__ == "__main__":
    guard(int(sys.argv[1]), float(sys.argv[2]))
