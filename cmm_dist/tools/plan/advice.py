"""Which settings would make a run fit a GPU."""

from dataclasses import replace

import psutil
import torch

from cmm_dist.config.loader import replace_settings
from cmm_dist.config.schema import Config
from cmm_dist.config.slots import lay_out
from cmm_dist.errors import UserError
from cmm_dist.model.hardware import choose_precision
from cmm_dist.tasks import Task
from cmm_dist.tools.plan.estimate import Estimator
from cmm_dist.tools.plan.trace import Trace


def with_changes(estimator: Estimator, changes: dict[str, object]) -> Estimator:
    return replace(estimator, config=replace_settings(estimator.config, changes))


def as_arguments(changes: dict[str, object]) -> str:
    return " ".join(f"{key}={str(value).lower()}" for key, value in changes.items())


def settings_that_fit(estimator: Estimator, ranks: int, capacity: float) -> str | None:
    """The mildest change that fits. Checkpointing comes first: it leaves the objective as it is."""
    config = estimator.config
    layout = lay_out(config, ranks)
    candidates: list[dict[str, object]] = []
    recompute: dict[str, object] = {"engine.activation_checkpointing": True}
    if not config.engine.activation_checkpointing and config.loss.repels:
        candidates.append(recompute)
    slots = layout.largest_piece
    while slots > (2 if config.loss.repels else 1):
        slots = -(-slots // 2)
        smaller: dict[str, object] = {"train.micro_batch_size": slots}
        if layout.group > slots:
            smaller["loss.repulsion_group"] = slots
        candidates.append(smaller)
    if candidates:
        candidates.append(candidates[-1] | recompute)
    for changes in candidates:
        try:
            if with_changes(estimator, changes).memory(ranks).with_overhead <= capacity:
                return as_arguments(changes)
        except UserError:
            continue  # these slots cannot be dealt out that way
    return None


def refuse_what_cannot_fit(config: Config, task: Task, ranks: int) -> None:
    """Before it is allocated: a host that runs out of memory may end us without a word."""
    device, room = torch.device("cpu"), psutil.virtual_memory().total
    if torch.cuda.is_available():
        device, room = torch.device("cuda"), torch.cuda.get_device_properties(0).total_memory
    estimator = Estimator(config, task, choose_precision(config.engine.precision, device))
    needed = sum(estimator.memory(ranks, Trace(0, 0, 0)))
    remedy = "choose a mixer whose weights do not grow with the puzzle, such as attention"
    if needed <= room:  # Activations are only estimated, so they get the benefit of the doubt.
        if (needed := sum(estimator.memory(ranks))) <= 2 * room:
            return
        remedy = "lower train.micro_batch_size"
    raise UserError(
        f"with {task.seq_len:,} cells a puzzle, this run needs about {needed / 1e9:,.0f} GB of "
        f"memory, and there are {room / 1e9:,.0f}. Leave out the largest puzzles, or {remedy}; "
        "`cmm plan` shows the estimate"
    )


def out_of_memory_message(
    config: Config, task: Task, ranks: int, device: torch.device, on_host: bool = False
) -> str:
    estimator = Estimator(config, task, choose_precision(config.engine.precision, device))
    memory = estimator.memory(ranks)
    # Whatever the estimate says, this much did not fit: ask for clearly less.
    capacity = memory._replace(activations=0.7 * memory.activations).with_overhead
    if device.type == "cuda":
        capacity = min(capacity, torch.cuda.get_device_properties(device).total_memory)
    fitting = settings_that_fit(estimator, ranks, capacity)
    remedy = f"Add {fitting}, or use more ranks" if fitting else "Lower model.hidden_size"
    slots = lay_out(config, ranks).largest_piece
    return (
        f"out of {'GPU ' * (not on_host)}memory with {slots} slots at a time, which need an "
        f"estimated {memory.with_overhead / 1e9:.1f} GB. {remedy}; `cmm plan` shows the estimate"
    )
