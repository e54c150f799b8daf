"""The errors that reach a user as one message, with no traceback."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from cmm_dist.utils.urls import without_secrets


class CmmError(Exception):
    """A failure whose message names the cause and, where there is one, the remedy."""

    exit_status = 1

    def __init__(self, message: object = "") -> None:
        super().__init__(without_secrets(str(message)))


class UserError(CmmError):
    """Bad input: a file, a setting or an argument. Running again unchanged fails again."""

    exit_status = 2


class StopTraining(Exception):
    """Raise it in a callback of `cmm_dist.train` to save the run and end it early."""


class TransientError(CmmError):
    """A machine or the network failed. Running again unchanged may well succeed."""


@contextmanager
def explained(failure: str, remedy: str = "", kind: type[CmmError] = UserError) -> Iterator[None]:
    """Turn an OSError into a message made of `failure`, the system's cause and `remedy`."""
    try:
        yield
    except OSError as error:
        raise kind(f"{failure}: {error.strerror or error}{remedy}") from None


@contextmanager
def no_exit() -> Iterator[None]:
    """Turn a plugin's `sys.exit` into an error, because status 0 would look like success."""
    try:
        yield
    except SystemExit as error:
        # wandb replaces `sys.exit` with a function of its own, which is then the last frame.
        frames = traceback.extract_tb(error.__traceback__)
        frame = frames[-2 if frames[-1].filename.endswith("exit_hooks.py") else -1]
        if frame.filename.endswith("argparse.py"):
            raise
        raise CmmError(
            f"{frame.filename}, line {frame.lineno}, called sys.exit({error.code!r}) before the "
            "work was done"
        ) from None
