"""A GPU's memory and speed, from its data sheet or from a measurement."""

import math
import re
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cmm_dist.model.hardware import describe_device


class Gpu(NamedTuple):
    memory: float
    fp32_flops: float
    fp16_flops: float
    bandwidth: float = math.inf  # of its memory, in bytes a second
    bf16: bool = True


# NVIDIA's data sheets: dense products that sum in fp32, and the memory that is left with ECC on.
GPUS = {
    "v100": Gpu(16 * 2**30, 14e12, 112e12, 900e9, bf16=False),
    "t4": Gpu(15 * 2**30, 8.1e12, 65e12, 320e9, bf16=False),
    "a100": Gpu(40 * 2**30, 19.5e12, 312e12, 1555e9),
    "h100": Gpu(79.5 * 2**30, 67e12, 989e12, 3350e9),
    "l4": Gpu(22.5 * 2**30, 30.3e12, 121e12, 300e9),
    "a10": Gpu(22.5 * 2**30, 31.2e12, 125e12, 600e9),
    "rtx3090": Gpu(24 * 2**30, 35.6e12, 71e12, 936e9),
    "rtx4090": Gpu(24 * 2**30, 82.6e12, 165e12, 1008e9),
}


def gpu_called(name: str) -> str | None:
    """The key of GPUS for what a user or a driver calls it, such as "Tesla V100-SXM2-16GB"."""
    words = re.split(r"[^a-z0-9]+", re.sub(r"rtx[ _-]", "rtx", name.lower()))
    return next((key for key in GPUS if {key, key.removeprefix("rtx")} & set(words)), None)


def measure_device(
    device: torch.device, dtype: torch.dtype, clock: Callable[[], float] = time.perf_counter
) -> Gpu:
    """The best rates of a large matrix product and of a copy. Both FLOPS are those of `dtype`."""
    side = 8192 if device.type == "cuda" else 1024
    matrix = torch.randn(side, side, device=device).to(dtype)

    def best_seconds(action: Callable[[], Tensor]) -> float:
        seconds = []
        for _ in range(10):
            started = clock()
            action()[0, 0].item()  # reading a value waits for the device
            seconds.append(clock() - started)
        return min(seconds)

    flops = 2 * side**3 / best_seconds(lambda: matrix @ matrix)
    return Gpu(math.inf, flops, flops, 2 * matrix.nbytes / best_seconds(matrix.clone))


def gpu_to_plan_for(device: torch.device, dtype: torch.dtype) -> tuple[str, Gpu]:
    """The name and figures of `device`. An unknown GPU is measured, and a CPU counts as a V100."""
    name = describe_device(device)
    if known := "v100" if name == "CPU" else gpu_called(name):
        return known.upper(), GPUS[known]
    gpu = measure_device(device, dtype)
    rates = f"{gpu.fp16_flops / 1e12:.3g} TFLOPS and {gpu.bandwidth / 1e9:.3g} GB/s"
    return f"{name} (measured at {rates})", gpu
