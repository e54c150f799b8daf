"""The parts of `cmm check` that run a model. Every rank calls them, and every rank raises."""

import hashlib
import math
import resource
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import psutil
import torch
from torch import Tensor

from cmm_dist.config.loader import load_config, replace_settings
from cmm_dist.config.schema import Config
from cmm_dist.config.slots import lay_out
from cmm_dist.data.build import Recipe, build_shards
from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.data.shards.remote import fetch_shards
from cmm_dist.distributed.world import World
from cmm_dist.errors import CmmError, UserError
from cmm_dist.model.hardware import DTYPES
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.objective.segment import DryRun
from cmm_dist.tasks import Task
from cmm_dist.tools.plan.estimate import predict_step
from cmm_dist.tools.plan.gpus import gpu_to_plan_for
from cmm_dist.tools.plan.plan import benchmark_task, has_shards
from cmm_dist.training.memory import out_of_memory_message
from cmm_dist.training.setup import agree_on_precision, build_trainer, why_ranks_cannot_compile
from cmm_dist.training.trainer import Trainer

_TINY_FROM = "trm_sudoku_attention"  # a preset whose kernels differ between GPUs
_FP16_TOLERANCE = 0.03
_TIMED_STEPS, _SEGMENTS_A_STEP = 3, 4


def _tiny(world: World) -> tuple[Config, Task]:
    """A small and shallow model, since an untrained deep recursion magnifies any rounding."""
    settings = {
        "model.hidden_size": 32,
        "model.heads": 1,
        "model.layers": 1,
        "model.h_cycles": 1,
        "model.l_cycles": 1,
        "train.batch_size": 2 * world.size,
        "engine.precision": "fp16",
        "engine.compile": False,
    }
    config = load_config(_TINY_FROM, settings)
    return config, benchmark_task(config)


def _tiny_network(world: World) -> tuple[Config, Network]:
    config, task = _tiny(world)
    torch.manual_seed(0)
    return config, Network(config.model, task).to(world.device)


@contextmanager
def _trainer(config: Config, world: World, generate: Task | None) -> Iterator[Trainer]:
    """A trainer on `data.path`, or on a few generated puzzles of the task `generate`."""
    with ExitStack() as stack:
        if generate:  # each rank makes the same shards, so that no shared folder is needed
            shards = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "shards"
            sizes: dict[str, Any] = {"count": 4, "test_count": 1, "validation": 0, "augment": 0}
            build_shards(Recipe(shards, generate.name, generate=True, size=generate.size, **sizes))
            config = replace_settings(config, {"data.path": str(shards)})
        trainer, _ = build_trainer(config, world, read_manifest(fetch_shards(config.data.path)))
        stack.callback(trainer.batches.close)
        yield trainer


def _digest(trainer: Trainer) -> str:
    flat = torch.cat([weight.flatten() for weight in trainer.engine.state_dict().values()])
    return hashlib.sha256(flat.cpu().numpy().tobytes()).hexdigest()


def fp16_step(world: World) -> str:
    config, task = _tiny(world)
    with _trainer(config, world, task) as trainer:
        before = _digest(trainer)
        # The trainer raises once the loss scale can fall no further.
        while (report := trainer.step(lambda: False, lambda: 0.0)).overflowed:
            pass
    digests = world.collect(_digest(trainer))
    if len(set(digests)) > 1 or digests[0] == before:
        raise CmmError("the step left the weights unchanged, or different from rank to rank")
    return (
        f"loss {report.losses['lm']:.3f} at loss scale {trainer.scale.value:g}; "
        "the weights moved, and are the same on every rank"
    )


def fp16_against_fp32(world: World) -> str:
    config, network = _tiny_network(world)
    layout = lay_out(config, world.size)

    def outputs(dtype: torch.dtype) -> list[Tensor]:
        dry_run = DryRun(config, layout, layout.shares[0], network, dtype, world.device)
        outcome = dry_run.run(Recursion(network, Execution(dtype)))
        loss = 256 * world.size * outcome.terms["lm"]  # scaled, as in training
        gradients = torch.autograd.grad(loss, list(network.parameters()), materialize_grads=True)
        return [outcome.carry.z_h.float(), torch.cat([part.flatten() for part in gradients])]

    pairs = zip(outputs(torch.float16), outputs(torch.float32), strict=True)
    errors = world.collect([float((half - full).norm() / full.norm()) for half, full in pairs])
    rank = int(torch.tensor(errors).nan_to_num(math.inf).amax(1).argmax())
    state, gradient = errors[rank]
    found = f"fp16 differs from fp32 by {state:.2%} in z_H and {gradient:.2%} in the gradient"
    if not (state < _FP16_TOLERANCE and gradient < _FP16_TOLERANCE):
        raise CmmError(f"on rank {rank}, {found}. Train with engine.precision=fp32")
    return found


def compilation(world: World) -> str:
    config, network = _tiny_network(world)
    precision, started = agree_on_precision("auto", world), time.perf_counter()
    on_gpu = world.device.type == "cuda"
    execution = Execution.of_training(config.engine, DTYPES[precision], True, on_gpu)
    if failure := why_ranks_cannot_compile(config, world, network, execution):
        raise CmmError(failure)
    seconds = time.perf_counter() - started
    return f"compiled {precision} agrees with uncompiled, forward and backward ({seconds:.0f} s)"


class PeakMemory:
    """The most bytes of tensors on a GPU, or on a CPU the process's growth since this was made."""

    def __init__(self) -> None:
        self._resident = psutil.Process().memory_info().rss

    def bytes(self, device: torch.device) -> int:
        if device.type == "cuda":
            return torch.cuda.max_memory_allocated(device)
        return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - self._resident


def _step_seconds(trainer: Trainer) -> float:
    started = time.perf_counter()
    trainer.step(lambda: False, lambda: 0.0)  # its report waits for the device
    return time.perf_counter() - started


def measure(config: Config, world: World) -> str:
    """Time a few short steps of `config`, and compare them with the plan for the same steps."""
    segments = min(config.train.segments_per_step, _SEGMENTS_A_STEP)
    config = replace_settings(config, {"train.segments_per_step": segments})
    built = all(world.collect(has_shards(config)))
    task = read_manifest(fetch_shards(config.data.path)).task if built else benchmark_task(config)
    if not (built or task.has("generate")):
        raise UserError(f"{task} cannot be generated; build the shards at {config.data.path} first")
    memory = PeakMemory()
    try:
        with _trainer(config, world, None if built else task) as trainer:
            _, *seconds = (_step_seconds(trainer) for _ in range(1 + _TIMED_STEPS))
    except torch.OutOfMemoryError:
        raise UserError(out_of_memory_message(config, task, world.size, world.device)) from None
    peak = max(world.collect(memory.bytes(world.device)))

    execution = trainer.execution
    precision = next(name for name, dtype in DTYPES.items() if dtype == execution.dtype)
    name, gpu = gpu_to_plan_for(world.device, execution.dtype)
    plan = predict_step(config, task, precision, execution.compile, world.size, gpu)
    work = config.train.batch_size * segments
    return (
        f"{task}, {precision}, {'compiled' if execution.compile else 'not compiled'}: "
        f"{work / statistics.median(seconds):,.1f} sample-segments/s and a peak of "
        f"{peak / 1e6:,.0f} MB per rank; cmm plan gives {work / plan.seconds:,.0f} on "
        f"{world.size} x {name} before network time, and {plan.peak_bytes / 1e6:,.0f} MB"
    )
