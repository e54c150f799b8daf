"""What a rank holds, what it sends, and how long a step takes."""

import math
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from cmm_dist.config.schema import Config, Precision
from cmm_dist.config.slots import Layout, lay_out
from cmm_dist.model.hardware import DTYPES
from cmm_dist.model.meter import Work
from cmm_dist.model.network import Network, network_to_train
from cmm_dist.objective.watch import measuring_period
from cmm_dist.plugins import traits
from cmm_dist.tasks import Task
from cmm_dist.tools.plan.trace import Trace, trace_segment

_FLOAT = 4
_CONTEXT_BYTES = 1.0e9  # CUDA, cuBLAS and NCCL
_FRAGMENTATION = 1.1
_OF_BANDWIDTH = 0.8  # what a kernel reaches of the data sheet's
UTILISATION, LAUNCH_US = 0.6, 10.0  # of the peak in a matrix product; the host's time for a launch


class Gpu(NamedTuple):
    memory: float
    fp32_flops: float
    fp16_flops: float
    bandwidth: float = math.inf  # of its memory, in bytes a second
    bf16: bool = True


# NVIDIA's data sheets: dense products that sum in fp32, and the memory that is left with ECC on.
GPUS = {
    "v100": Gpu(16 * 2**30, 14e12, 112e12, 900e9, bf16=False),
    "t4": Gpu(15 * 2**30, 8.1e12, 65e12, 320e9, bf16=False),
    "a100": Gpu(40 * 2**30, 19.5e12, 312e12, 1555e9),
    "h100": Gpu(79.5 * 2**30, 67e12, 989e12, 3350e9),
    "l4": Gpu(22.5 * 2**30, 30.3e12, 121e12, 300e9),
    "a10": Gpu(22.5 * 2**30, 31.2e12, 125e12, 600e9),
    "rtx3090": Gpu(24 * 2**30, 35.6e12, 71e12, 936e9),
    "rtx4090": Gpu(24 * 2**30, 82.6e12, 165e12, 1008e9),
}


def gpu_called(name: str) -> str | None:
    """The key of GPUS for what a user or a driver calls it, such as "Tesla V100-SXM2-16GB"."""
    words = re.split(r"[^a-z0-9]+", re.sub(r"rtx[ _-]", "rtx", name.lower()))
    return next((key for key in GPUS if {key, key.removeprefix("rtx")} & set(words)), None)


class Memory(NamedTuple):
    """Bytes of tensors on the fullest rank."""

    weights: float  # with their EMA
    optimizer: float  # gradients, moments and ZeRO's buffers
    carry: float
    activations: float
    embeddings: float = 0  # ARC's table, whole on every rank

    @property
    def with_overhead(self) -> float:
        return sum(self) * _FRAGMENTATION + _CONTEXT_BYTES


class Traffic(NamedTuple):
    """What one rank sends in an optimizer step, if collectives run as rings."""

    gradients: float
    weights: float
    repulsion: float
    balance: float
    embeddings: float = 0  # the gradients of the rows that were used


class Seconds(NamedTuple):
    products: float
    elementwise: float
    launches: float

    @property
    def total(self) -> float:
        """The host launches kernels while the GPU runs earlier ones."""
        return max(self.products + self.elementwise, self.launches)


@dataclass(frozen=True)
class Estimator:
    config: Config
    task: Task
    precision: Precision

    def network(self) -> Network:
        with torch.device("meta"):
            return network_to_train(self.config, self.task)

    def trace(self, layout: Layout) -> Trace:
        return trace_segment(self.config, self.task, layout, DTYPES[self.precision])

    def _sizes(self) -> tuple[int, int, int]:
        """Bytes of all weights, of AlgGradNorm's layer, and of one slot's z_H."""
        network = self.network()
        dtype = torch.float32 if self.config.engine.fp32_states else DTYPES[self.precision]
        return (
            _FLOAT * sum(parameter.numel() for parameter in network.parameters()),
            _FLOAT * network.get_parameter(network.last_shared_layer).numel(),
            network.ends.tokens * self.config.model.hidden_size * dtype.itemsize,
        )

    def _embedding_bytes(self) -> int:
        return _FLOAT * self.network().ends.puzzle_width

    def memory(self, ranks: int, trace: Trace | None = None) -> Memory:
        layout, stage = lay_out(self.config, ranks), self.config.engine.zero_stage
        weights, _, state = self._sizes()
        # Gradients and two moments. ZeRO adds its own copy of a rank's piece of the weights.
        optimizer = [3, 1 + 3 / ranks, 4 / ranks, 4 / ranks][stage] * weights
        carry = len(layout.shares[0]) * 2 * (state + 2 * 8 * self.task.seq_len)
        trace = trace or self.trace(layout)
        kept = 0 if self.config.engine.compile is False else trace.kept_bytes
        table = self.task.embedding_rows * self._embedding_bytes()
        return Memory(2 * weights, optimizer, carry, trace.peak_bytes + kept, table)

    def traffic(self, ranks: int) -> tuple[Traffic, float]:
        """Bytes, and the number of collectives that carry them, in an average step."""
        config, layout = self.config, lay_out(self.config, ranks)
        weights, shared_layer, state = self._sizes()
        stage, segments = config.engine.zero_stage, config.train.segments_per_step
        passes, ring = segments * layout.micro_batches, (ranks - 1) / ranks
        reductions = passes if stage >= 2 else 1
        gradients = reductions * ring * weights * (1 if stage == 3 else 2)
        gatherings = [0, 1, 1, passes + 1][stage]  # ZeRO 3 gathers for each pass and the EMA
        sizes = {"state": state, "tokens": 2 * self.task.seq_len}
        rows = [sizes[what] for n in config.loss.active if (what := traits("loss", n).gathers)]
        rows *= layout.gathers * segments
        balancing = config.loss.measured / measuring_period(config)
        traffic = Traffic(
            gradients,
            gatherings * ring * weights,
            sum(rows) * len(layout.shares[0]) * (ranks - 1),
            balancing * 2 * ring * len(config.loss.active) * shared_layer,
            segments * len(layout.shares[0]) * (ranks - 1) * self._embedding_bytes(),
        )
        others = len(rows) + balancing + 2 * self.task.few_shot + 1
        return traffic, (reductions + gatherings + others) * (ranks > 1)

    def flops_per_slot(self, trace: Trace) -> float:
        """In one optimizer step."""
        segments = self.config.train.segments_per_step
        return segments * trace.flops_per_slot + trace.balance_flops_per_slot

    def step_work(self, trace: Trace, ranks: int, compiled: bool) -> Work:
        """Of the fullest rank. Launches follow its micro-batches, and all else its slots."""
        layout, cost = lay_out(self.config, ranks), trace.compiled if compiled else trace.uncompiled
        traced = self.config.train.segments_per_step * cost.segment + cost.balance
        work = len(layout.shares[0]) / trace.slots * traced
        return replace(work, launches=layout.micro_batches * traced.launches)

    def seconds(
        self, work: Work, gpu: Gpu, utilisation: float = UTILISATION, launch_us: float = LAUNCH_US
    ) -> Seconds:
        peak = gpu.fp32_flops if self.precision == "fp32" else gpu.fp16_flops
        bandwidth = _OF_BANDWIDTH * gpu.bandwidth
        return Seconds(
            max(work.flops / (utilisation * peak), work.product_bytes / bandwidth),
            work.elementwise_bytes / bandwidth,
            work.launches * launch_us * 1e-6,
        )
