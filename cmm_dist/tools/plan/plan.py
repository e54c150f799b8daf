"""The whole plan of a run, as `cmm plan` prints it."""

from dataclasses import asdict, dataclass
from typing import Any

from cmm_dist.config.schedule import Schedule
from cmm_dist.config.schema import Config
from cmm_dist.config.slots import lay_out
from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.data.shards.remote import shard_folder
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task, board_kinds, kind_named
from cmm_dist.tools.plan.estimate import LAUNCH_US, Estimator
from cmm_dist.tools.plan.gpus import GPUS, Gpu
from cmm_dist.training.trace import Trace

_WAYS = {"compiled": True, "uncompiled": False}


@dataclass(frozen=True)
class Cluster:
    gpu: str
    gigabits: float
    latency_us: float
    utilisation: float
    launch_us: float = LAUNCH_US
    sheet: Gpu | None = None  # for a GPU that differs from those of GPUS

    @property
    def device(self) -> Gpu:
        return self.sheet or GPUS[self.gpu]


def has_shards(config: Config) -> bool:
    return shard_folder(config.data.path).exists()


def benchmark_task(config: Config, name: str | None = None) -> Task:
    """For a run without shards: the task named, or else that of `data.task`."""
    name = name or config.data.task
    kind = kind_named(name) if name else board_kinds()[0]
    if not getattr(kind, "benchmark_size", 0):
        raise UserError(
            f"the task {name} has no benchmark to take sizes from; build its shards, name them in "
            "data.path, and leave out --task"
        )
    return kind(kind.benchmark_size)


def _data(config: Config, task_name: str | None) -> tuple[Task, int, str]:
    """The task, the number of training puzzles, and where those two come from."""
    path = config.data.path
    if task_name is None and has_shards(config):
        manifest = read_manifest(shard_folder(path))
        return manifest.task, max(1, manifest.base_puzzles), f"the shards in {path}"
    origin = "--task" if task_name else f"assumed, as {path} is not built yet"
    task = benchmark_task(config, task_name)
    return task, task.benchmark_puzzles, origin


def _computing(
    estimator: Estimator, cluster: Cluster, trace: Trace, ranks: int, compiled: bool
) -> dict[str, Any]:
    work = estimator.step_work(trace, ranks, compiled)
    seconds = estimator.seconds(work, cluster.device, cluster.utilisation, cluster.launch_us)
    return asdict(work) | {"seconds": seconds._asdict() | {"total": seconds.total}}


def _scaling(estimator: Estimator, cluster: Cluster, trace: Trace, steps: int) -> list[Any]:
    """Computing and communication one after the other; the slowest rank sets the pace."""
    config = estimator.config
    compiled = config.engine.compile is not False

    def computing(ranks: int, compiled: bool) -> float:
        return _computing(estimator, cluster, trace, ranks, compiled)["seconds"]["total"]

    def row(ranks: int) -> dict[str, float]:
        traffic, collectives = estimator.traffic(ranks)
        waiting = collectives * 2 * (ranks - 1) * cluster.latency_us * 1e-6
        talking = sum(traffic) * 8 / (cluster.gigabits * 1e9) + waiting
        seconds = computing(ranks, compiled) + talking
        return {
            "ranks": ranks,
            "slots": len(lay_out(config, ranks).shares[0]),
            "bytes_sent": round(sum(traffic)),
            "seconds_per_step": seconds,
            "seconds_per_step_uncompiled": computing(ranks, False) + talking,
            "hours": seconds * steps / 3600,
            "efficiency": computing(1, compiled) / (ranks * seconds),
        }

    return [row(2**n) for n in range(9) if 2**n <= config.train.batch_size]


