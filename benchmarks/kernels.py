"""Write the GPU kernels of each mixer in fp16, and build them for V100 and T4. None is run."""

import argparse
import ast
import os
import tempfile
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

from torch._inductor import config as inductor_config
from torch._inductor.codecache import PyCodeCache
from torch._inductor.runtime import triton_helpers

from benchmarks.counts import compiled_segment
from benchmarks.lowering import ARCHITECTURES
from cmm_dist.planning.plan import benchmark_task
from cmm_dist.settings.loader import load_config

PRESETS = {
    "mlp": "sudoku_512",
    "attention": "maze_128",
    "grid": "sudoku_grid",
    "lean_grid": "sudoku_lean",
    "neighbours": "maze_neighbours",
}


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


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kernels", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PRESETS, default=list(PRESETS))
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = os.environ["TRITON_CACHE_DIR"] = cache
        for mixer in parser.parse_args().only:
            config = load_config(PRESETS[mixer], [])
            for gpu, (capability, *_) in ARCHITECTURES.items():
                sources = compiled_segment(config, benchmark_task(config), gpu)[1]
                kernels = {kernel for source in sources for kernel in kernels_in(source)}
                size = sum(len(build(*kernel, capability)) for kernel in kernels)
                print(
                    f"{mixer:<11}sm_{capability} ({gpu.upper()}): built {len(kernels)} kernels of "
                    f"{PRESETS[mixer]}, {size / 1e6:.1f} MB",
                    flush=True,
                )


if __name__ == "__main__":
    main()
