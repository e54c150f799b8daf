"""What compiled code would pay, guessed from an uncompiled trace, at no cost of compiling.

Within a compiled call, all that lies between two matrix products is taken for one kernel. It reads
what was made before it, and writes only what something later reads. A test holds this guess
against the kernels that Inductor writes for a V100.
"""

import weakref
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from cmm_dist.model.compiling import Function
from cmm_dist.model.meter import Meter, Work, bytes_of, tensors_in
from cmm_dist.model.recompute import worth_keeping


class FusionMeter(Meter):
    """`work` is that of uncompiled code, and `fused` that of compiled code."""

    def __init__(self, existing: Iterable[Tensor] = ()) -> None:
        super().__init__(existing)
        self.fused = Work()
        self.kept_bytes = 0  # what compiled code keeps under checkpointing, and plain code repeats
        self._call: int | None = None
        self._call_of_node: dict[int, int] = {}
        self._kernel: object = None  # that is being filled, and the call that it belongs to
        self._kernels_call: int | None = None
        self._read: weakref.WeakSet[Any] = weakref.WeakSet()
        self._unwritten: weakref.WeakKeyDictionary[Any, object] = weakref.WeakKeyDictionary()

    def compiler(self, function: Function) -> Function:
        """For `compiled_by`: compiles nothing, and notes which autograd nodes each call makes."""

        def call(*args: Any, **named: Any) -> Tensor:
            outer, first = self._call, torch.autograd._get_sequence_nr()
            self._call = first
            result = function(*args, **named)
            nodes = range(first, torch.autograd._get_sequence_nr())
            self._call_of_node |= dict.fromkeys(nodes, first)
            self._call, self._kernel = outer, None
            return result

        return call

    def count(self, work: Work, func: Any, args: Any, result: Any) -> None:
        super().count(work, func, args, result)
        if not work.launches:
            return
        node = torch._C._current_autograd_node()
        call = self._call_of_node.get(node._sequence_nr()) if node else self._call
        repeated = node is not None and torch.is_grad_enabled()  # by activation checkpointing
        if repeated and not work.flops:
            return  # it rides on the kernels of the backward pass
        if repeated and worth_keeping(func, args):
            self.kept_bytes += sum(map(bytes_of, tensors_in(result)))
        elif work.flops or call is None:
            self._kernel = None
            self.fused += work + Work(0, sum(map(self._write, tensors_in(args))))
        else:
            self._fuse(call, tensors_in(args), tensors_in(result))

    def _write(self, tensor: Tensor) -> int:
        """The bytes that an earlier kernel must have written for `tensor` to be read now."""
        storage = tensor.untyped_storage()
        return storage.nbytes() if self._unwritten.pop(storage, None) else 0

    def _fuse(self, call: int, inputs: list[Tensor], outputs: list[Tensor]) -> None:
        if self._kernel is None or call != self._kernels_call:
            self._kernel, self._kernels_call, self._read = object(), call, weakref.WeakSet()
            self.fused += Work(1)
        for tensor in inputs:
            storage = tensor.untyped_storage()
            if self._unwritten.get(storage) is not self._kernel and storage not in self._read:
                self._read.add(storage)
                self.fused += Work(0, self._write(tensor) + storage.nbytes())
        for tensor in outputs:
            self._unwritten[tensor.untyped_storage()] = self._kernel
