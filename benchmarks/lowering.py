"""Inductor's own kernels for a GPU that is not there.

Functions are traced on the CPU with tensors that hold no data. Each graph is then moved to `cuda`
and lowered as for the GPU named, whose properties stand in for the driver's. This leans on
torch 2.13's internals, which is why it is no part of the package.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, cast
from unittest.mock import patch

import torch
from torch._dynamo.device_interface import CudaInterface
from torch._guards import detect_fake_mode
from torch._inductor import compile_fx, scheduler
from torch._inductor.debug import DebugContext
from torch._inductor.graph import GraphLowering
from torch._inductor.runtime.hints import DeviceProperties
from torch._inductor.virtualized import V
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_map_only

from cmm_dist.model.compiling import Function, torch_compiled
from cmm_dist.model.meter import Meter, Work, bytes_of

Call = Callable[[list[Any]], Any]  # a compiled graph, which empties the list of its arguments
_CUDA = torch.device("cuda", 0)
# Compute capability, multiprocessors, and the threads on each; from NVIDIA's documents.
ARCHITECTURES = {"v100": (70, 80, 2048), "t4": (75, 40, 1024)}


@contextlib.contextmanager
def _pretending(gpu: str) -> Iterator[None]:
    capability, processors, threads = ARCHITECTURES[gpu]
    major, minor = divmod(capability, 10)
    properties = SimpleNamespace(
        name=gpu,
        major=major,
        minor=minor,
        multi_processor_count=processors,
        max_threads_per_multi_processor=threads,
        regs_per_multiprocessor=2**16,
        warp_size=32,
    )
    DeviceProperties.create.cache_clear()
    with (
        patch.object(torch.cuda, "get_device_properties", lambda *_: properties),
        patch.object(CudaInterface, "get_device_properties", lambda *_: properties),
        patch.object(scheduler, "has_triton", lambda: True),
        patch("torch.utils._triton.triton_hash_with_backend", lambda: gpu),
    ):
        yield


def _empty_like(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device=device)


def _on_cuda(graph: torch.fx.GraphModule, inputs: list[Any]) -> tuple[Any, list[Any], Any]:
    moved = torch.fx.GraphModule(graph, copy.deepcopy(graph.graph))
    for node in moved.graph.nodes:
        node.args, node.kwargs = torch.fx.node.map_aggregate(
            (node.args, node.kwargs), lambda a: _CUDA if isinstance(a, torch.device) else a
        )
    moved.recompile()
    with FakeTensorMode(shape_env=ShapeEnv(), allow_non_fake_inputs=True) as mode:
        fakes = [_empty_like(tensor, _CUDA) for tensor in inputs]
    return moved, fakes, mode


def _lower(graph: Any, inputs: list[Any], gpu: str, **kind: Any) -> tuple[str, list[Work]]:
    """The steps of Inductor's `codegen_and_compile`: the source, and all but the products' work."""
    moved, fakes, mode = _on_cuda(graph, inputs)
    with _pretending(gpu), DebugContext(), V.set_fake_mode(mode), torch.no_grad():
        compile_fx.view_to_reshape(moved)
        compile_fx.fake_tensor_prop(moved, fakes)
        compile_fx._recursive_record_original_output_strides(moved)
        compile_fx._recursive_post_grad_passes(moved, is_inference=kind["is_inference"])
        lowering = GraphLowering(moved, fakes, mode.shape_env, **kind)
        with V.set_graph_handler(lowering), V.set_extern_kernel_nodes([]):
            lowering.run(*fakes)
            source = lowering.codegen()[0].value
            nodes = [node for node in lowering.scheduler.nodes if not _is_product(node)]
            kernels = [node.get_read_write_buffer_accesses(True, True) for node in nodes]
    # Inductor takes the noise, whose windows overlap, for as large as a state.
    spans = dict(zip(lowering.graph_input_names, map(bytes_of, inputs), strict=True))
    sizes = [sum(min(n, spans.get(name, n)) for name, n in used.items()) for used in kernels]
    return source, [Work(1, size) for size in sizes if size]


def _is_product(node: Any) -> bool:
    name = str(getattr(node.node, "op_overload", "")) if node.is_extern() else ""
    return "mm" in name or "scaled_dot_product" in name


class _Products(Meter):
    def count(self, work: Work, *operation: Any) -> None:
        if work.flops:
            self.work += work


class _AroundCompiledCalls(Meter):
    @classmethod
    def ignore_compile_internals(cls) -> bool:
        """Or torch would run compiled functions uncompiled under this mode."""
        return True


class Inductor:
    """For `compiled_by`. Its functions compute nothing, and add their work to `meter`."""

    def __init__(self, gpu: str) -> None:
        self.gpu, self.meter = gpu, _AroundCompiledCalls()
        self.sources: list[str] = []  # one a graph

    def __call__(self, function: Function) -> Function:
        return torch_compiled(function, self._backend)

    def _backend(self, graph: Any, inputs: list[Any], options: dict[str, Any]) -> Any:
        with torch._functorch.config.patch(enable_autograd_cache=False):
            return compile_fx.compile_fx(graph, inputs, cast(Any, self._compile), options)

    def _compile(
        self,
        graph: Any,
        inputs: list[Any],
        is_backward: bool = False,
        is_inference: bool = False,
        **_: Any,
    ) -> Call:
        with _disable_current_modes(), torch._guards.tracing(None):
            with cast(Any, detect_fake_mode(inputs)), torch.no_grad(), _Products() as products:
                examples = graph(*inputs)
            kind = {"is_backward": is_backward, "is_inference": is_inference}
            source, kernels = _lower(graph, inputs, self.gpu, **kind)
        self.sources.append(source)
        call = self._runnable(source, inputs, examples, sum(kernels, products.work))
        call._boxed_call = True  # type: ignore[attr-defined]
        return call

    def _runnable(self, source: str, inputs: list[Any], outputs: Any, work: Work) -> Call:
        def run(arguments: list[Any]) -> Any:
            arguments.clear()
            self.meter.work += work
            return tree_map_only(torch.Tensor, lambda t: _empty_like(t, t.device), outputs)

        return run
