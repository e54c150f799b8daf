"""Evaluation of the EMA weights during a run, and the run's best/.

best/ is chosen on the validation split and never on test puzzles. It is replaced only by a model
that scores higher in the very same evaluation.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from cmm_dist.config.loader import training_settings
from cmm_dist.config.schema import Config
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.shards.manifest import Manifest
from cmm_dist.data.shards.remote import shard_folder
from cmm_dist.data.shards.tars import read_split
from cmm_dist.distributed.failure import Failure, diagnose
from cmm_dist.distributed.world import World
from cmm_dist.errors import CmmError, UserError, explained, no_exit
from cmm_dist.evaluation.evaluate import evaluate as evaluate_model
from cmm_dist.evaluation.options import EvalOptions
from cmm_dist.evaluation.predictor import Predictor
from cmm_dist.evaluation.scorer import Scorer
from cmm_dist.model.network import Network
from cmm_dist.storage.card import CARD, Card
from cmm_dist.storage.embeddings import Embeddings
from cmm_dist.storage.model_folder import (
    export_network,
    load_network,
    load_with_embeddings,
    read_notes,
)
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.training.trainer import Trainer
from cmm_dist.utils.log import log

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
    """Raised on every rank at once, so that the ranks can still save the run together."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure.message)
        self.failure = failure

    def after_saving(self, step: int) -> CmmError:
        message = (
            f"the evaluation failed: {self}\nStep {step:,} is saved. Fix the cause and run the "
            "same command again, or add eval.limit=0 to continue without evaluating"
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


def evaluation_split(config: Config, manifest: Manifest) -> str | None:
    """The split that a run is scored on. Test puzzles serve only to watch it, never to choose."""
    splits = ("validation", "test") if config.eval.limit != 0 else ()
    return next((split for split in splits if manifest.count(split)), None)


def evaluate(
    trainer: Trainer,
    split: str,
    network: Network | None = None,
    embeddings: Embeddings | None = None,
) -> Evaluation:
    """Score `network`, or else the run's EMA weights. Every rank must call this."""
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
    model = Predictor(
        network or trainer.ema.network,
        config.solve,
        embeddings=embeddings or trainer.task_weights.live,
    )
    options = EvalOptions.of(
        split=split,
        limit=settings.limit,
        segments=config.eval_segments,
        # A training micro-batch is known to fit, and its compiled graph already exists.
        batch_size=settings.batch_size or trainer.layout.largest_piece,
        **_task_options(trainer),
    )
    run = partial(
        evaluate_model,
        model,
        options=options,
        ranks=world,
        execution=trainer.execution,
        on_segment=trainer.heartbeat,
    )
    scored = run(shards := shard_folder(config.data.path), keep=_BOARDS)
    metrics, task = world.on_main(scored.metrics), scored.scorer.task
    if metrics["puzzles"] and (unknown := [n for n in task.ranked_by if n not in metrics]):
        raise UserError(f"`ranked_by` names `{unknown[0]}`; the scores are {', '.join(metrics)}")
    if settings.extra_clues and task.reveals:
        eased = run(_eased(shards, split, config))
        metrics["eased"] = world.on_main(eased.metrics)["exact"]
    puzzles, answers = scored.sample()
    return Evaluation(split, metrics, puzzles.inputs, answers, scored.scorer)


def _task_options(trainer: Trainer) -> dict[str, Any]:
    """The settings under `eval` that only the scorer of a few-shot task takes."""
    return {"variants": trainer.config.eval.variants} if trainer.network.task.few_shot else {}


def _eased(shards: Path, split: str, config: Config) -> Iterator[Puzzles]:
    rng = np.random.default_rng(0)
    for block in read_split(shards, split, config.eval.limit):
        yield block.eased(config.eval.extra_clues, rng)


def export(
    folder: Path,
    config: Config,
    network: Network,
    notes: dict[str, Any],
    embeddings: Embeddings | None,
) -> Card:
    """Writes a run's model/ or best/."""
    defaults, training = config.solve.exported, training_settings(config)
    return export_network(folder, network, notes, defaults, embeddings, training)


def _method(trainer: Trainer) -> str:
    """Describe the settings that affect a score and that a resumed run may change."""
    settings, precision = trainer.config.eval, str(trainer.execution.dtype).removeprefix("torch.")
    more = "".join(f" eval.{name}={value}" for name, value in _task_options(trainer).items())
    if cycles := trainer.config.solve.h_cycles:
        more += f" solve.h_cycles={cycles}"
    if trainer.config.train.solved_by == "checker":
        more += " train.solved_by=checker"
    segments = trainer.config.eval_segments
    return f"eval.limit={settings.limit} eval.segments={segments}{more} in {precision}"


def _ranked_by(trainer: Trainer) -> list[str]:
    by_checker = trainer.config.train.solved_by == "checker"
    return ["valid"] * by_checker + [*trainer.network.task.ranked_by]


def _held(trainer: Trainer) -> dict[str, Any] | None:
    best = RunFolder(trainer.config.run.dir).best
    return read_notes(best) if (best / CARD).is_file() else None


def _keep(
    trainer: Trainer,
    kept: Network,
    embeddings: Embeddings | None,
    evaluation: Evaluation,
    notes: dict[str, Any],
) -> None:
    metrics = evaluation.metrics
    notes = notes | {name: metrics[name] for name in _ranked_by(trainer)}
    notes |= evaluation.as_notes(trainer.config.eval_segments)
    notes["chosen_on"] = f"{metrics['puzzles']:.0f} {evaluation.split} puzzles"
    notes["scored_with"] = _method(trainer)
    export(RunFolder(trainer.config.run.dir).best, trainer.config, kept, notes, embeddings)


def keep_if_best(
    trainer: Trainer,
    evaluation: Evaluation,
    notes: dict[str, Any],
    network: Network | None = None,
    embeddings: Embeddings | None = None,
) -> None:
    """On rank 0. `network` is the one that was scored, if the run has gone on since."""
    held, names = _held(trainer), _ranked_by(trainer)
    if not held or [evaluation.metrics[n] for n in names] > [float(held[n]) for n in names]:
        _keep(trainer, network or trainer.ema.network, embeddings, evaluation, notes)


def score_best_again(trainer: Trainer, split: str) -> None:
    """Scores best/ again if the evaluation's settings have changed since. A collective."""
    if split != "validation":
        return
    best = RunFolder(trainer.config.run.dir).best

    def stale() -> tuple[dict[str, Tensor], dict[str, Any]] | None:
        if not (held := _held(trainer)) or held.get("scored_with") == _method(trainer):
            return None
        return load_network(best).state_dict(), held

    if not (found := trainer.world.on_main(stale)):
        return
    network, (weights, notes) = copy.deepcopy(trainer.ema.network), found
    network.load_state_dict(weights)
    embeddings = load_with_embeddings(best)[2] if trainer.world.is_main else None
    evaluation = evaluate(trainer, split, network, embeddings)

    def note_the_score() -> None:
        if not evaluation.metrics["puzzles"]:
            return
        with explained(f"cannot write to {best}", kind=CmmError):
            _keep(trainer, network, embeddings, evaluation, notes)
        log.info(f"{best} scores {evaluation.metrics['exact']:.1%} exact with {_method(trainer)}")

    trainer.world.on_main(note_the_score)
