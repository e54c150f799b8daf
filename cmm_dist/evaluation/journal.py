"""What an evaluation has scored so far, kept in the cache until it ends. Imports no torch."""

import hashlib
import json
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cmm_dist.utils.files import cache_folder
from cmm_dist.utils.log import log


def journal_folder() -> Path:
    return cache_folder() / "evaluations"


def key_of(fields: Iterable[Any]) -> str:
    """Identify one part of the work by a hash of the arrays among its fields."""
    arrays = (field for field in fields if hasattr(field, "tobytes"))
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


class Journal:
    def __init__(self, evaluation: Mapping[str, Any]) -> None:
        """`evaluation` holds all that a score depends on, apart from the puzzles."""
        name = hashlib.sha256(json.dumps(evaluation, sort_keys=True).encode()).hexdigest()[:16]
        self.path, self._writable = journal_folder() / f"{name}.jsonl", True
        self.earlier: dict[str, Any] = {}  # by the key that each was added under
        self._origin, seconds = time.perf_counter(), 0.0
        with suppress(OSError), self.path.open("rb") as file:
            for line in file:
                with suppress(ValueError, TypeError):  # a kill may have cut it short
                    key, value, seconds = json.loads(line)
                    self.earlier[key] = value
        self._origin -= seconds
        if self.earlier:
            log.info(f"going on with the evaluation in {self.path}")

    @property
    def seconds(self) -> float:
        """The time that the evaluation has taken, over all its starts."""
        return time.perf_counter() - self._origin

    def add(self, key: str, value: Any) -> None:
        if not self._writable:
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a") as file:
                file.write("\n" + json.dumps([key, value, self.seconds]))
        except OSError as error:
            self._writable = False
            log.warning(
                f"cannot write to {self.path.parent}: {error.strerror}. If this evaluation is "
                "killed, it will begin anew; set XDG_CACHE_HOME to a writable folder"
            )

    def remove(self) -> None:
        with suppress(OSError):
            self.path.unlink()
