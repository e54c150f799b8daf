"""From settings to a trainer: the device's choices, the network, and the facts for run.json."""

import os
import platform
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from cmm_dist import __version__
from cmm_dist.config.schedule import Schedule
from cmm_dist.config.schema import Config, Precision
from cmm_dist.config.slots import lay_out
from cmm_dist.data.shards.manifest import Manifest
from cmm_dist.distributed.world import World
from cmm_dist.model import hardware
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.model.trial import dry_run_evaluation, why_compiled_code_fails
from cmm_dist.objective.segment import DryRun
from cmm_dist.storage.checkpoint import read_checkpoint
from cmm_dist.storage.model_folder import require_shapes
from cmm_dist.tasks import Task
from cmm_dist.training.evaluation import evaluation_split
from cmm_dist.training.initialize import new_network
from cmm_dist.training.resume import code_of_run, start_of
from cmm_dist.training.trainer import Trainer
from cmm_dist.utils.log import log


def build_trainer(
    config: Config,
    world: World,
    manifest: Manifest,
    checkpoint: Path | None = None,
    heartbeat: Callable[[], None] = lambda: None,
) -> tuple[Trainer, dict[str, Any]]:
    """The trainer at the start or at `checkpoint`, and the facts for run.json. A collective."""
    torch.manual_seed(config.run.seed)  # for plugins that draw from the global generator
    network = new_network(config, manifest.task)
    if not checkpoint:  # only rank 0 needs to be able to read run.init_from
        first = partial(new_network, config, manifest.task, config.run.init_from)
        network.load_state_dict(world.on_main(lambda: first().state_dict()))
    schedule = Schedule(config, manifest.base_puzzles)
    engine = config.engine
    precision = agree_on_precision(engine.precision, world)
    execution, why = choose_execution(
        schedule, world, network.to(world.device), hardware.DTYPES[precision], manifest.task
    )
    facts = {
        "engine": "deepspeed",
        "world_size": world.size,
        "zero_stage": engine.zero_stage,
        "precision": precision,
        "compile": execution.compile,
        "device": hardware.describe_device(world.device),
        "parameters": network.parameter_count(),
        "eval_split": evaluation_split(config, manifest),
        "versions": {"cmm-dist": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("torch", "deepspeed", "accelerate", "webdataset")},
        "data": {
            "checksum": manifest.checksum,
            "source": manifest.source,
            "task": manifest.task.name,
            "size": manifest.task.size,
            "title": str(manifest.task),
        },
    }
    snapshot = world.on_main(partial(read_checkpoint, checkpoint)) if checkpoint else None
    if snapshot:
        shapes = {name: tensor.shape for name, tensor in network.state_dict().items()}
        complaint = f"{checkpoint} does not fit the network as it is now; choose another run.dir"
        require_shapes(snapshot.section("weights"), shapes, complaint)
    start = (
        snapshot.state.get("began_with") if snapshot else world.on_main(partial(start_of, config))
    )
    made_by = {"code": code_of_run(config, manifest.task.name), "began_with": start}
    facts |= {key: record for key, record in made_by.items() if record}
    trainer = Trainer(
        config, world, network, execution, schedule, snapshot, heartbeat, manifest.task
    )
    trainer.task_weights.load(checkpoint, snapshot)
    states = " with fp32 states" if execution.state_dtype != execution.dtype else ""
    log.info(
        f"{manifest.task} from {manifest.source}; {facts['parameters']:,} parameters\n"
        f"DeepSpeed ZeRO {engine.zero_stage} on {world.size} x {facts['device']}, "
        f"{precision}{states}, {'compiled' if execution.compile else 'not compiled'} ({why})\n"
        f"{trainer.optimizer_name}"
    )
    return trainer, facts | {"optimizer": trainer.optimizer_name}


def agree_on_precision(asked: str, world: World) -> Precision:
    """If the GPUs differ, `auto` becomes a precision that all of them support."""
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

    def run_all_shapes() -> None:
        for slots in unlike.values():
            dry_run = DryRun(config, layout, slots, network, execution.state_dtype, world.device)
            dry_run.run(recursion)
        if config.eval.limit != 0:  # it has no noise, and may have other boards and slots
            scored = Recursion(network.for_puzzles(task), execution)
            dry_run_evaluation(scored, config.eval.batch_size or layout.largest_piece)

    return why_compiled_code_fails(run_all_shapes, execution.dtype)


def why_ranks_cannot_compile(
    config: Config, world: World, network: Network, execution: Execution, task: Task | None = None
) -> str | None:
    """Return the first reason that any rank has not to compile. Every rank must call this.

    `task` is what evaluation scores, where `network` is for windows of it.
    """
    task = task or network.task
    obstacle = _first_complaint(world, hardware.why_not_compile(world.device))
    return obstacle or _first_complaint(world, _trial(config, world, network, execution, task))


def choose_execution(
    schedule: Schedule, world: World, network: Network, dtype: torch.dtype, task: Task | None = None
) -> tuple[Execution, str]:
    """Also returns why it is compiled or not. `network` is on its device. A collective."""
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
