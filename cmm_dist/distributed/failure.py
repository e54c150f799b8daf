"""What a rank's error means: what to tell the user, and whether a restart could help. No torch."""

import json
import os
import re
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cmm_dist.errors import CmmError, TransientError, UserError
from cmm_dist.utils.log import printable

OUR_LAUNCHER = "CMM_LAUNCHER"  # is set in the ranks that `launcher.Ranks` starts
FAILURE_FILE = "CMM_FAILURE_FILE"  # where a rank leaves its failure for whoever started it
_COLLECTIVE = re.compile(r"gloo|NCCL|DistNetworkError|DistStoreError", re.IGNORECASE)
_PEER_IS_GONE = re.compile(
    r"Connection (was likely )?(closed|reset|refused)|Broken pipe|No route to host|"
    r"Network is unreachable|Timed out|(Read|wait|Socket) timeout|ncclRemoteError",
    re.IGNORECASE,
)
# Faults of the machine, which another node may not have. An illegal access is the code's fault.
_MACHINE_FAILED = re.compile(
    r"nccl(System|UnhandledCuda|Internal)Error|NCCL communicator was aborted|"
    r"No CUDA GPUs are available|"
    r"CUDA.*(uncorrectable|unspecified launch failure|unknown error|busy or unavailable|"
    r"launch timed out|system not yet initialized|initialization (error|failed)|"
    r"no CUDA-capable device|over nvlink or a hardware error|unsupported display driver)"
)


def machine_failed(text: str) -> bool:
    return bool(_MACHINE_FAILED.search(text))


class Failure(NamedTuple):
    """A rank's error as plain data. It `recurs` if a restart would meet it again."""

    message: str
    exit_status: int
    recurs: bool

    def as_error(self) -> CmmError:
        if self.exit_status == UserError.exit_status:
            return UserError(self.message)
        return CmmError(self.message) if self.recurs else TransientError(self.message)

    def leave(self) -> None:
        """Write it down for whoever started this rank. If ranks share the file, the first wins."""
        if name := os.environ.get(FAILURE_FILE):
            with suppress(OSError), Path(name).open("x") as file:
                json.dump(self, file)

    def show(self) -> None:
        """Print it, unless our own launcher started this rank: that raises it in its caller."""
        if OUR_LAUNCHER not in os.environ:
            print(printable(f"error: {self.message}"), file=sys.stderr, flush=True)

    @classmethod
    def left_in(cls, path: Path) -> "Failure | None":
        with suppress(OSError, ValueError):
            return cls(*json.loads(path.read_bytes()))
        return None


class Relayed(Exception):
    """Another rank's failure."""

    def __init__(self, failure: Failure) -> None:
        self.failure = failure


def diagnose(error: Exception, where: str = "") -> Failure:
    """The text of a collective's error is kept whole: NCCL gives the cause on its last line."""
    if isinstance(error, Relayed):
        return error.failure
    if isinstance(error, RuntimeError):
        text = f"{type(error).__name__}: {error}"
        if _COLLECTIVE.search(text) and _PEER_IS_GONE.search(text):
            error = TransientError(f"lost contact with another rank ({error})")
        elif machine_failed(text):
            error = TransientError(str(error))
    if not isinstance(error, CmmError):
        error = CmmError("".join(traceback.format_exception(error)).rstrip())
    return Failure(f"{where}{error}", error.exit_status, not isinstance(error, TransientError))
