"""An evaluation in this process, on ranks that it starts, or as one of a launcher's ranks."""

import os
import signal
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmm_dist.config.schema import EngineConfig
from cmm_dist.distributed.interrupts import STOP_FILE
from cmm_dist.distributed.launcher import STOP_SIGNALS, launch, require_engine
from cmm_dist.errors import CmmError, TransientError, UserError
from cmm_dist.evaluation.options import Options

if TYPE_CHECKING:
    from cmm_dist.evaluation.assessment import Bar

_WAIT_FOR_A_PART_S = 7200


def evaluate(
    model: str, data: str, options: Options, ranks: int, bar: "Bar | None" = None
) -> dict[str, Any]:
    """One rank is this process."""
    if ranks != 1:
        require_engine("an evaluation on several ranks")
        if report := launch(partial(evaluate_as_rank, model, data, options, bar), ranks):
            return report
        raise CmmError("the evaluation was stopped; run it again to go on")
    from cmm_dist.evaluation.assessment import assess
    from cmm_dist.evaluation.driver import Alone

    return assess(model, data, options, Alone(), bar)


def evaluate_as_rank(
    model: str, data: str, options: Options, bar: "Bar | None" = None
) -> dict[str, Any]:
    """The report on rank 0. All that is scored is on disk, so a signal may end it at once."""
    if options.device not in (None, "auto", "cpu", "cuda"):
        raise UserError(f"each rank takes a device of its own: leave out --device {options.device}")
    if options.device == "cpu":
        os.environ["ACCELERATE_USE_CPU"] = "true"
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)  # our Slurm launcher blocks them
    launcher, stop_file = os.getppid(), os.environ.get(STOP_FILE)

    def stop_if_asked() -> None:
        if os.getppid() != launcher or (stop_file and Path(stop_file).exists()):
            raise TransientError("the evaluation is stopped; run it again to go on")

    from cmm_dist.distributed.world import join_world, leave_world
    from cmm_dist.evaluation.assessment import assess

    claims = {f"--{name}".replace("_", "-"): v for name, v in options.model_dump().items()}
    world = join_world(EngineConfig(timeout_seconds=_WAIT_FOR_A_PART_S / 2), claims)
    if world.device.type == "cuda":
        options = options.model_copy(update={"device": str(world.device)})
    report = assess(model, data, options, world, bar, stop_if_asked)
    leave_world()
    return report
