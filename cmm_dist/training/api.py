"""What `cmm_dist.train` does, and what it returns."""

from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmm_dist.config.loader import load_config, override_words
from cmm_dist.config.schema import Config
from cmm_dist.distributed.launcher import launch, require_engine
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.training.entry import train_as_rank

if TYPE_CHECKING:
    from cmm_dist.evaluation.model import Model


class Run:
    """A run folder, as training left it."""

    def __init__(self, path: str | Path) -> None:
        folder = RunFolder(Path(path).expanduser().absolute())
        facts = folder.facts()
        self.path: Path = folder.path
        self.config: Config = folder.config()
        self.status: str = facts["status"]
        self.step: int = facts["step"]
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


def train(config: str | Path, settings: Mapping[str, Any], ranks: int) -> Run:
    require_engine()
    overrides = override_words(settings)
    folder = load_config(config, overrides).run.dir
    launch(partial(train_as_rank, str(config), overrides, ranks), ranks)
    return Run(folder)
