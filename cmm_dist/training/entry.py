"""The start of training on one rank: quick checks first, and the heavy imports after them."""

import gc
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cmm_dist.config.loader import load_config, settings_of
from cmm_dist.config.schema import Config
from cmm_dist.config.slots import lay_out
from cmm_dist.data.shards.manifest import Manifest
from cmm_dist.data.shards.remote import fetch_shards
from cmm_dist.distributed.agreement import plugin_code
from cmm_dist.distributed.interrupts import Interrupts
from cmm_dist.distributed.launcher import supervised
from cmm_dist.errors import UserError
from cmm_dist.training.checks import training_manifest
from cmm_dist.utils.files import cache_folder

_MANY_CELLS = 1024  # above this, a few settings decide whether a run fits at all
# Settings that may differ from node to node, or that only the first one reads.
_OF_THE_NODE = (
    "data.",
    "plugins",
    "engine.threads",
    "run.dir",
    "run.init_from",
    "wandb.",
    "tensorboard.",
)


def preflight(config: Config, ranks: int) -> Manifest:
    """Run the checks that need no torch, so that a mistake is reported at once."""
    lay_out(config, ranks)
    return training_manifest(config)


def keep_compiled_code() -> None:
    """torch's own cache is in /tmp, which a cluster may empty after each job.

    Each node has its own: on a shared home, Triton's writes to one file crash on NFS.
    """
    with suppress(OSError, RuntimeError):
        cache = cache_folder() / "inductor" / os.uname().nodename
        cache.mkdir(parents=True, exist_ok=True)
        os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", str(cache))


def _common_settings(config: Config) -> dict[str, object]:
    return {key: v for key, v in settings_of(config).items() if not key.startswith(_OF_THE_NODE)}


def train_as_rank(source: str | Path | Config, overrides: Sequence[str], ranks: int) -> int:
    return run_rank(load_config(source, overrides), ranks)


def run_rank(config: Config, ranks: int) -> int:
    manifest = preflight(config, ranks)
    if os.environ.get("LOCAL_RANK", "0") == "0":
        fetch_shards(config.data.path)
    claims = _common_settings(config) | plugin_code(config.plugins)
    claims["the checksum of data.path"] = manifest.checksum[:12]
    keep_compiled_code()
    with Interrupts(config.engine.timeout_seconds, supervised()) as interrupts:
        gc.disable()  # the imports make a million objects, and each collection walks them all
        import torch

        if manifest.task.seq_len > _MANY_CELLS:
            from cmm_dist.training.memory import refuse_what_cannot_fit

            refuse_what_cannot_fit(config, manifest.task, ranks)

        import torch._dynamo  # every torch optimizer imports it

        from cmm_dist.distributed.world import join_world, leave_world

        world = join_world(config.engine, claims)

        from cmm_dist.training.loop import train

        gc.freeze()
        gc.enable()
        try:
            finished = train(config, manifest, world, interrupts)
        except RuntimeError as error:
            if not isinstance(error, torch.OutOfMemoryError) and "allocate memory" not in str(
                error
            ):
                raise
            from cmm_dist.training.memory import out_of_memory_message

            on_host = not isinstance(error, torch.OutOfMemoryError)
            raise UserError(
                out_of_memory_message(config, manifest.task, ranks, world.device, on_host)
            ) from None
        leave_world()
    # A launcher takes any other status than 0 for a crash; our own reports the signal itself.
    return 0 if finished or supervised() or not interrupts.signal else 128 + interrupts.signal
