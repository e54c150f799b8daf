"""From settings to a trainer: the device's choices, the network, and the facts for run.json."""

import platform
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from cmm_dist import __version__
from cmm_dist.data.shards.manifest import Manifest
from cmm_dist.engine.world import World
from cmm_dist.log import log
from cmm_dist.model import hardware
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution
from cmm_dist.settings.schedule import Schedule
from cmm_dist.settings.schema import Config
from cmm_dist.settings.shapes import calls_per_segment
from cmm_dist.settings.slots import lay_out
from cmm_dist.storage.checkpoint import read_checkpoint
from cmm_dist.training.init_from import start_from
from cmm_dist.training.trainer import Trainer

# In numbers put out by blocks on a rank. Below the first a compiled call is mostly overhead;
# below the second the whole run is shorter than the compilation.
_COMPILE_FROM_A_SEGMENT, _COMPILE_FROM_A_RUN = 1e6, 1e8


def _compilation_pays(network: Network, schedule: Schedule, ranks: int) -> bool:
    config, model = schedule.config, network.config
    slots = len(lay_out(config, ranks).shares[0])
    numbers = slots * network.ends.tokens * model.hidden_size
    numbers *= model.layers * calls_per_segment(model)
    segments = schedule.total_steps * config.train.segments_per_step
    return numbers >= _COMPILE_FROM_A_SEGMENT and numbers * segments >= _COMPILE_FROM_A_RUN


def _first_weights(network: Network, config: Config) -> dict[str, torch.Tensor]:
    if config.run.init_from:
        start_from(network, config.run.init_from)
    return network.state_dict()


def build_trainer(
    config: Config,
    world: World,
    manifest: Manifest,
    checkpoint: Path | None = None,
    beat: Callable[[], None] = lambda: None,
) -> tuple[Trainer, dict[str, Any]]:
    torch.manual_seed(config.run.seed)
    network = Network(config.model, manifest.task)
    if not checkpoint:
        network.load_state_dict(world.on_main(partial(_first_weights, network, config)))
    schedule = Schedule(config, manifest.base_puzzles)
    engine = config.engine
    # On unlike GPUs, `auto` must come to one answer: the widest-spread type that any rank picks.
    precision = hardware.choose_precision(engine.precision, world.device)
    votes = torch.tensor([precision == name for name in hardware.DTYPES], device=world.device)
    precision = list(hardware.DTYPES)[int(world.sum(votes.long()).nonzero()[0])]
    pays = _compilation_pays(network, schedule, world.size)
    compiled, why = hardware.choose_compile(engine.compile, world.device, pays)
    facts = {
        "engine": "deepspeed",
        "world_size": world.size,
        "zero_stage": engine.zero_stage,
        "precision": precision,
        "compile": compiled,
        "device": hardware.describe_device(world.device),
        "parameters": network.parameter_count(),
        "versions": {"cmm-dist": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("torch", "deepspeed", "accelerate", "webdataset")},
        "data": {
            "checksum": manifest.checksum,
            "source": manifest.source,
            "task": manifest.task.name,
            "size": manifest.task.size,
        },
    }
    execution = Execution(hardware.DTYPES[precision], compiled, engine.activation_checkpointing)
    snapshot = world.on_main(partial(read_checkpoint, checkpoint)) if checkpoint else None
    trainer = Trainer(config, world, network, execution, schedule, snapshot, beat)
    log.info(
        f"{manifest.task} from {manifest.source}; {facts['parameters']:,} parameters\n"
        f"DeepSpeed ZeRO {engine.zero_stage} on {world.size} x {facts['device']}, {precision}, "
        f"{'compiled' if compiled else 'not compiled'} ({why})\n{trainer.optimizer_name}"
    )
    return trainer, facts | {"optimizer": trainer.optimizer_name}
