"""The whole plan of a run, as `cmm plan` prints it."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.data.shards.remote import shard_folder
from cmm_dist.errors import UserError
from cmm_dist.planning.advice import settings_that_fit, with_changes
from cmm_dist.planning.estimate import GPUS, Estimator
from cmm_dist.settings.schedule import Schedule
from cmm_dist.settings.schema import Config
from cmm_dist.settings.slots import lay_out
from cmm_dist.tasks import Task, get_task

_BENCHMARK_PUZZLES = 1000
_BENCHMARK_SIZES = {"sudoku": 9, "maze": 30}


@dataclass(frozen=True)
class Cluster:
    gpu: str
    gigabits: float
    latency_us: float
    utilisation: float


def _data(config: Config, task_name: str | None) -> tuple[Task, int, str]:
    """The shards' task and size if they are built already, else the benchmark's."""
    folder = Path() if task_name else shard_folder(config.data.path)
    if task_name is None and folder.exists():
        manifest = read_manifest(folder)
        return manifest.task, max(1, manifest.base_puzzles), f"the shards in {folder}"
    name = task_name or ("maze" if "maze" in f"{folder} {config.run.dir}".lower() else "sudoku")
    origin = "--task" if task_name else f"assumed, as {folder} is not built yet"
    return get_task(name, _BENCHMARK_SIZES[name]), _BENCHMARK_PUZZLES, origin


def _scaling(estimator: Estimator, cluster: Cluster, flops: float, steps: int) -> list[Any]:
    """Arithmetic and communication one after the other; the slowest rank sets the pace."""
    gpu = GPUS[cluster.gpu]
    peak = gpu.fp32_flops if estimator.precision == "fp32" else gpu.fp16_flops
    slot_seconds = flops / (peak * cluster.utilisation)

    def row(ranks: int) -> dict[str, float]:
        slots = len(lay_out(estimator.config, ranks).shares[0])
        traffic, collectives = estimator.traffic(ranks)
        waiting = collectives * 2 * (ranks - 1) * cluster.latency_us * 1e-6
        seconds = slots * slot_seconds + sum(traffic) * 8 / (cluster.gigabits * 1e9) + waiting
        return {
            "ranks": ranks,
            "slots": slots,
            "bytes_sent": round(sum(traffic)),
            "seconds_per_step": seconds,
            "hours": seconds * steps / 3600,
            "efficiency": estimator.config.train.batch_size * slot_seconds / (ranks * seconds),
        }

    return [row(2**n) for n in range(9) if 2**n <= estimator.config.train.batch_size]


def make_plan(
    config: Config, ranks: int, cluster: Cluster, task_name: str | None
) -> dict[str, Any]:
    if config.engine.precision == "bf16":
        raise UserError(f"a {cluster.gpu.upper()} has no bf16; use engine.precision=fp16 or auto")
    task, puzzles, origin = _data(config, task_name)
    estimator = Estimator(config, task, "fp32" if config.engine.precision == "fp32" else "fp16")
    layout, capacity = lay_out(config, ranks), GPUS[cluster.gpu].memory
    trace = estimator.trace(layout)
    memory, (traffic, collectives) = estimator.memory(ranks, trace), estimator.traffic(ranks)
    fits = memory.with_overhead <= capacity
    advice = []
    if not fits:
        fitting = settings_that_fit(estimator, ranks, capacity)
        advice.append(f"To fit, add {fitting}" if fitting else "To fit, lower model.hidden_size")
    elif config.engine.activation_checkpointing:
        keeping = with_changes(estimator, {"engine.activation_checkpointing": False})
        if keeping.memory(ranks).with_overhead <= capacity:
            advice.append("engine.activation_checkpointing=false also fits, and is faster")
    if traffic.repulsion > sum(traffic) / 2:
        advice.append(
            "Most bytes sent are z_H for the repulsion. A loss.repulsion_group that divides "
            f"a rank's {len(layout.shares[0])} slots, or is much smaller, spares them"
        )
    steps, flops = Schedule(config, puzzles).total_steps, estimator.flops_per_slot(trace)
    return {
        "estimate": True,
        "task": str(task),
        "data": origin,
        "ranks": ranks,
        "precision": estimator.precision,
        "parameters": estimator.network().parameter_count(),
        "slots": len(layout.shares[0]),
        "micro_batches": layout.micro_batches,
        "cluster": asdict(cluster),
        "memory_bytes": {name: round(size) for name, size in memory._asdict().items()}
        | {"total": round(sum(memory)), "with_overhead": round(memory.with_overhead)},
        "gpu_bytes": capacity,
        "fits": fits,
        "advice": advice,
        "steps": steps,
        "flops_per_step": flops * config.train.batch_size,
        "flops": flops * config.train.batch_size * steps,
        "bytes_sent_per_step": {name: round(size) for name, size in traffic._asdict().items()}
        | {"total": round(sum(traffic))},
        "collectives_per_step": collectives,
        "scaling": _scaling(estimator, cluster, flops, steps),
    }


def render_plan(plan: dict[str, Any]) -> str:
    def megabytes(sizes: dict[str, int]) -> list[str]:
        return [f"  {name.replace('_', ' '):<14}{n / 1e6:>10,.1f} MB" for name, n in sizes.items()]

    cluster = plan["cluster"]
    gpu = cluster["gpu"].upper()
    lines = [
        "Every figure is an estimate; none was measured on a GPU.",
        f"{plan['task']} ({plan['data']}), {plan['parameters']:,} parameters, {plan['precision']}",
        f"{plan['ranks']} x {gpu}, {plan['slots']} slots a rank, micro-batches: "
        f"{plan['micro_batches']}",
        "\nMemory a rank",
        *megabytes(plan["memory_bytes"]),
        f"  It {'fits' if plan['fits'] else 'does NOT fit'} a 16 GB {gpu}.",
        f"\nArithmetic: {plan['flops_per_step']:.3g} FLOPs a step, {plan['steps']:,} steps, "
        f"{plan['flops']:.3g} FLOPs in all",
        f"\nSent by a rank in a step, in {plan['collectives_per_step']} collectives",
        *megabytes(plan["bytes_sent_per_step"]),
        f"\nTime at {cluster['utilisation']:.0%} of the {gpu}'s peak, with "
        f"{cluster['gigabits']:g} Gbit/s and {cluster['latency_us']:g} us between ranks",
        "  ranks  slots  MB sent  s a step    hours  efficiency",
        *(
            f"{row['ranks']:>7}{row['slots']:>7}{row['bytes_sent'] / 1e6:>9,.1f}"
            f"{row['seconds_per_step']:>10.2f}{row['hours']:>9,.1f}{row['efficiency']:>12.0%}"
            for row in plan["scaling"]
        ),
        *(f"\n{line}." for line in plan["advice"]),
    ]
    return "\n".join(lines)
