"""How much memory a rank needs, and which settings would make a run fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import psutil
import torch

from cmm_dist.config.loader import override_words, replace_settings
from cmm_dist.config.schema import Config, Precision
from cmm_dist.config.slots import Layout, lay_out
from cmm_dist.errors import UserError
from cmm_dist.model.hardware import DTYPES, choose_precision
from cmm_dist.model.network import Network, network_to_train
from cmm_dist.tasks import Task
from cmm_dist.training.trace import Trace, trace_segment

FLOAT_BYTES = 4
_CONTEXT_BYTES = 1.0e9  # CUDA, cuBLAS and NCCL
_FRAGMENTATION = 1.1


class Memory(NamedTuple):
    """Bytes of tensors on the fullest rank."""

    weights: float  # with their EMA
    optimizer: float  # gradients, optimizer state and ZeRO's buffers
    carry: float
    activations: float
    embeddings: float  # a few-shot task's table, which is whole on every rank

    @property
    def with_overhead(self) -> float:
        return sum(self) * _FRAGMENTATION + _CONTEXT_BYTES


@dataclass(frozen=True)
class MemoryEstimator:
    config: Config
    task: Task
    precision: Precision

    @cached_property
    def network(self) -> Network:
        with torch.device("meta"):
            return network_to_train(self.config, self.task)

    @property
    def weight_bytes(self) -> int:
        return FLOAT_BYTES * sum(parameter.numel() for parameter in self.network.parameters())

    @property
    def state_bytes(self) -> int:
        """The size of one slot's z_H."""
        dtype = torch.float32 if self.config.engine.fp32_states else DTYPES[self.precision]
        return self.network.ends.tokens * self.config.model.hidden_size * dtype.itemsize

    @property
    def embedding_bytes(self) -> int:
        """The size of one puzzle's embedding in a few-shot task."""
        return FLOAT_BYTES * self.network.ends.puzzle_width

    def with_settings(self, changes: dict[str, object]) -> Self:
        return replace(self, config=replace_settings(self.config, changes))

    def trace(self, layout: Layout) -> Trace:
        return trace_segment(self.config, self.task, layout, DTYPES[self.precision])

    def memory_at_rest(self, ranks: int) -> Memory:
        """Everything but the activations, which take a trace to find."""
        slots, weights = len(lay_out(self.config, ranks).shares[0]), self.weight_bytes
        # Gradients and two optimizer states. ZeRO adds its own copy of a rank's share of weights.
        copies = [3, 1 + 3 / ranks, 4 / ranks, 4 / ranks][self.config.engine.zero_stage]
        carry = slots * 2 * (self.state_bytes + 2 * 8 * self.task.seq_len)
        table = self.task.embedding_rows * self.embedding_bytes
        return Memory(2 * weights, copies * weights, carry, 0, table)

    def memory(self, ranks: int, trace: Trace | None = None) -> Memory:
        layout, dtype = lay_out(self.config, ranks), DTYPES[self.precision]
        trace = trace or trace_segment(self.config, self.task, layout, dtype, by_term=False)
        kept = 0 if self.config.engine.compile is False else trace.kept_bytes
        return self.memory_at_rest(ranks)._replace(activations=trace.peak_bytes + kept)

    def settings_that_fit(self, ranks: int, capacity: float) -> str | None:
        """The mildest overrides with which the run needs at most `capacity` bytes, if any do."""
        config, layout = self.config, lay_out(self.config, ranks)
        candidates: list[dict[str, object]] = []
        recompute: dict[str, object] = {"engine.activation_checkpointing": True}
        # Smaller micro-batches may split repulsion groups. Checkpointing leaves the loss as it is.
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
                if self.with_settings(changes).memory(ranks).with_overhead <= capacity:
                    return " ".join(override_words(changes)).lower()
            except UserError:
                continue  # the slots cannot be divided in that way
        return None


def refuse_what_cannot_fit(config: Config, task: Task, ranks: int) -> None:
    """Call this before allocating, since a host that runs out of memory may kill the process."""
    device, room = torch.device("cpu"), psutil.virtual_memory().total
    if torch.cuda.is_available():
        device, room = torch.device("cuda"), torch.cuda.get_device_properties(0).total_memory
    estimator = MemoryEstimator(config, task, choose_precision(config.engine.precision, device))
    needed = sum(estimator.memory_at_rest(ranks))
    remedy = "choose a mixer whose weights do not grow with the puzzle, such as attention"
    if needed <= room:  # Activations are only estimated, so they get the benefit of the doubt.
        if (needed := sum(estimator.memory(ranks))) <= 2 * room:
            return
        remedy = "lower train.micro_batch_size"
    raise UserError(
        f"with {task.seq_len:,} cells a puzzle, this run needs about {needed / 1e9:,.0f} "
        f"GB of memory, and the device has {room / 1e9:,.0f} GB. Leave out the largest puzzles, "
        f"or {remedy}; `cmm plan` shows the estimate"
    )


def out_of_memory_message(
    config: Config, task: Task, ranks: int, device: torch.device, on_host: bool = False
) -> str:
    estimator = MemoryEstimator(config, task, choose_precision(config.engine.precision, device))
    memory = estimator.memory(ranks)
    # Whatever the estimate says, this much did not fit, so look for settings that need less.
    capacity = memory._replace(activations=0.7 * memory.activations).with_overhead
    if device.type == "cuda":
        capacity = min(capacity, torch.cuda.get_device_properties(device).total_memory)
    fitting = estimator.settings_that_fit(ranks, capacity)
    remedy = f"Add {fitting}, or use more ranks" if fitting else "Lower model.hidden_size"
    slots = lay_out(config, ranks).largest_piece
    return (
        f"out of {'GPU ' * (not on_host)}memory with {slots} slots at a time, which need an "
        f"estimated {memory.with_overhead / 1e9:.1f} GB. {remedy}; `cmm plan` shows the estimate"
    )
