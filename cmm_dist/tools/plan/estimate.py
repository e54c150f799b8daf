"""What a rank sends in a step, and how long a step takes."""

from dataclasses import replace
from typing import NamedTuple

from cmm_dist.config.loader import replace_settings
from cmm_dist.config.schema import Config, Precision
from cmm_dist.config.slots import lay_out
from cmm_dist.model.meter import Work
from cmm_dist.objective.balance import measuring_period
from cmm_dist.plugins import traits
from cmm_dist.tasks import Task
from cmm_dist.tools.plan.gpus import Gpu
from cmm_dist.training.memory import FLOAT_BYTES, MemoryEstimator
from cmm_dist.training.trace import Trace

UTILISATION = 0.6  # the share of the data sheet's peak that a matrix product reaches
_OF_BANDWIDTH = 0.8  # the share of the data sheet's bandwidth that a kernel reaches
LAUNCH_US = 10.0  # the host's time for one kernel launch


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


class Estimator(MemoryEstimator):
    def traffic(self, ranks: int) -> tuple[Traffic, float]:
        """Bytes, and the number of collectives that carry them, in an average step."""
        config, layout = self.config, lay_out(self.config, ranks)
        network, weights = self.network, self.weight_bytes
        shared_layer = FLOAT_BYTES * network.get_parameter(network.last_shared_layer).numel()
        stage, segments = config.engine.zero_stage, config.train.segments_per_step
        backwards, ring = segments * layout.micro_batches, (ranks - 1) / ranks
        reductions = backwards if stage >= 2 else 1
        gradients = reductions * ring * weights * (1 if stage == 3 else 2)
        # ZeRO 3 gathers the weights for each micro-batch and for the EMA.
        gatherings = [0, 1, 1, backwards + 1][stage]
        sizes = {"state": self.state_bytes, "tokens": 2 * self.task.seq_len}
        rows = [sizes[what] for n in config.loss.active if (what := traits("loss", n).gathers)]
        rows *= layout.gathers * segments
        balancing = config.loss.measured / measuring_period(config)
        traffic = Traffic(
            gradients,
            gatherings * ring * weights,
            sum(rows) * len(layout.shares[0]) * (ranks - 1),
            balancing * 2 * ring * len(config.loss.active) * shared_layer,
            segments * len(layout.shares[0]) * (ranks - 1) * self.embedding_bytes,
        )
        others = len(rows) + balancing + 2 * self.task.few_shot + 1
        return traffic, (reductions + gatherings + others) * (ranks > 1)

    def flops_per_slot(self, trace: Trace) -> float:
        """The FLOPs of one slot's matrix products in one uncompiled optimizer step."""
        segment, balance = trace.uncompiled
        return (self.config.train.segments_per_step * segment.flops + balance.flops) / trace.slots

    def step_work(self, trace: Trace, ranks: int, compiled: bool) -> Work:
        """The fullest rank's work. Launches grow with micro-batches, and the rest with slots."""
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


class Prediction(NamedTuple):
    """For one step of the fullest rank, without the time on the network."""

    seconds: float
    peak_bytes: float
    flops: float


def predict_step(
    config: Config, task: Task, precision: Precision, compiled: bool, ranks: int, gpu: Gpu
) -> Prediction:
    """The plan's figures for a trainer that has chosen its precision and whether to compile."""
    estimator = Estimator(replace_settings(config, {"engine.compile": compiled}), task, precision)
    trace = estimator.trace(lay_out(config, ranks))
    work = estimator.step_work(trace, ranks, compiled)
    seconds = estimator.seconds(work, gpu).total
    return Prediction(seconds, sum(estimator.memory(ranks, trace)), work.flops)
