"""The parts of `cmm check` that run a model. Each is a collective, and raises on all ranks."""

import hashlib
import math
import resource
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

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
from cmm_dist.model.hardware import DTYPES, describe_device
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.objective.rehearsal import Rehearsal
from cmm_dist.tasks import Task
from cmm_dist.tools.plan.advice import out_of_memory_message
from cmm_dist.tools.plan.estimate import GPUS, Estimator, Gpu, gpu_called
from cmm_dist.tools.plan.plan import benchmark_task, has_shards
from cmm_dist.training.execution import agree_on_precision, why_ranks_cannot_compile
from cmm_dist.training.setup import build_trainer
from cmm_dist.training.trainer import Trainer

_TINY_FROM = "trm_sudoku_attention"  # a preset whose kernels differ between GPUs
_FP16_TOLERANCE = 0.03
_TIMED_STEPS, _SEGMENTS_A_STEP = 3, 4


def _tiny(world: World) -> tuple[Config, Task]:
    """Shallow, since an untrained deep recursion magnifies any rounding."""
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
    config = load_config(_TINY_FROM, [f"{key}={value}" for key, value in settings.items()])
    return config, benchmark_task(config)


def _tiny_network(world: World) -> tuple[Config, Network]:
    config, task = _tiny(world)
    torch.manual_seed(0)
    return config, Network(config.model, task).to(world.device)


@contextmanager
def _trainer(config: Config, world: World, generate: Task | None) -> Iterator[Trainer]:
    with ExitStack() as stack:
        if generate:  # each rank makes the same shards, so that no shared folder is needed
            shards = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "shards"
            build_shards(
                Recipe(
                    shards,
                    generate.name,
                    generate=True,
                    size=generate.size,
                    count=4,
                    test_count=1,
                    augment=0,
                )
            )
            config = replace_settings(config, {"data.path": str(shards)})
        trainer, _ = build_trainer(config, world, read_manifest(fetch_shards(config.data.path)))
        stack.callback(trainer.feed.close)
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
        rehearsal = Rehearsal(config, layout, layout.shares[0], network, dtype, world.device)
        outcome = rehearsal(Recursion(network, Execution(dtype)))
        loss = 256 * world.size * outcome.losses["lm"]  # scaled, as in training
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


def _peak_bytes(device: torch.device, resident_before: int) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - resident_before


def _step_seconds(trainer: Trainer) -> float:
    started = time.perf_counter()
    trainer.step(lambda: False, lambda: 0.0)  # its report waits for the device
    return time.perf_counter() - started


def _rate(work: float, action: Callable[[], Tensor]) -> float:
    """`work` a second, at the best of a few tries."""
    seconds = []
    for _ in range(5):
        started = time.perf_counter()
        action().flatten()[0].item()  # reading it waits for the device
        seconds.append(time.perf_counter() - started)
    return work / min(seconds)


def _as_planned(device: torch.device, dtype: torch.dtype, side: int = 8192) -> tuple[str, Gpu]:
    """A GPU that `cmm plan` does not know is described by what it reaches. A CPU gets a V100."""
    name = describe_device(device)
    if known := "v100" if name == "CPU" else gpu_called(name):
        return known.upper(), GPUS[known]
    matrix = torch.ones(side, side, dtype=dtype, device=device)
    flops = _rate(2 * side**3, lambda: matrix @ matrix)
    bandwidth = _rate(2 * matrix.nbytes, matrix.clone)
    rates = f"measured at {flops / 1e12:.3g} TFLOPS and {bandwidth / 1e9:.3g} GB/s"
    return f"{name} ({rates})", Gpu(math.inf, flops, flops, bandwidth)


def measure(config: Config, world: World) -> str:
    """A few short steps of `config`, beside the plan for the same steps."""
    segments = min(config.train.segments_per_step, _SEGMENTS_A_STEP)
    config = replace_settings(config, {"train.segments_per_step": segments})
    built = all(world.collect(has_shards(config)))
    task = read_manifest(fetch_shards(config.data.path)).task if built else benchmark_task(config)
    if not (built or task.has("generate")):
        raise UserError(f"{task} cannot be generated; build the shards at {config.data.path} first")
    resident = psutil.Process().memory_info().rss
    try:
        with _trainer(config, world, None if built else task) as trainer:
            _, *seconds = (_step_seconds(trainer) for _ in range(1 + _TIMED_STEPS))
    except torch.OutOfMemoryError:
        raise UserError(out_of_memory_message(config, task, world.size, world.device)) from None
    peak = max(world.collect(_peak_bytes(world.device, resident)))

    execution = trainer.execution
    precision = next(name for name, dtype in DTYPES.items() if dtype == execution.dtype)
    as_run = replace_settings(config, {"engine.compile": execution.compile})
    estimator = Estimator(as_run, task, precision)
    trace = estimator.trace(trainer.layout)
    name, gpu = _as_planned(world.device, execution.dtype)
    planned = estimator.seconds(estimator.step_work(trace, world.size, execution.compile), gpu)
    work = config.train.batch_size * segments
    return (
        f"{task}, {precision}, {'compiled' if execution.compile else 'not compiled'}: "
        f"{work / statistics.median(seconds):,.1f} sample-segments/s and a peak of "
        f"{peak / 1e6:,.0f} MB a rank; cmm plan gives {work / planned.total:,.0f} on "
        f"{world.size} x {name} before network time, and "
        f"{sum(estimator.memory(world.size, trace)) / 1e6:,.0f} MB"
    )
