"""Progress and warnings go to standard error, so that standard output holds results alone."""

import logging
import re
import sys

from cmm_dist.utils.urls import without_secrets

log = logging.getLogger("cmm_dist")
_COMMANDS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def _drop_secrets(record: logging.LogRecord) -> bool:
    record.msg, record.args = without_secrets(record.getMessage()), None
    return True


log.addFilter(_drop_secrets)  # on the logger, so that it also covers files and users' handlers


def printable(text: str) -> str:
    """Return the text with each terminal control character replaced by its escape sequence."""
    return _COMMANDS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        # Looked up at each call: a progress bar swaps sys.stderr while it is on screen.
        print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)


def log_to_stderr(level: int = logging.INFO) -> None:
    """For commands. A program that imports the package keeps its own logging set-up."""
    if not any(isinstance(handler, _StandardError) for handler in log.handlers):
        log.addHandler(_StandardError())
    log.setLevel(level)
    log.propagate = False
