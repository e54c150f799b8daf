"""The recursion as an ONNX graph with a loop.

Unrolled, 16 segments are up to a thousand block calls, which take minutes to trace. So one cycle is
traced, between two marks, and the nodes between the marks then become the body of a Loop.
"""

import io
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, suppress

import onnx
import torch
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper
from torch import Tensor, nn

from cmm_dist.errors import UserError
from cmm_dist.model.network import Network, block_class
from cmm_dist.model.recursion import Recursion, State

INPUTS, OUTPUTS, BATCH = ("tokens", "embeddings"), ("logits", "halting"), "puzzles"
_OPSET, _MARKS, _ONE = 18, "cmm", "one/"
_LARGE = ("z_h", "z_l", "x")


def _marked(mark: str, state: State, channel_major: bool) -> State:
    """The same state, passed through a node of our own that can be found in the graph.

    ONNX has no strides, so a transpose is a copy. The node therefore gets the large tensors in the
    order that the blocks work in, and the transposes inside the loop cancel each other.
    """

    def turned(state: State) -> State:
        axis = 2 if channel_major else 1
        return state._replace(**{name: getattr(state, name).transpose(0, axis) for name in _LARGE})

    state = turned(state)
    dtypes, shapes = [z.dtype for z in state], [z.shape for z in state]
    outputs = torch.onnx.ops.symbolic_multi_out(
        f"{_MARKS}::{mark}", state, dtypes=dtypes, shapes=shapes, version=1
    )
    return turned(type(state)(*outputs))


class _OneCycle(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, tokens: Tensor, embeddings: Tensor | None = None) -> tuple[Tensor, Tensor]:
        recursion = Recursion(self.network).seeing(tokens)
        x = recursion.embed(tokens, embeddings)
        channel_major = block_class(self.network.config.mixer).channel_major
        first = recursion.initial(x)
        *fields, x = _marked("Enter", first.extended(x=x), channel_major)
        state = recursion.cycle(type(first)(*fields), x)
        return recursion.read(_marked("Leave", state.extended(x=x), channel_major).z_h)


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporter warns of its own internals, and prints whole graphs when it fails."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)


def _traced(network: Network, inputs: Sequence[Tensor], any_batch: bool) -> ModelProto:
    shapes = tuple({0: torch.export.Dim.DYNAMIC} if any_batch else None for _ in inputs)
    prefix = "" if any_batch else _ONE
    try:
        with _quietly(), torch.no_grad():
            program = torch.export.export(_OneCycle(network), tuple(inputs), dynamic_shapes=shapes)
            exported = torch.onnx.export(
                program,
                input_names=[prefix + name for name in INPUTS[: len(inputs)]],
                output_names=[prefix + name for name in OUTPUTS],
                opset_version=_OPSET,
                verbose=False,
            )
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        first_line = str(cause).strip().partition("\n")[0][:300]
        raise UserError(
            f"torch cannot export the mixer {network.config.mixer}: {type(cause).__name__}: "
            f"{first_line}. It must use operations that ONNX has, and no `if` on a tensor's values"
        ) from None
    assert exported
    return exported.model_proto


def takes_any_batch(model: ModelProto) -> bool:
    return not model.graph.input[0].name.startswith(_ONE)


def trace(network: Network, inputs: Sequence[Tensor]) -> ModelProto:
    """Trace one cycle for any batch size, or for one puzzle if the mixer's code fixes the size."""
    with suppress(UserError):
        return _traced(network, inputs, any_batch=True)
    return _traced(network, [tensor[:1] for tensor in inputs], any_batch=False)


def _within(node: NodeProto) -> Iterator[NodeProto]:
    """The node itself, and every node in its subgraphs."""
    yield node
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from _within(inner)


def _constant(name: str, kind: int, shape: list[int], value: int) -> NodeProto:
    return helper.make_node(
        "Constant", [], [name], value=helper.make_tensor(name, kind, shape, [value])
    )


def _loop(graph: GraphProto, cycles: int) -> list[NodeProto]:
    """The graph's nodes, with those between the two marks as the body of a Loop.

    What does not depend on the state, such as a mask, is computed once, before the loop.
    """
    enter, leave = (node for node in graph.node if node.domain == _MARKS)
    inside, behind = set(enter.output), set(leave.output)
    before, body, after = list[NodeProto](), list[NodeProto](), list[NodeProto]()
    for node in (node for node in graph.node if node.domain != _MARKS):
        reads = {name for part in _within(node) for name in part.input if name}
        if reads & behind:
            after.append(node)
            behind.update(node.output)
        elif reads & inside:
            body.append(node)
            inside.update(node.output)
        else:
            before.append(node)

    types = {value.name: value.type.tensor_type for value in graph.value_info}
    carried = [types[name] for name in enter.output]

    def states(names: Sequence[str]) -> list[onnx.ValueInfoProto]:
        return [
            helper.make_tensor_value_info(name, tensor.elem_type, [None] * len(tensor.shape.dim))
            for name, tensor in zip(names, carried, strict=True)
        ]

    def scalar(name: str, kind: int) -> onnx.ValueInfoProto:
        return helper.make_tensor_value_info(name, kind, [])

    cycle = helper.make_graph(
        [*body, helper.make_node("Identity", ["going"], ["goes_on"])],
        "cycle",
        [
            scalar("cycle", TensorProto.INT64),
            scalar("going", TensorProto.BOOL),
            *states(enter.output),
        ],
        [scalar("goes_on", TensorProto.BOOL), *states(leave.input)],
    )
    # ONNX allows a Loop without a condition, but its reference evaluator then runs no cycle.
    return [
        *before,
        _constant("cycles", TensorProto.INT64, [], cycles),
        _constant("always", TensorProto.BOOL, [], True),
        helper.make_node("Loop", ["cycles", "always", *enter.input], leave.output, body=cycle),
        *after,
    ]


def _one_at_a_time(single: GraphProto) -> GraphProto:
    """Wrap a graph for one puzzle in a Scan over the batch."""
    whole = helper.make_graph([], single.name, single.input, single.output)
    for value in (*whole.input, *whole.output):
        value.name = value.name.removeprefix(_ONE)
    inputs, outputs = ([value.name for value in side] for side in (whole.input, whole.output))
    each = [[f"each/{name}" for name in side] for side in (inputs, outputs)]
    whole.node.extend(
        [
            _constant("axis", TensorProto.INT64, [1], 1),
            *(helper.make_node("Unsqueeze", [name, "axis"], [f"each/{name}"]) for name in inputs),
            helper.make_node("Scan", each[0], each[1], body=single, num_scan_inputs=len(inputs)),
            *(helper.make_node("Squeeze", [f"each/{name}", "axis"], [name]) for name in outputs),
        ]
    )
    return whole


def looped(traced: ModelProto, cycles: int) -> ModelProto:
    """Turn one traced cycle into the whole forward pass, which runs `cycles` of them."""
    old = traced.graph
    nodes = _loop(old, cycles)
    parts = (part for node in nodes for part in _within(node))
    for part in (*parts, *old.input, *old.output, *old.initializer):
        part.ClearField("metadata_props")  # stack traces, with the user's paths
    graph = helper.make_graph(nodes, "cmm", old.input, old.output, old.initializer)
    if not takes_any_batch(traced):
        graph = _one_at_a_time(graph)
    for value in (*graph.input, *graph.output):
        value.type.tensor_type.shape.dim[0].dim_param = BATCH
    opsets = [opset for opset in traced.opset_import if opset.domain != _MARKS]
    return helper.make_model(
        graph, opset_imports=opsets, functions=traced.functions, ir_version=traced.ir_version
    )
