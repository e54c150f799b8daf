"""The files of a run, for the trainer and for whoever reads one. Imports no torch."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cmm_dist.config.loader import dump_config, read_stored_config
from cmm_dist.config.migration import migrate_settings, readable_version
from cmm_dist.config.schema import Config
from cmm_dist.errors import CmmError, UserError
from cmm_dist.utils.files import locked, sha256_of, write_atomically
from cmm_dist.utils.log import log
from cmm_dist.utils.urls import values_without_secrets

FORMAT_VERSION = 1  # of run.json and the other records. Settings have a version of their own.
TENSORS, STATE, CHECKSUMS = "tensors.safetensors", "state.json", "checksums.json"
_LOCK_PATIENCE_S = 3.0  # the ranks of a job that was just killed take a moment to go


class DamagedCheckpoint(CmmError):
    pass


def verify_checkpoint(folder: Path) -> None:
    try:
        expected = json.loads((folder / CHECKSUMS).read_bytes())
        names = [TENSORS, STATE, *(name for name in expected if name.endswith(".npz"))]
        altered = [name for name in names if sha256_of(folder / name) != expected[name]]
    except FileNotFoundError as error:
        raise DamagedCheckpoint(f"checkpoint {folder} lacks {Path(error.filename).name}") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DamagedCheckpoint(f"checkpoint {folder} has a damaged {CHECKSUMS}") from None
    if altered:
        raise DamagedCheckpoint(f"checkpoint {folder} is damaged: {altered[0]} fails its checksum")


def read_state(checkpoint: Path) -> dict[str, Any]:
    """Return the content of a checkpoint's state.json, with its settings in today's format."""
    state = json.loads((checkpoint / STATE).read_bytes())
    if readable_version(state.get("format_version"), checkpoint) == 1:
        state["settings"] = values_without_secrets(migrate_settings(state["settings"], checkpoint))
    return state


def require_version(stored: Mapping[str, Any], origin: Path) -> None:
    if (version := stored.get("format_version")) != FORMAT_VERSION:
        raise UserError(f"{origin} has format version {version}; upgrade cmm-dist to read it")


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.model, self.best = self.path / "model", self.path / "best"
        self.checkpoint_root = self.path / "checkpoints"
        self.votes = self.path / "votes"  # what a scorer keeps of the evaluations
        self.logs = self.path / "logs"
        self.metrics_file = self.path / "metrics.jsonl"
        self._config_file, self._facts_file = self.path / "config.yaml", self.path / "run.json"

    def is_run(self) -> bool:
        return self._facts_file.is_file()

    def config(self) -> Config:
        if not self._config_file.is_file():
            raise UserError(f"{self.path} has no config.yaml, so it is not a whole run folder")
        return read_stored_config(self._config_file)

    def facts(self) -> dict[str, Any]:
        """Return the content of run.json."""
        try:
            facts = dict(json.loads(self._facts_file.read_bytes()))
        except (FileNotFoundError, NotADirectoryError):
            raise UserError(f"{self.path} is not a run folder: it has no run.json") from None
        except (ValueError, TypeError):
            raise UserError(f"{self._facts_file} is damaged; restore it from a copy") from None
        require_version(facts, self._facts_file)
        return values_without_secrets(facts)

    def write_config(self, config: Config) -> None:
        write_atomically(self._config_file, dump_config(config))

    def write_facts(self, facts: Mapping[str, Any]) -> None:
        stamped = {"format_version": FORMAT_VERSION, **values_without_secrets(dict(facts))}
        write_atomically(self._facts_file, json.dumps(stamped, indent=2) + "\n")

    def metrics(self) -> list[dict[str, Any]]:
        """Return a row for each logged step, leaving out a line that is still being written."""
        if not self.metrics_file.is_file():
            return []
        rows = []
        for number, line in enumerate(self.metrics_file.read_bytes().split(b"\n")[:-1], 1):
            try:
                rows.append(json.loads(line))
            except ValueError:
                log.warning(f"{self.metrics_file}, line {number}, is damaged and is left out")
        return rows

    def append_metrics(self, row: Mapping[str, Any]) -> None:
        with self.metrics_file.open("a") as file:
            file.write(json.dumps(row) + "\n")

    def rewind_metrics(self, step: int) -> None:
        """Forget the steps after `step`, which a resumed run is about to take again."""
        kept = (json.dumps(row) + "\n" for row in self.metrics() if row["step"] <= step)
        write_atomically(self.metrics_file, "".join(kept))

    def checkpoints(self) -> list[Path]:
        """Return the checkpoints' folders, the oldest first."""
        return sorted(self.checkpoint_root.glob("step-" + "[0-9]" * 8))

    def checkpoint_path(self, step: int) -> Path:
        return self.checkpoint_root / f"step-{step:08d}"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep a second job out of the folder. A job that is killed leaves no lock behind."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = self.path / ".lock"

        def busy() -> str:
            return (
                f"another job ({lock.read_text()}) is writing {self.path}; wait for it, or choose "
                "another run.dir"
            )

        with locked(lock, busy, _LOCK_PATIENCE_S):
            lock.write_text(f"process {os.getpid()} on {os.uname().nodename}")
            yield
