"""Check that the training data exists and fits the task's code, and find the score of guessing."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cmm_dist.config.schema import Config
from cmm_dist.data.shards.manifest import Manifest, read_manifest
from cmm_dist.data.shards.remote import shard_folder
from cmm_dist.data.shards.tars import read_record
from cmm_dist.errors import UserError
from cmm_dist.tasks.contract import check_contract, check_stored
from cmm_dist.utils.log import log

_PUZZLES = 256


def training_manifest(config: Config) -> Manifest:
    if not isinstance(config, Config):
        raise UserError(f"expected what cmm_dist.load_config returns, not {config!r}")
    manifest = read_manifest(shard_folder(config.data.path))
    if not manifest.count("train"):
        raise UserError(
            f"{config.data.path} holds no training puzzles; build it with `cmm shards --train PATH`"
        )
    manifest.require_unedited(config.data.path)
    return manifest


class Chance(NamedTuple):
    """The best score without learning: that of the commonest label, or of a copy of the input."""

    score: str
    share: float
    cells: float  # that count, in one puzzle

    def warn(self, metrics: Mapping[str, float], step: int) -> bool:
        """Warn if an evaluation is no better than chance, and return whether it warned."""
        if self.score not in metrics or not metrics["puzzles"] or metrics["exact"] > 0.05:
            return False
        noise = 2 * math.sqrt(self.share * (1 - self.share) / (self.cells * metrics["puzzles"]))
        if stuck := metrics[self.score] <= self.share + 0.02 + noise:
            log.warning(
                f"after {step:,} steps the model is at chance: {self.score.replace('_', ' ')} is "
                f"{metrics[self.score]:.1%}, and guessing gives {self.share:.1%}. Train for "
                "longer, try another optim.lr, and check that the labels follow from the inputs"
            )
        return stuck


def try_task(folder: Path, manifest: Manifest) -> Chance | None:
    """Refuse a task that breaks its contract, or whose code does not fit the shards."""
    task, records = manifest.task, manifest.records("train")
    # The last record holds variants, if there are any.
    ends = [read_record(folder, task, *entry) for entry in dict.fromkeys([records[0], records[-1]])]
    questions = np.concatenate([block.inputs[:_PUZZLES] for block in ends])
    labels = np.concatenate([b.labels[:_PUZZLES] for b in ends if b.labels is not None])
    check_stored(task, str(folder), questions, labels)
    check_contract(task, questions, labels)
    if not (counted := task.scored(questions, labels) & task.blanks(questions)).any():
        return None
    best = max(np.bincount(labels[counted]).max(), (labels == questions)[counted].sum())
    score = "blank_cell" if task.has_clues else "cell"
    return Chance(score, float(best / counted.sum()), float(counted.sum(1).mean()))
