"""Inductor's GPU code, run on CPU tensors by Triton's interpreter.

The generated module runs as it was written: its buffers, their reuse, and each kernel's indexing,
masks and arithmetic. Matrix products and attention are torch's, as on a GPU. What this cannot show
is a fault of Triton's back end, or of the hardware.
"""

import ast
import linecache
import re
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
import triton
import triton.language as tl
from torch._inductor.runtime import triton_helpers
from torch._inductor.runtime.hints import TRITON_MAX_BLOCK, AutotuneHint
from torch._inductor.runtime.triton_heuristics import GridExpr
from triton.runtime.interpreter import InterpretedFunction, TensorHandle

from benchmarks.lowering import Call, Inductor
from cmm_dist.model.meter import Work

_LARGEST_TILE = 2**20  # Triton's limit
_ON_THE_CPU = {
    r"(?m)^(from torch._C import _cuda|async_compile = |empty_strided_(cuda|p2p) = ).*": "",
    r"torch\.cuda\.(_DeviceGuard|set_device)|get_raw_stream": "nullcontext",
    r"device\(type='cuda', index=0\)": "device('cpu')",
}


def _elementwise(function: Callable[..., np.ndarray], *tensors: Any) -> Any:
    data = function(*(tensor.handle.data for tensor in tensors))
    dtype = tl.int1 if data.dtype == bool else tensors[0].dtype
    return tl.tensor(TensorHandle(data, dtype), tl.block_type(dtype, list(data.shape) or [1]))


class _Libdevice:
    """CUDA's library, which the interpreter lacks. Most of its names are NumPy's too."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        others: dict[str, Any] = {"rsqrt": lambda x: 1 / np.sqrt(x), "nearbyint": np.rint}
        return partial(_elementwise, others.get(name) or getattr(np, name))


class _Helpers:
    """Inductor's own, but for those whose reduction the interpreter would take number by number."""

    def __getattr__(self, name: str) -> Any:
        return {"max2": tl.max, "min2": tl.min}.get(name) or getattr(triton_helpers, name)


def _buffer(size: Any, stride: Any, dtype: torch.dtype) -> torch.Tensor:
    """Of NaN, so that a place that no kernel wrote shows."""
    buffer = torch.empty_strided(size, stride, dtype=dtype)
    torch.empty(0, dtype=torch.uint8).set_(buffer.untyped_storage()).fill_(255)
    return buffer


def _call_in_interpreter(helper: Any, *args: Any, **named: Any) -> Any:
    return InterpretedFunction(helper.fn).rewrite()(*args, **named)


class _Kernel:
    def __init__(self, name: str, code: str) -> None:
        (about,) = (
            keyword.value
            for keyword in ast.walk(ast.parse(code))
            if isinstance(keyword, ast.keyword) and keyword.arg == "inductor_meta"
        )
        self._about = eval(ast.unparse(about), {"AutotuneHint": AutotuneHint})
        # Without Inductor's decorator, which would tune it on a GPU.
        code, file = code.partition("@triton.jit\n")[2], f"<{name} {hash(code)}>"
        linecache.cache[file] = (len(code), None, code.splitlines(keepends=True), file)
        scope = {"tl": tl, "core": tl.core, "tl_math": tl.math, "__name__": name}
        scope |= {"libdevice": _Libdevice(), "triton_helpers": _Helpers()}
        exec(compile(code, file, "exec"), scope)
        self._function = InterpretedFunction(scope[name])

    def run(self, *args: Any, stream: object) -> None:
        """With tiles as large as its masks allow, but for a reduction's loop, which turns twice."""
        names = self._function.arg_names
        given, tiles, room = dict(zip(names, args, strict=False)), {}, _LARGEST_TILE
        for axis in ("r1_", "r0_", "x", "y", "z"):
            if f"{axis}numel" in given:
                size, tile = triton.next_power_of_2(given[f"{axis}numel"]), f"{axis.upper()}BLOCK"
                if tile in names:
                    size = max(1, size // 2) if axis[0] == "r" else size
                    tiles[tile] = size = min(size, TRITON_MAX_BLOCK[axis.upper()], room)
                room //= size
        grid = GridExpr.from_meta(self._about, tiles).eval_slow(given | tiles)
        with (
            patch.object(triton.JITFunction, "__call__", _call_in_interpreter),
            np.errstate(all="ignore"),  # masked lanes hold anything
        ):
            self._function[grid](*args, **tiles)


class Interpreter(Inductor):
    """For `compiled_by`. Its functions compute what they would on the GPU."""

    def __init__(self, gpu: str, alter: Callable[[str], str] = str) -> None:
        """`alter` changes each kernel's code, to show that a wrong one is noticed."""
        super().__init__(gpu)
        self._alter, self.kernels_run = alter, set[str]()

    def _kernel(self, name: str, code: str, device_str: str) -> SimpleNamespace:
        kernel = _Kernel(name, self._alter(code))

        def run(*args: Any, **named: Any) -> None:
            self.kernels_run.add(code)
            kernel.run(*args, **named)

        return SimpleNamespace(run=run)

    def _runnable(self, source: str, inputs: list[Any], outputs: Any, work: Work) -> Call:
        for pattern, replacement in _ON_THE_CPU.items():
            source = re.sub(pattern, replacement, source)
        module: dict[str, Any] = {
            "__name__": "generated",
            "async_compile": SimpleNamespace(triton=self._kernel, wait=id),
            "empty_strided_cuda": _buffer,
            "nullcontext": nullcontext,
        }
        exec(source, module)
        strides = [tensor.stride() for tensor in inputs]

        def run(arguments: list[Any]) -> Any:
            # Inductor pads what it saves for the backward pass, and on a GPU tells that pass so.
            laid_out = [
                given
                if given.stride() == own
                else _buffer(given.shape, own, given.dtype).copy_(given)
                for given, own in zip(arguments, strides, strict=True)
            ]
            arguments.clear()
            return module["call"](laid_out)

        return run
