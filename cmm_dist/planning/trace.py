"""Memory and FLOPs of one micro-batch, read off a dry run of the real objective.

The tensors are fake: they have shapes and types, and no data. The figures therefore follow the
code for every setting, with no second copy of the model as formulas.
"""

import weakref
from dataclasses import dataclass
from typing import Any

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

from cmm_dist.model.carry import Carry, Offer
from cmm_dist.model.network import Network
from cmm_dist.model.noise import Draws
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.objective.gradients import differentiate_apart
from cmm_dist.objective.segment import SegmentObjective
from cmm_dist.objective.watch import measuring_period
from cmm_dist.settings.schema import Config
from cmm_dist.settings.slots import Layout
from cmm_dist.tasks import Task


@dataclass(frozen=True)
class Trace:
    peak_bytes: int  # beyond the weights, their state and the carry
    flops_per_slot: float  # one segment, forward and backward, in matrix products
    balance_flops_per_slot: float  # the extra backward passes for the terms' norms, a step


class _Meter(TorchDispatchMode):
    def __init__(self, existing: list[torch.Tensor]) -> None:
        super().__init__()
        self.live = self.peak = self.flops = 0
        self._storages = weakref.WeakSet(tensor.untyped_storage() for tensor in existing)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if count := flop_registry.get(func.overloadpacket):
            self.flops += count(*args, **(kwargs or {}), out_val=result)
        elif "flash_attention_for_cpu" in func.__name__:  # which torch's counter does not know
            backward = "backward" in func.__name__
            query = args[1 if backward else 0]
            self.flops += (10 if backward else 4) * query.numel() * query.shape[-2]
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                self._watch(tensor.untyped_storage())
        return result

    def _watch(self, storage: torch.UntypedStorage) -> None:
        if storage not in self._storages:
            self._storages.add(storage)
            self.live += storage.nbytes()
            self.peak = max(self.peak, self.live)
            weakref.finalize(storage, self._release, storage.nbytes())

    def _release(self, size: int) -> None:
        self.live -= size


def trace_segment(config: Config, task: Task, layout: Layout, dtype: torch.dtype) -> Trace:
    """For the largest micro-batch of `layout`, not compiled, as it runs on a V100 or T4."""
    slots, cpu = layout.pieces(0)[0], torch.device("cpu")
    execution = Execution(dtype, checkpoint=config.engine.activation_checkpointing)

    def gather(rows: torch.Tensor) -> torch.Tensor:
        return rows.new_empty(layout.total, *rows.shape[1:]).clone()  # received, then unpadded

    with torch.device("meta"):
        network = Network(config.model, task)
    with FakeTensorMode(allow_non_fake_inputs=True):
        for module in network.modules():
            for name, buffer in module.named_buffers(recurse=False):
                setattr(module, name, torch.empty(buffer.shape))
        weights = {
            name: torch.empty(parameter.shape, requires_grad=True)
            for name, parameter in network.named_parameters()
        }
        carry = Carry.empty(network, len(slots), dtype).to(cpu, dtype)
        offer = Offer(carry.inputs, carry.labels, carry.segments)
        with _Meter([*weights.values(), *network.buffers(), *carry]) as meter:
            copies = {name: weight.clone() for name, weight in weights.items()}
            outcome = SegmentObjective(config, layout, gather)(
                Recursion(network, execution, copies),
                carry,
                offer,
                slots,
                Draws((0,), slots, layout.total, cpu),
            )
            forward = meter.flops
            if config.loss.measured:
                differentiate_apart(outcome.losses, copies, network.last_shared_layer)
            apart = meter.flops - forward
            del copies
            torch.stack(list(outcome.losses.values())).sum().backward()
            together = meter.flops - forward - apart
    extra = max(0, apart - together) / measuring_period(config)
    return Trace(meter.peak, (forward + together) / len(slots), extra / len(slots))
