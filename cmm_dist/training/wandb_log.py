"""The same metrics and a few boards in Weights & Biases."""

from collections.abc import Mapping
from typing import Any

from cmm_dist.config import Config
from cmm_dist.run_folder import RunFolder
from cmm_dist.tasks import Task
from cmm_dist.training.evaluation import Evaluation


class WandbLog:
    def __init__(self, config: Config, run: RunFolder) -> None:
        pass

    def __enter__(self) -> "WandbLog":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def log(self, row: Mapping[str, Any], task: Task, evaluation: Evaluation | None) -> None:
        pass
