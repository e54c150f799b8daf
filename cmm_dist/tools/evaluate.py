"""`cmm eval` and `cmm_dist.evaluate`: load the model, start the ranks, and write the results."""

import copy
import os
import signal
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmm_dist.config.schema import EngineConfig
from cmm_dist.distributed.interrupts import STOP_FILE
from cmm_dist.distributed.launcher import STOP_SIGNALS, launch, require_engine
from cmm_dist.errors import CmmError, TransientError, UserError
from cmm_dist.evaluation.options import EvalOptions, flag
from cmm_dist.evaluation.rows import ROWS, write_rows
from cmm_dist.utils.urls import without_secrets

if TYPE_CHECKING:
    from cmm_dist.evaluation.evaluate import Ranks
    from cmm_dist.evaluation.model import Model

Bar = Callable[[], AbstractContextManager[Callable[[int, int | None], None]]]
_WAIT_FOR_A_PART_S = 7200


def evaluate(
    model: "str | os.PathLike[str] | Model",
    data: str,
    options: EvalOptions,
    ranks: int = 1,
    bar: Bar | None = None,
) -> dict[str, Any]:
    """The report that `cmm eval --json` prints. With one rank, the work is done in this process."""
    if isinstance(model, str | os.PathLike):
        model = os.fspath(model)
    elif not hasattr(model, "network"):
        raise UserError(
            f"cannot evaluate a {type(model).__name__}; give a model's path or name, or the model "
            "that cmm_dist.load or cmm_dist.new_model returned"
        )
    if ranks == 1:
        from cmm_dist.evaluation.evaluate import Alone

        return _report(model, data, options, Alone(), bar)
    require_engine("an evaluation on several ranks")
    if not isinstance(model, str):
        model = model.on("cpu")  # tensors on our GPU would arrive on the same GPU in every rank
    if report := launch(partial(evaluate_as_rank, model, data, options, bar), ranks):
        return report
    raise CmmError("the evaluation was stopped; run it again to go on from where it was")


def evaluate_as_rank(
    model: "str | Model",
    data: str,
    options: EvalOptions,
    bar: Bar | None = None,
) -> dict[str, Any]:
    """The report on rank 0. Progress is kept in a journal, so a signal may end a rank at once."""
    if options.device not in (None, "auto", "cpu", "cuda"):
        raise UserError(f"each rank takes a device of its own: leave out --device {options.device}")
    if options.device == "cpu":
        os.environ["ACCELERATE_USE_CPU"] = "true"
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)  # our Slurm launcher blocks them
    launcher, stop_file = os.getppid(), os.environ.get(STOP_FILE)

    def stop_if_asked() -> None:
        if os.getppid() != launcher or (stop_file and Path(stop_file).exists()):
            raise TransientError(
                "the evaluation is stopped; run it again to go on from where it was"
            )

    from cmm_dist.distributed.world import join_world, leave_world

    claims = {flag(name): value for name, value in options.model_dump().items()}
    world = join_world(EngineConfig(timeout_seconds=_WAIT_FOR_A_PART_S / 2), claims)
    if world.device.type == "cuda":
        options = options.model_copy(update={"device": str(world.device)})
    report = _report(model, data, options, world, bar, stop_if_asked)
    leave_world()
    return report


def _report(
    given: "str | Model",
    data: str,
    options: EvalOptions,
    ranks: "Ranks",
    bar: Bar | None,
    on_segment: Callable[[], None] = lambda: None,
) -> dict[str, Any]:
    from cmm_dist.evaluation.evaluate import evaluate

    began, model = time.perf_counter(), _shared_model(given, data, options, ranks)
    card = model.card if isinstance(given, str) else None  # a live model's weights may have changed
    with bar() if bar and not ranks.rank else nullcontext(lambda *_: None) as on_progress:
        evaluation = evaluate(
            model,
            data,
            options,
            ranks,
            quiet=False,
            fingerprint={"weights": card.checksum, "code": card.code_now()} if card else None,
            on_segment=on_segment,
            on_progress=on_progress,
        )
    if ranks.rank:
        return {}
    task, journal = evaluation.scorer.task, evaluation.journal
    report = {
        "model": without_secrets(str(given)),
        "parameters": model.network.parameter_count(),
        "trained_on": model.notes.get("source"),
        "task": task.name,
        "size": task.size,
        "seconds": journal.seconds if journal else time.perf_counter() - began,
        **evaluation.report(),
    }
    if options.rows:
        write_rows(options.rows, evaluation.columns())
    if journal:
        journal.remove()
    return report


def _shared_model(given: "str | Model", data: str, options: EvalOptions, ranks: "Ranks") -> "Model":
    """Only rank 0 reads the model, since a run may be replacing it or other nodes may lack it."""
    from cmm_dist.evaluation.model import Model

    model: Any = None

    def load() -> "Model":
        nonlocal model
        if options.rows:
            ROWS.check(options.rows, [given, data])
        model = Model.load(given, "cpu") if isinstance(given, str) else given
        sent = copy.copy(model)
        sent.embeddings = None  # they are large, and each part brings those that it needs
        return sent

    sent = ranks.on_main(load)
    device = options.device or ("auto" if isinstance(given, str) else None)
    return (model or sent).on(device, options.precision)
