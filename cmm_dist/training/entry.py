"""The life of one rank's process: checks first, heavy imports after, and one message on failure."""

import gc
import logging
import os
import re
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from cmm_dist.data.shards.manifest import Manifest, read_manifest
from cmm_dist.engine.launcher import supervised
from cmm_dist.errors import CmmError, UserError
from cmm_dist.log import log_to_stderr
from cmm_dist.settings.schema import Config
from cmm_dist.settings.slots import lay_out
from cmm_dist.training.interrupts import Interrupts

_LOST_PEER = re.compile(r"gloo|NCCL|Connection (closed|reset)|Broken pipe")
_RANK_0_SPEAKS_FIRST_S = 5


def preflight(config: Config, ranks: int) -> Manifest:
    """The refusals that need no torch, so that they come at once."""
    lay_out(config, ranks)
    manifest = read_manifest(Path(config.data.path).expanduser())
    if not manifest.count("train"):
        raise UserError(f"{config.data.path} holds no training puzzles; build it with --train")
    return manifest


def keep_compiled_code() -> None:
    """torch's own cache is in /tmp, which a requeued job does not find again on another node."""
    with suppress(OSError, RuntimeError):
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cmm-dist"
        cache.mkdir(parents=True, exist_ok=True)
        os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", str(cache / "inductor"))


def run_rank(config: Config, ranks: int) -> int:
    manifest = preflight(config, ranks)
    keep_compiled_code()
    with Interrupts(config.engine.timeout_seconds, supervised()) as interrupts:
        gc.disable()  # the imports make a million objects, and each collection walks them all
        import torch
        import torch._dynamo  # every torch optimizer imports it

        from cmm_dist.engine.world import join_world, leave_world

        world = join_world(config.engine)

        from cmm_dist.training.loop import train

        gc.freeze()
        gc.enable()
        try:
            finished = train(config, manifest, world, interrupts)
        except torch.OutOfMemoryError:
            from cmm_dist.planning.advice import out_of_memory_message

            raise UserError(
                out_of_memory_message(config, manifest.task, ranks, world.device)
            ) from None
        leave_world()
    # A launcher takes any other status than 0 for a crash; `spawn` reports the signal itself.
    return 0 if finished or supervised() or not interrupts.signal else 128 + interrupts.signal


def as_rank(action: Callable[[], int]) -> int:
    """Run `action` as one of possibly many ranks, of which only the first reports progress."""
    rank, alone = int(os.environ.get("RANK", 0)), os.environ.get("WORLD_SIZE", "1") == "1"
    if rank:
        log_to_stderr(logging.ERROR)
    if alone:
        return action()
    status, where = 1, f"rank {rank} on {os.uname().nodename}: " if rank else ""
    try:
        return action()
    except CmmError as error:
        status, message = error.exit_status, f"error: {where}{error}"
    except Exception as error:
        message = where + traceback.format_exc()
        if isinstance(error, RuntimeError) and _LOST_PEER.search(str(error)):
            cause = str(error).splitlines()[0]
            message = f"error: {where}lost contact with another rank ({cause})"
            time.sleep(1)  # that rank's own status is the one for the launcher to report
    if rank:
        # Most errors strike every rank. The launcher ends us once rank 0 has said it and left.
        time.sleep(_RANK_0_SPEAKS_FIRST_S)
    print(message, file=sys.stderr, flush=True)
    os._exit(status)  # an orderly exit would wait for ranks that may never answer