def make_plan(
    config: Config, ranks: int, cluster: Cluster, task_name: str | None
) -> dict[str, Any]:
    precision = config.engine.precision
    if precision == "auto":
        precision = "bf16" if cluster.device.bf16 else "fp16"
    if precision == "bf16" and not cluster.device.bf16:
        raise UserError(f"a {cluster.gpu.upper()} has no bf16; use engine.precision=fp16 or auto")
    task, puzzles, origin = _data(config, task_name)
    estimator = Estimator(config, task, precision)
    layout, capacity = lay_out(config, ranks), cluster.device.memory
    trace = estimator.trace(layout)
    memory, (traffic, collectives) = estimator.memory(ranks, trace), estimator.traffic(ranks)
    fits = memory.with_overhead <= capacity
    advice = []
    if not fits:
        fitting = estimator.settings_that_fit(ranks, capacity)
        advice.append(f"To fit, add {fitting}" if fitting else "To fit, lower model.hidden_size")
    elif config.engine.activation_checkpointing:
        keeping = estimator.with_settings({"engine.activation_checkpointing": False})
        if keeping.memory(ranks).with_overhead <= capacity:
            advice.append("engine.activation_checkpointing=false also fits, and is faster")
    if traffic.repulsion > sum(traffic) / 2:
        advice.append(
            "Most bytes sent are z_H for the repulsion. To avoid them, choose a "
            f"loss.repulsion_group that divides a rank's {len(layout.shares[0])} slots, or that "
            "is much smaller"
        )
    steps, flops = Schedule(config, puzzles).total_steps, estimator.flops_per_slot(trace)
    return {
        "estimate": True,
        "task": str(task),
        "data": origin,
        "ranks": ranks,
        "precision": estimator.precision,
        "parameters": estimator.network.parameter_count(),
        "slots": len(layout.shares[0]),
        "micro_batches": layout.micro_batches,
        "cluster": asdict(cluster) | {"sheet": cluster.device._asdict()},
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
        "computing_per_step": {
            way: _computing(estimator, cluster, trace, ranks, compiled)
            for way, compiled in _WAYS.items()
        },
        "scaling": _scaling(estimator, cluster, trace, steps),
    }


def render_plan(plan: dict[str, Any]) -> str:
    def megabytes(sizes: dict[str, int]) -> list[str]:
        shown = [(name, n) for name, n in sizes.items() if n or name != "embeddings"]
        return [f"  {name.replace('_', ' '):<14}{n / 1e6:>10,.1f} MB" for name, n in shown]

    def computing(way: str, work: dict[str, Any]) -> str:
        seconds = "".join(f"{part:>13.2f}" for part in work["seconds"].values())
        gigabytes = work["elementwise_bytes"] / 1e9
        return f"  {way:<11}{work['launches']:>10,.0f}{gigabytes:>16,.0f}{seconds}"

    cluster = plan["cluster"]
    gpu = cluster["gpu"].upper()
    lines = [
        "Every figure is an estimate; none was measured on a GPU.",
        f"{plan['task']} ({plan['data']}), {plan['parameters']:,} parameters, {plan['precision']}",
        f"{plan['ranks']} x {gpu}, {plan['slots']} slots per rank, micro-batches: "
        f"{plan['micro_batches']}",
        "\nMemory per rank",
        *megabytes(plan["memory_bytes"]),
        f"  It {'fits' if plan['fits'] else 'does NOT fit'} the {gpu}'s "
        f"{plan['gpu_bytes'] / 2**30:g} GiB.",
        f"\nArithmetic: {plan['flops_per_step']:.3g} FLOPs per step, {plan['steps']:,} steps, "
        f"{plan['flops']:.3g} FLOPs in all",
        f"\nA rank's step, with products at {cluster['utilisation']:.0%} of the {gpu}'s peak and "
        f"{cluster['launch_us']:g} us per launch",
        f"{'launches':>23}  elementwise GB  s: products  elementwise     launches       in all",
        *(computing(way, work) for way, work in plan["computing_per_step"].items()),
        f"\nSent by a rank in an average step, in {plan['collectives_per_step']:.4g} collectives",
        *megabytes(plan["bytes_sent_per_step"]),
        f"\nTime with {cluster['gigabits']:g} Gbit/s and {cluster['latency_us']:g} us per hop",
        "  ranks  slots  MB sent    s/step    hours  efficiency  s uncompiled",
        *(
            f"{row['ranks']:>7}{row['slots']:>7}{row['bytes_sent'] / 1e6:>9,.1f}"
            f"{row['seconds_per_step']:>10.2f}{row['hours']:>9,.1f}{row['efficiency']:>12.0%}"
            f"{row['seconds_per_step_uncompiled']:>14.2f}"
            for row in plan["scaling"]
        ),
        *(f"\n{line}." for line in plan["advice"]),
    ]
    return "\n".join(lines)
