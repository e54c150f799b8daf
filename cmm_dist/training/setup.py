"""From settings to a trainer: the device's choices, the network, and the facts for run.json."""

import platform
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from cmm_dist import __version__
from cmm_dist.config.schedule import Schedule
from cmm_dist.config.schema import Config
from cmm_dist.data.shards.manifest import Manifest
from cmm_dist.distributed.world import World
from cmm_dist.log import log
from cmm_dist.model import hardware
from cmm_dist.model.network import Network, network_to_train
from cmm_dist.storage.checkpoint import read_checkpoint
from cmm_dist.storage.embeddings import read_embeddings
from cmm_dist.storage.model_folder import require_shapes
from cmm_dist.training.execution import agree_on_precision, choose_execution
from cmm_dist.training.init_from import embeddings_from, start_from
from cmm_dist.training.resume import code_of_run, start_of
from cmm_dist.training.trainer import Trainer


def _first_weights(network: Network, config: Config) -> dict[str, torch.Tensor]:
    if config.run.init_from:
        start_from(network, config.run.init_from)
    return network.state_dict()


def build_trainer(
    config: Config,
    world: World,
    manifest: Manifest,
    checkpoint: Path | None = None,
    heartbeat: Callable[[], None] = lambda: None,
) -> tuple[Trainer, dict[str, Any]]:
    torch.manual_seed(config.run.seed)
    network = network_to_train(config, manifest.task)
    if not checkpoint:
        network.load_state_dict(world.on_main(partial(_first_weights, network, config)))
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
    if trainer.table and checkpoint and snapshot:
        trainer.table.fill(partial(read_embeddings, checkpoint, snapshot.state["embeddings"]))
    elif trainer.table and config.run.init_from:
        trainer.table.fill(partial(embeddings_from, config.run.init_from, trainer.table.catalogue))
    states = " with fp32 states" if execution.state_dtype != execution.dtype else ""
    log.info(
        f"{manifest.task} from {manifest.source}; {facts['parameters']:,} parameters\n"
        f"DeepSpeed ZeRO {engine.zero_stage} on {world.size} x {facts['device']}, "
        f"{precision}{states}, {'compiled' if execution.compile else 'not compiled'} ({why})\n"
        f"{trainer.optimizer_name}"
    )
    return trainer, facts | {"optimizer": trainer.optimizer_name}
