"""Compiled forms of plain functions: one application of F, and the formulas of the loss terms.

Each function is small and is called many times, so it compiles quickly. Compiling a whole segment
would take minutes.
"""

import functools
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")
Function = Callable[..., Tensor]
Compiler = Callable[[Function], Function]

_OPTIONS: dict[str, Any] = {
    # Otherwise timings on the GPU choose the order of sums, and a resumed run may get another.
    "deterministic": True,
    # The parts of a concatenation are written in place, as on a CPU. A GPU would otherwise get a
    # kernel for SwiGLU's gradient that reads its inputs anew for each half.
    "max_pointwise_cat_inputs": 0,
    "max_complex_pointwise_cat_inputs": 0,
    # Otherwise torch first builds a test program for each vector extension of the CPU, which takes
    # about ten seconds. The check at start-up builds and tries the real code anyway.
    "cpp.vec_isa_ok": True,
}


@functools.cache
def _compile(function: Function, backend: Any) -> Function:
    import torch._inductor

    # torch 2.13 warns every user of selective checkpointing against in-place operations.
    logging.getLogger("torch._higher_order_ops.wrap").setLevel(logging.ERROR)
    # An unknown option is an error, and torch 2.11 lacks max_complex_pointwise_cat_inputs.
    known = torch._inductor.list_options()
    options = {name: value for name, value in _OPTIONS.items() if name in known}
    return torch.compile(function, dynamic=False, fullgraph=True, backend=backend, options=options)


def torch_compiled(function: Function, backend: Any = "inductor") -> Function:
    """The compiled `function`, to be called from this thread."""
    # `import torch` loads neither of these.
    import torch._dynamo
    import torch._functorch.config

    # torch 2.13 keeps these settings per thread, so they are set on every call.
    # AlgGradNorm differentiates one graph several times, which donated buffers forbid.
    torch._functorch.config.donated_buffer = False
    # A variant for each of: gradient or none, noise or none, and each number of slots and model.
    torch._dynamo.config.recompile_limit = 256
    return _compile(function, backend)


_compiler: ContextVar[Compiler] = ContextVar("compiler", default=torch_compiled)
_fusing = ContextVar("fusing", default=False)


def current_compiler() -> Compiler:
    return _compiler.get()


def is_exporting() -> bool:
    """In torch 2.11, `torch.compiler.is_exporting()` is true in all compiled code."""
    return torch.compiler._is_exporting_flag


def compiled(function: Function) -> Function:
    return current_compiler()(function)


def fusible(function: Callable[P, Tensor]) -> Callable[P, Tensor]:
    """Marks a function of tensors that is compiled when it is called under `fusing(True)`."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> Tensor:
        plain = torch.compiler.is_compiling() or not _fusing.get()
        return (function if plain else compiled(function))(*args, **kwargs)

    return call


@contextmanager
def _holding(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def fusing(enabled: bool) -> AbstractContextManager[None]:
    return _holding(_fusing, enabled)


def compiled_by(compiler: Compiler) -> AbstractContextManager[None]:
    """Replace the compiler, so that the start-up check or a meter can observe compiled calls."""
    return _holding(_compiler, compiler)
