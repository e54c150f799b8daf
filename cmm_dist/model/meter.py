"""Counts what a GPU would pay for torch's operations: launches, bytes moved, FLOPs and memory."""

import math
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

_NO_KERNEL = ("empty", "new_empty", "_unsafe_view", "lift_fresh", "_local_scalar_dense")
_READS_ONLY_THE_SHAPE = ("zeros_like", "ones_like", "full_like", "new_zeros", "new_ones")


@dataclass(frozen=True)
class Work:
    launches: float = 0
    elementwise_bytes: float = 0  # read and written by all but matrix products and attention
    product_bytes: float = 0  # read and written by matrix products and attention
    flops: float = 0  # of matrix products and attention
    unaligned_flops: float = 0  # in products with a row that is no multiple of 16 bytes

    def __add__(self, other: "Work") -> "Work":
        return Work(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def __sub__(self, other: "Work") -> "Work":
        return self + -1 * other

    def __rmul__(self, times: float) -> "Work":
        return Work(*(times * count for count in vars(self).values()))


def tensors_in(*trees: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, Tensor)]


def bytes_of(tensor: Tensor) -> int:
    """What a broadcast or overlapping view repeats is fetched once."""
    sizes = zip(tensor.shape, tensor.stride(), strict=True)
    span = 1 + sum((size - 1) * stride for size, stride in sizes)
    return min(math.prod(tensor.shape), span) * tensor.element_size()


def work_of(func: Any, args: Any, kwargs: Any, result: Any) -> Work:
    """Return the work of one unfused operation, which reads each input and writes each output."""
    name, written = func.overloadpacket.__name__, tensors_in(result)
    if func.is_view or name.startswith(_NO_KERNEL) or not written:
        return Work()
    read = [] if name in _READS_ONLY_THE_SHAPE else tensors_in(args, kwargs)
    moved = sum(map(bytes_of, [*{id(tensor): tensor for tensor in read}.values(), *written]))
    if "flash_attention_for_cpu" in name:  # which torch's counter does not know
        backward = "backward" in name
        query = args[1 if backward else 0]
        return Work(1, 0, moved, (10 if backward else 4) * query.numel() * query.shape[-2])
    if not (count := flop_registry.get(func.overloadpacket)):
        return Work(1, moved)
    flops = count(*args, **kwargs, out_val=result)
    rows = [max(t.stride()[-2:]) * t.element_size() for t in read + written if t.dim() > 1]
    return Work(1, 0, moved, flops, flops * any(row % 16 for row in rows))


class Meter(TorchDispatchMode):
    """Sums the work of the operations run under it, and follows the bytes of what they make."""

    def __init__(self, existing: Iterable[Tensor] = ()) -> None:
        super().__init__()
        self.work, self.live, self.peak = Work(), 0, 0
        self._storages = weakref.WeakSet(tensor.untyped_storage() for tensor in existing)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func.namespace == "aten":
            self.count(work_of(func, args, kwargs or {}, result), func, args, result)
        for tensor in tensors_in(result):
            self._watch(tensor.untyped_storage())
        return result

    def count(self, work: Work, func: Any, args: Any, result: Any) -> None:
        if work.launches:
            self.work += work

    def _watch(self, storage: torch.UntypedStorage) -> None:
        if storage not in self._storages:
            self._storages.add(storage)
            self.live += storage.nbytes()
            self.peak = max(self.peak, self.live)
            weakref.finalize(storage, self._release, storage.nbytes())

    def _release(self, size: int) -> None:
        self.live -= size
