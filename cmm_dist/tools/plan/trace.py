"""Memory, FLOPs, bytes and launches of one micro-batch, read off a dry run of the real objective.

The tensors are fake: they have shapes and types, and no data. The figures therefore follow the
code for every setting, with no second copy of the model as formulas.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from cmm_dist.config.schema import Config
from cmm_dist.config.slots import Layout
from cmm_dist.model.compiling import compiled_by
from cmm_dist.model.meter import Work
from cmm_dist.model.network import network_to_train
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.objective.gradients import differentiate_apart
from cmm_dist.objective.rehearsal import Rehearsal
from cmm_dist.objective.watch import measuring_period
from cmm_dist.tasks import Task
from cmm_dist.tools.plan.fusion import FusionMeter


class Cost(NamedTuple):
    """Of one micro-batch."""

    segment: Work = Work()  # forward and backward
    balance: Work = Work()  # the extra backward passes for the terms' norms, a step on average


@dataclass(frozen=True)
class Trace:
    peak_bytes: int  # uncompiled, beyond the weights, their state and the carry
    flops_per_slot: float  # one uncompiled segment, forward and backward, in matrix products
    balance_flops_per_slot: float  # the extra backward passes for the terms' norms, a step
    slots: int = 1
    uncompiled: Cost = field(default_factory=Cost)
    compiled: Cost = field(default_factory=Cost)
    kept_bytes: int = 0  # the most that compiling adds to the peak


def trace_segment(config: Config, task: Task, layout: Layout, dtype: torch.dtype) -> Trace:
    """For the largest micro-batch of `layout`, on a GPU."""
    slots, cpu = layout.pieces(0)[0], torch.device("cpu")
    execution = Execution.of_training(config.engine, dtype, compile=True, on_gpu=True)
    execution = replace(execution, sum_together=False)  # the peak is to be that of plain code
    with torch.device("meta"):
        network = network_to_train(config, task)
    with FakeTensorMode(allow_non_fake_inputs=True):
        for module in network.modules():
            for name, buffer in module.named_buffers(recurse=False):
                setattr(module, name, torch.empty(buffer.shape))
        parameters = {
            name: torch.empty(parameter.shape, requires_grad=True)
            for name, parameter in network.named_parameters()
        }
        rehearsal = Rehearsal(config, layout, slots, network, execution.state_dtype, cpu)
        meter = FusionMeter([*parameters.values(), *network.buffers(), *rehearsal.carry])
        with meter, compiled_by(meter.compiler):
            aliases = {name: parameter.view_as(parameter) for name, parameter in parameters.items()}
            losses = rehearsal(Recursion(network, execution, aliases)).losses
            forward = meter.work, meter.fused
            if config.loss.measured:
                differentiate_apart(losses, aliases, network.last_shared_layer)
            apart, kept = (meter.work, meter.fused), meter.kept_bytes
            torch.stack(list(losses.values())).sum().backward()

    def cost(forward: Work, with_apart: Work, everything: Work) -> Cost:
        backward = everything - with_apart
        extra = with_apart - forward - backward if config.loss.measured else Work()
        return Cost(forward + backward, 1 / measuring_period(config) * extra)

    plain, fused = map(cost, forward, apart, (meter.work, meter.fused))
    flops, balance_flops = (work.flops / len(slots) for work in plain)
    return Trace(
        meter.peak, flops, balance_flops, len(slots), plain, fused, meter.kept_bytes - kept
    )
