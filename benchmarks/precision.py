"""How far half precision is from fp32, with states in half precision and in fp32.

For a model of your own: python -m benchmarks.precision MODEL SHARDS
"""

import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.training import Bench
from benchmarks.turns import Row
from cmm_dist.config.loader import load_config
from cmm_dist.data.shards.tars import read_split
from cmm_dist.evaluation.runtime import choose_device
from cmm_dist.model.hardware import DTYPES
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.objective.terms import language_model
from cmm_dist.storage.model_folder import load_network
from cmm_dist.tasks import get_task

_PUZZLES, _SEGMENTS, _LOSS_SCALE = 8, 2, 2.0**10


def logits_and_gradient(
    network: Network, execution: Execution, cells: Tensor, labels: Tensor
) -> list[Tensor]:
    """The digits' logits in the last segment, and the LM loss's gradient there."""
    recursion = Recursion(network, execution)
    x = recursion.embed(cells)
    state = recursion.initial(x)
    for _ in range(_SEGMENTS):
        state = recursion.segment(state.detach(), x)
    logits = recursion.read(state.z_h)[0]
    scores = logits[..., 2:].detach()  # the grid mixer gives padding and blanks a constant
    loss = _LOSS_SCALE * language_model(logits, labels, "stablemax3").mean()
    gradients = torch.autograd.grad(loss, list(network.parameters()), materialize_grads=True)
    return [scores, torch.cat([gradient.flatten() for gradient in gradients])]


def _errors(name: str, network: Network, shards: Path, device: torch.device) -> Iterator[Row]:
    network = network.to(device).requires_grad_()
    block = next(iter(read_split(shards, "train", _PUZZLES)))
    columns = (torch.tensor(c, device=device).long().split(1) for c in (block.inputs, block.labels))
    puzzles = list(zip(*columns, strict=True))
    exact = [logits_and_gradient(network, Execution(), *puzzle) for puzzle in puzzles]
    for precision, fp32_states in product(("fp16", "bf16"), (False, True)):
        execution = Execution(DTYPES[precision], fp32_states=fp32_states)  # type: ignore[index]
        found = [logits_and_gradient(network, execution, *puzzle) for puzzle in puzzles]
        for index, what in enumerate(("logits", "gradient")):
            pairs = [(a[index], b[index]) for a, b in zip(found, exact, strict=True)]
            states = "fp32" if fp32_states else precision
            work = f"Error of the {what}, {name}, {precision} with {states} states"
            yield Row(work, "%", [100 * float((a - b).norm() / b.norm()) for a, b in pairs])


def precision(bench: Bench) -> Iterator[Row]:
    torch.manual_seed(0)
    untrained = Network(load_config("sudoku_128", []).model, get_task("sudoku", 9))
    networks = {"untrained sudoku_128": untrained, "sudoku-grid": load_network("sudoku-grid")}
    for name, network in networks.items():
        yield from _errors(name, network, bench.scratch / "sudoku", bench.device)


if __name__ == "__main__":
    model, shards = sys.argv[1:]
    print(*_errors(model, load_network(model), Path(shards), choose_device(None)), sep="\n")
