"""A run's best/: replaced only by a model that scores higher in the very same evaluation."""

import copy
from typing import Any

from torch import Tensor

from cmm_dist.errors import CmmError, explained
from cmm_dist.log import log
from cmm_dist.model.network import Network
from cmm_dist.storage.card import CARD
from cmm_dist.storage.embeddings import Embeddings
from cmm_dist.storage.model_folder import (
    export_network,
    load_network,
    load_with_embeddings,
    read_notes,
)
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.training.evaluation import Evaluation, evaluate
from cmm_dist.training.trainer import Trainer


def _method(trainer: Trainer) -> str:
    """All that a score depends on and a resumed run may change."""
    settings, precision = trainer.config.eval, str(trainer.execution.dtype).removeprefix("torch.")
    more = f" eval.variants={settings.variants}" if trainer.table else ""
    if cycles := trainer.config.solve.h_cycles:
        more += f" solve.h_cycles={cycles}"
    if trainer.config.train.solved_by == "checker":
        more += " train.solved_by=checker"
    return f"eval.limit={settings.limit} eval.segments={settings.segments}{more} in {precision}"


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
    notes |= evaluation.as_notes(trainer.config.eval.segments)
    notes["chosen_on"] = f"{metrics['puzzles']:.0f} {evaluation.split} puzzles"
    notes["scored_with"] = _method(trainer)
    best = RunFolder(trainer.config.run.dir).best
    export_network(best, kept, notes, trainer.config.solve.advice, embeddings)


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
    """If it was scored in another way than its rivals are about to be. A collective."""
    best = RunFolder(trainer.config.run.dir).best

    def stale() -> tuple[dict[str, Tensor], dict[str, Any]] | None:
        if not (held := _held(trainer)) or held.get("scored_with") == _method(trainer):
            return None
        return load_network(best).state_dict(), held

    if not (found := trainer.world.on_main(stale)):
        return
    network, (weights, notes) = copy.deepcopy(trainer.ema.network), found
    network.load_state_dict(weights)
    embeddings = load_with_embeddings(best)[2] if trainer.table and trainer.world.is_main else None
    evaluation = evaluate(trainer, split, network, embeddings)

    def note_the_score() -> None:
        if not evaluation.metrics["puzzles"]:
            return
        with explained(f"cannot write to {best}", kind=CmmError):
            _keep(trainer, network, embeddings, evaluation, notes)
        log.info(f"{best} scores {evaluation.metrics['exact']:.1%} exact with {_method(trainer)}")

    trainer.world.on_main(note_the_score)
