"""With no GPU, check the fp16 kernels that Inductor writes for each mixer and loss term.

They are run in Triton's interpreter against the plain code, and built for V100 and T4.
"""

import argparse
import ast
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch._inductor import config as inductor_config
from torch._inductor.codecache import PyCodeCache
from torch._inductor.runtime import triton_helpers

from benchmarks.counts import compiled_segment
from benchmarks.interpreting import Interpreter
from benchmarks.lowering import ARCHITECTURES
from cmm_dist import plugins
from cmm_dist.config.loader import load_config, presets
from cmm_dist.config.schema import Config
from cmm_dist.config.slots import lay_out
from cmm_dist.model.compiling import compiled_by
from cmm_dist.model.network import network_to_train
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.model.trial import compiled_errors, dry_run_evaluation
from cmm_dist.objective.segment import DryRun
from cmm_dist.tools.plan.plan import benchmark_task

MIXERS, TERMS = list(plugins.BUILT_IN["mixer"]), list(plugins.BUILT_IN["loss"])
TOLERANCE = 0.01  # of a tensor's norm; fp16 rounds at 0.05%
_MAIN_PRESETS = ("sudoku_512", "maze_128")
# The interpreter is slow. Fewer calls and slots leave each kernel's arithmetic as it is.
_SHORT = ["model.h_cycles=1", "model.l_cycles=1", "train.batch_size=3", "train.micro_batch_size=3"]


def preset_for(part: str) -> str:
    """The first that uses it. A term that none uses is added to the first."""
    for name in (*_MAIN_PRESETS, *presets()):
        config = load_config(name, [])
        if part in (config.loss.active if part in TERMS else [config.model.mixer]):
            return name
    if part in MIXERS:
        raise LookupError(f"no preset has model.mixer={part}")
    return _MAIN_PRESETS[0]


def _with_only(term: str, config: Config) -> Config:
    weights: Any = config.loss.terms
    only = {name: float(name == term) for name in [*weights.model_dump(), term]}
    loss = config.loss.model_copy(update={"terms": weights.model_copy(update=only)})
    return config.model_copy(update={"loss": loss})


def run(part: str, settings: list[str], alter: Callable[[str], str] = str) -> tuple[bool, str]:
    """Whether its kernels for a V100 agree with the plain code, and a line that says how well."""
    is_mixer, cpu = part in MIXERS, torch.device("cpu")
    config = load_config(preset_for(part), _SHORT + settings)
    torch.compiler.reset()
    torch.manual_seed(0)
    layout, network = lay_out(config, 1), network_to_train(config, benchmark_task(config))
    execution = Execution.of_training(config.engine, torch.float16, compile=is_mixer, on_gpu=False)
    recursion = Recursion(network, replace(execution, compile_terms=not is_mixer))
    config = _with_only("lm" if is_mixer else part, config)  # for a mixer, no term is compiled
    slots, interpreter = layout.pieces(0)[0], Interpreter("v100", alter)
    dry_run = DryRun(config, layout, slots, network, execution.state_dtype, cpu)
    with compiled_by(interpreter):
        errors = compiled_errors(partial(dry_run.run, recursion))
        if is_mixer:
            errors += compiled_errors(partial(dry_run_evaluation, recursion, len(slots)))
    if not errors:
        return True, "has no kernels: on a GPU too it runs as torch's own operations"
    worst = {
        what: float(torch.tensor([gap for kind, gap in errors if kind == what]).max())
        for what, _ in errors
    }
    gaps = ", ".join(f"{what} {gap:.3%}" for what, gap in worst.items())
    agrees = all(gap <= TOLERANCE for gap in worst.values())
    verdict = "ran" if agrees else "FAILED:"
    return agrees, f"{verdict} {len(interpreter.kernels_run)} kernels; error of the {gaps}"


def kernels_in(source: str) -> Iterator[tuple[str, str]]:
    """Inductor's module holds each kernel as `async_compile.triton(name, code)`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "async_compile.triton":
            yield ast.literal_eval(node.args[0]), ast.literal_eval(node.args[1])


def build(name: str, code: str, capability: int) -> bytes:
    """As Inductor's own workers do, with the first launch setting that it would try."""
    with patch.object(triton_helpers, "set_driver_to_gpu"):
        kernel = getattr(PyCodeCache.load(code), name)
        with inductor_config.patch(use_static_triton_launcher=False):
            built: Any = kernel._precompile_config(kernel.configs[0]).kernel
    if f".target sm_{capability}" not in built.asm["ptx"] or "tl.dot" in code:
        raise RuntimeError(f"{name} is not a kernel for sm_{capability}, which has no tl.dot")
    return built.asm["cubin"]


def build_all(mixer: str, settings: list[str]) -> Iterator[str]:
    """Of a whole segment of its preset, with that preset's loss terms."""
    config = load_config(preset := preset_for(mixer), settings)
    for gpu, (capability, *_) in ARCHITECTURES.items():
        sources = compiled_segment(config, benchmark_task(config), gpu)[1]
        kernels = {kernel for source in sources for kernel in kernels_in(source)}
        size = sum(len(build(*kernel, capability)) for kernel in kernels)
        yield (
            f"sm_{capability} ({gpu.upper()}): built {len(kernels)} kernels of {preset}, "
            f"{size / 1e6:.1f} MB"
        )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kernels", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MIXERS + TERMS, default=MIXERS + TERMS)
    parser.add_argument("--width", type=int, help="in place of the presets' model.hidden_size")
    parser.add_argument("--no-build", action="store_true", help="only run them")
    args, sound = parser.parse_args(), True
    settings = [f"model.hidden_size={args.width}"] if args.width else []
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = os.environ["TRITON_CACHE_DIR"] = cache
        for part in args.only:
            agrees, line = run(part, settings)
            sound &= agrees
            print(f"{part:<16}{line}", flush=True)
            for line in build_all(part, settings) if part in MIXERS and not args.no_build else ():
                print(f"{part:<16}{line}", flush=True)
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
