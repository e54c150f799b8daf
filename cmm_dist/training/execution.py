"""How a run computes: its precision, and whether it is compiled. All ranks get one answer."""

import os
from functools import partial

import torch

from cmm_dist.config.schedule import Schedule
from cmm_dist.config.schema import Config, Precision
from cmm_dist.config.slots import lay_out
from cmm_dist.distributed.world import World
from cmm_dist.log import log
from cmm_dist.model import hardware
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.model.trial import rehearse_evaluation, why_compiled_code_fails
from cmm_dist.objective.rehearsal import Rehearsal
from cmm_dist.tasks import Task


def agree_on_precision(asked: str, world: World) -> Precision:
    """On unlike GPUs, `auto` is the widest-spread type that any rank picks."""
    picked = world.collect(hardware.choose_precision(asked, world.device))
    return next(precision for precision in hardware.DTYPES if precision in picked)


def _first_complaint(world: World, own: str | None) -> str | None:
    where = f"rank {world.rank} on {os.uname().nodename}: " if world.size > 1 else ""
    return next(filter(None, world.collect(own and where + own)), None)


def _trial(
    config: Config, world: World, network: Network, execution: Execution, task: Task
) -> str | None:
    layout, recursion = lay_out(config, world.size), Recursion(network, execution)
    # Micro-batches that are alike in these two have the same shapes throughout.
    stride = config.loss.aux_stride
    unlike = {(len(p), p.start % stride): p for p in layout.pieces(world.rank) if p}

    def rehearse() -> None:
        for slots in unlike.values():
            Rehearsal(config, layout, slots, network, execution.state_dtype, world.device)(
                recursion
            )
        if config.eval.limit != 0:  # it has no noise, and may have other boards and slots
            scored = Recursion(network.for_puzzles(task), execution)
            rehearse_evaluation(scored, config.eval.batch_size or layout.largest_piece)

    return why_compiled_code_fails(rehearse, execution.dtype)


def why_ranks_cannot_compile(
    config: Config, world: World, network: Network, execution: Execution, task: Task | None = None
) -> str | None:
    """The first rank's obstacle or failed trial, told to all. A collective.

    `task` is what evaluation scores, where `network` is for windows of it.
    """
    task = task or network.task
    obstacle = _first_complaint(world, hardware.why_not_compile(world.device))
    return obstacle or _first_complaint(world, _trial(config, world, network, execution, task))


def choose_execution(
    schedule: Schedule, world: World, network: Network, dtype: torch.dtype, task: Task | None = None
) -> tuple[Execution, str]:
    """And why it is compiled, or not. `network` is on the rank's device. A collective."""
    config, asked = schedule.config, schedule.config.engine.compile
    execution = partial(
        Execution.of_training, config.engine, dtype, on_gpu=world.device.type == "cuda"
    )
    if asked is False:
        return execution(False), "as asked"
    slots = len(lay_out(config, world.size).shares[0])
    needed = hardware.segments_to_repay_compiling(network, world.device, slots, training=True)
    if asked == "auto" and schedule.total_steps * config.train.segments_per_step < needed:
        return execution(False), "too little work to repay it"
    log.info("compiling the network, and trying it against the uncompiled one")
    failure = why_ranks_cannot_compile(config, world, network, execution(True), task)
    if not failure:
        return execution(True), "auto" if asked == "auto" else "as asked"
    if asked is True:
        raise hardware.cannot_compile(failure)
    log.warning(f"all ranks go on uncompiled, which is slower. The cause: {failure}")
    return execution(False), "compiling failed"
