"""What `cmm_dist.train` does, and what it returns."""

import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmm_dist.config.loader import load_config, override_words
from cmm_dist.config.schema import Config
from cmm_dist.distributed.launcher import launch, require_engine
from cmm_dist.errors import StopTraining, UserError
from cmm_dist.storage.fine_tuning import settings_of_model
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.training.entry import train_as_rank

if TYPE_CHECKING:
    from cmm_dist.evaluation.model import Model

Callback = Callable[[dict[str, Any]], object]


class Run:
    """The result of `cmm_dist.train`: a run's settings, status, metrics and model.

    A run can be passed wherever the path of its folder is expected.
    """

    def __init__(self, path: str | Path) -> None:
        folder = RunFolder(Path(path).expanduser().absolute())
        facts = folder.facts()
        self.path: Path = folder.path
        self.config: Config = folder.config()
        self.status: str = facts["status"]
        self.step: int = facts["step"]
        self.eval_split: str | None = facts.get("eval_split")
        """Which split the `eval/` figures are of: "validation", or "test" if there is none."""
        self.metrics: list[dict[str, Any]] = folder.metrics()
        """The rows of metrics.jsonl. The last has the final evaluation, under `eval/`."""

    @cached_property
    def model(self) -> "Model":
        """The last EMA weights, as `cmm_dist.load(run)` gives them."""
        from cmm_dist.evaluation.model import Model

        return Model.load(self.path)

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"<run {self.path}, {self.status} at step {self.step:,}>"


class _NewRows:
    """Follows a metrics.jsonl that rank 0 appends to, and calls back with each new row."""

    def __init__(self, path: Path, callbacks: Iterable[Callback]) -> None:
        self._path, self._callbacks = path, callbacks
        self._offset, self._last_line = 0, b""
        self._seen = set(map(hash, self._read()))

    def __call__(self) -> None:
        for line in self._read():
            if hash(line) not in self._seen:
                self._seen.add(hash(line))
                for callback in self._callbacks:
                    callback(json.loads(line))

    def _read(self) -> list[bytes]:
        """The whole lines that were added, or all of them if a resume has rewound the file."""
        if not self._path.is_file():
            return []
        with self._path.open("rb") as file:
            file.seek(self._offset - len(self._last_line))
            if file.read(len(self._last_line)) != self._last_line:
                self._offset, self._last_line = file.seek(0), b""
            lines = [line for line in file if line.endswith(b"\n")]
        self._offset += sum(map(len, lines))
        self._last_line = lines[-1] if lines else self._last_line
        return lines


def train(
    config: str | Path | Config | None,
    settings: Mapping[str, Any],
    ranks: int,
    callbacks: Iterable[Callback] = (),
) -> Run:
    require_engine()
    if not isinstance(callbacks, Iterable) or not all(map(callable, callbacks := list(callbacks))):
        raise UserError("callbacks must be a list of functions, each of which takes a row")
    overrides = override_words(settings)
    config = config or settings_of_model(overrides)
    folder = RunFolder(load_config(config, overrides).run.dir)
    with suppress(StopTraining):
        follow = _NewRows(folder.metrics_file, callbacks) if callbacks else lambda: None
        launch(partial(train_as_rank, config, overrides, ranks), ranks, while_waiting=follow)
    return Run(folder.path)
