"""What a V100 would pay for one segment: launches and bytes, counted from traces and not timed."""

from collections.abc import Iterator
from typing import Any

import torch

from benchmarks.lowering import Inductor
from benchmarks.turns import Row
from cmm_dist.config.loader import load_config
from cmm_dist.config.schema import Config
from cmm_dist.config.slots import lay_out
from cmm_dist.model.compiling import compiled_by
from cmm_dist.model.meter import Work
from cmm_dist.model.network import network_to_train
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.objective.segment import DryRun
from cmm_dist.tasks import Task, get_task
from cmm_dist.training.trace import trace_segment


def compiled_segment(config: Config, task: Task, gpu: str) -> tuple[Work, list[str]]:
    """In fp16, forward and backward: its work, and the source of each compiled graph."""
    torch.compiler.reset()
    layout, network, inductor = lay_out(config, 1), network_to_train(config, task), Inductor(gpu)
    execution = Execution.of_training(config.engine, torch.float16, compile=True, on_gpu=True)
    slots, cpu = layout.pieces(0)[0], torch.device("cpu")
    dry_run = DryRun(config, layout, slots, network, execution.state_dtype, cpu)
    with compiled_by(inductor):
        dry_run.run(Recursion(network, execution)).loss.backward()
        network.zero_grad()
        with inductor.meter as meter:  # only now, since it would count the compiler's own work
            meter.work = Work()
            dry_run.run(Recursion(network, execution)).loss.backward()
    return meter.work, inductor.sources


def counts(_: Any) -> Iterator[Row]:
    task = get_task("sudoku", 9)
    for preset in ("sudoku_512", "sudoku_128"):
        config = load_config(preset, [])
        plain = trace_segment(config, task, lay_out(config, 1), torch.float16).uncompiled.segment
        fused = compiled_segment(config, task, "v100")[0]
        for name, work in (("uncompiled", plain), ("compiled", fused)):
            what = f"Counted in a segment of {preset} on a V100, {name}"
            yield Row(f"{what}: launches", "", [work.launches])
            yield Row(f"{what}: elementwise traffic", "GB", [work.elementwise_bytes / 1e9])
