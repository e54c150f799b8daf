"""Evaluation during a run: the EMA weights, by the paper's protocol."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from cmm_dist.data.shards.manifest import Manifest
from cmm_dist.data.shards.remote import shard_folder
from cmm_dist.distributed.failure import Failure, diagnose
from cmm_dist.distributed.world import World
from cmm_dist.errors import CmmError, UserError, no_exit
from cmm_dist.evaluation.driver import score
from cmm_dist.evaluation.options import Options
from cmm_dist.evaluation.scorer import Scorer
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Recursion
from cmm_dist.storage.embeddings import Embeddings
from cmm_dist.training.trainer import Trainer

T = TypeVar("T")
_BOARDS = 4


class Evaluation(NamedTuple):
    split: str
    metrics: dict[str, float]
    questions: np.ndarray  # a few, with the model's answers; on rank 0
    answers: np.ndarray
    scorer: Scorer | None = None

    def as_notes(self, segments: int) -> dict[str, Any]:
        """For the card of the weights that were scored."""
        scores = {name: float(value) for name, value in self.metrics.items()}
        about = {"split": self.split, "segments": segments, "puzzles": int(scores.pop("puzzles"))}
        return {"scores": about | scores} if about["puzzles"] else {}


class EvaluationFailed(CmmError):
    """On every rank at once, so that they can still save the run together."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure.message)
        self.failure = failure

    def after_saving(self, step: int) -> CmmError:
        message = (
            f"the evaluation failed: {self}\nStep {step:,} is saved. Mend that and run the same "
            "command again, or go on without evaluating: eval.limit=0"
        )
        return self.failure._replace(message=message).as_error()


class _Together:
    """The world, where each exchange begins with a `collect` that may bring a rank's failure."""

    def __init__(self, world: World) -> None:
        self._world, self.rank, self.size = world, world.rank, world.size

    def collect(self, own: T) -> list[T]:
        for each in (everyone := self._world.collect(own)):
            if isinstance(each, Failure):
                raise EvaluationFailed(each)
        return everyone

    def on_main(self, action: Callable[[], T]) -> T:
        result: Any = None if self.rank else action()
        self.collect(None)
        return self._world.on_main(lambda: result)


def evaluation_split(manifest: Manifest) -> str | None:
    """The best model is chosen on held-out training puzzles where the shards have some."""
    return next((split for split in ("validation", "test") if manifest.count(split)), None)


def _ease(clues: int, scorer: Scorer) -> None:
    rng = np.random.default_rng(0)
    scorer.blocks = (block.eased(clues, rng) for block in scorer.blocks)


def evaluate(
    trainer: Trainer,
    split: str,
    network: Network | None = None,
    embeddings: Embeddings | None = None,
) -> Evaluation:
    """Of `network`, with rank 0's `embeddings`, or else of the run's EMA weights. A collective."""
    ranks = _Together(trainer.world)
    try:
        with no_exit():
            evaluation = _evaluate(trainer, split, network, embeddings, ranks)
    except EvaluationFailed:
        raise
    except Exception as error:
        if not (failure := diagnose(error)).recurs:  # a rank or a machine is lost
            raise
        if isinstance(error, torch.OutOfMemoryError):
            failure = diagnose(UserError("out of GPU memory; lower eval.batch_size"))
        ranks.collect(failure)
    ranks.collect(None)
    return evaluation


def _evaluate(
    trainer: Trainer,
    split: str,
    network: Network | None,
    embeddings: Embeddings | None,
    world: _Together,
) -> Evaluation:
    config, settings = trainer.config, trainer.config.eval
    recursion = Recursion(network or trainer.ema.network, trainer.execution)
    options = Options.model_validate(
        settings.model_dump(include={"limit", "segments"})
        | {"split": split, "variants": settings.variants if trainer.table else None}
        # The size of a training pass: it is known to fit, and its compiled graph exists.
        | {"batch_size": settings.batch_size or trainer.layout.largest_piece}
    )
    data, table = str(shard_folder(config.data.path)), embeddings or trainer.table
    run = partial(score, recursion, data, options, table, world, trainer.heartbeat)
    scorer = run(keep=_BOARDS)
    metrics = world.on_main(scorer.metrics)
    if metrics["puzzles"] and (unknown := [n for n in scorer.task.ranked_by if n not in metrics]):
        raise UserError(f"`ranked_by` names `{unknown[0]}`; the scores are {', '.join(metrics)}")
    if settings.extra_clues and scorer.task.reveals:
        eased = run(prepare=partial(_ease, settings.extra_clues))
        metrics["eased"] = world.on_main(eased.metrics)["exact"]
    puzzles, answers = scorer.sample()
    return Evaluation(split, metrics, puzzles.inputs, answers, scorer)
