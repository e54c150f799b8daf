"""Memory, FLOPs, bytes and launches of one micro-batch, read off a dry run of the real objective.

The tensors are fake: they have shapes and types, and no data. The figures therefore follow the
code for every setting, with no second copy of the model as formulas.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode

from cmm_dist.config.schema import Config
from cmm_dist.config.slots import Layout
from cmm_dist.model.compiling import Function, compiled_by
from cmm_dist.model.gradients import worth_keeping
from cmm_dist.model.meter import Meter, Work, bytes_of, tensors_in
from cmm_dist.model.network import network_to_train
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.objective.balance import differentiate_apart, measuring_period
from cmm_dist.objective.segment import DryRun
from cmm_dist.tasks import Task


class Cost(NamedTuple):
    """The work of one micro-batch."""

    segment: Work  # one segment, forward and backward
    balance: Work  # the extra backward passes that measure each term's gradient, per average step


class Trace(NamedTuple):
    slots: int
    uncompiled: Cost
    compiled: Cost
    peak_bytes: int  # of uncompiled code, beyond the weights, the optimizer state and the carry
    kept_bytes: int  # the most that compiling adds to that peak


class _CompiledMeter(Meter):
    """Counts uncompiled code in `work`, and estimates the same code compiled in `compiled`.

    In a compiled call, each matrix product is followed by one fused kernel, and those kernels write
    what the products read and read what the products write. A test holds this estimate against the
    kernels that Inductor writes for a V100.
    """

    def __init__(self, existing: Iterable[Tensor]) -> None:
        super().__init__(existing)
        self.compiled = Work()
        self.kept_bytes = 0  # what compiled code keeps under checkpointing, and plain code repeats
        self._in_call = False
        self._nodes_of_calls: set[int] = set()

    def compiler(self, function: Function) -> Function:
        """For `compiled_by`. It compiles nothing, and notes the autograd nodes of each call."""

        def call(*args: Any, **named: Any) -> Tensor:
            outer, first = self._in_call, torch.autograd._get_sequence_nr()
            self._in_call = True
            result = function(*args, **named)
            self._in_call = outer
            self._nodes_of_calls.update(range(first, torch.autograd._get_sequence_nr()))
            return result

        return call

    def count(self, work: Work, func: Any, args: Any, result: Any) -> None:
        super().count(work, func, args, result)
        node = torch._C._current_autograd_node()
        recomputing = node is not None and torch.is_grad_enabled()
        if not (node._sequence_nr() in self._nodes_of_calls if node else self._in_call):
            self.compiled += work
        elif work.flops and recomputing and worth_keeping(func, args):
            self.kept_bytes += sum(map(bytes_of, tensors_in(result)))
        elif work.flops:
            self.compiled += work + Work(1, work.product_bytes)


def trace_segment(
    config: Config, task: Task, layout: Layout, dtype: torch.dtype, by_term: bool = True
) -> Trace:
    """Trace the largest micro-batch of `layout` as a GPU would run it.

    Without `by_term`, a step that measures each term's gradient is traced as if the loss had one
    term. That is faster and finds the same peak of memory, but leaves the costs' `balance` at zero.
    """
    slots, cpu = layout.pieces(0)[0], torch.device("cpu")
    execution = Execution.of_training(config.engine, dtype, compile=True, on_gpu=True)
    execution = replace(execution, sum_together=False)  # the peak is to be that of plain code
    with torch.device("meta"):
        network = network_to_train(config, task)
    with FakeTensorMode(allow_non_fake_inputs=True):
        network.to_empty(device=cpu)
        parameters = dict(network.named_parameters())
        dry_run = DryRun(config, layout, slots, network, execution.state_dtype, cpu)
        carry = dry_run.carry.state_dict().values()
        meter = _CompiledMeter([*parameters.values(), *network.buffers(), *carry])
        with meter, compiled_by(meter.compiler):
            aliases = {name: parameter.view_as(parameter) for name, parameter in parameters.items()}
            outcome = dry_run.run(Recursion(network, execution, aliases))
            forward = meter.work, meter.compiled
            if config.loss.measured:
                terms = outcome.terms if by_term else {"total": outcome.loss}
                differentiate_apart(terms, aliases, network.last_shared_layer)
            measured, kept_before = (meter.work, meter.compiled), meter.kept_bytes
            outcome.loss.backward()

    def cost(after_forward: Work, after_measuring: Work, at_end: Work) -> Cost:
        # A step that measures the terms needs no further backward pass.
        backward = at_end - after_measuring
        extra = after_measuring - after_forward - backward if config.loss.measured else Work()
        return Cost(after_forward + backward, 1 / measuring_period(config) * extra)

    uncompiled, compiled = map(cost, forward, measured, (meter.work, meter.compiled))
    return Trace(len(slots), uncompiled, compiled, meter.peak, meter.kept_bytes - kept_before)
