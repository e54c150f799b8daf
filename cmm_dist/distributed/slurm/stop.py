"""Turning Slurm's signals into the file that tells every rank to save and stop."""

import signal
from contextlib import suppress
from pathlib import Path

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)


class StopRelay:
    def __init__(self) -> None:
        self._received = False
        self._file: Path | None = None
        for number in STOP_SIGNALS:
            signal.signal(number, self._on_signal)

    def relay_to(self, file: Path | None) -> None:
        """A signal that came earlier is passed on now. None ends the relay."""
        self._file = file
        if self._received:
            self._on_signal()

    def _on_signal(self, *_: object) -> None:
        self._received = True
        if self._file:
            with suppress(OSError):  # a folder that refuses this would refuse the checkpoint too
                self._file.touch()
