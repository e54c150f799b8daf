"""Choose the precision, compilation and threads that suit the device."""

import ctypes
import math
import os
import platform
import shutil
import sysconfig
from importlib.util import find_spec
from pathlib import Path

import torch

from cmm_dist.config.schema import Precision
from cmm_dist.config.shapes import calls_per_segment
from cmm_dist.errors import UserError
from cmm_dist.model.network import Network

DTYPES: dict[Precision, torch.dtype] = {
    "fp32": torch.float32,
    "fp16": torch.float16,
    "bf16": torch.bfloat16,
}
_VOLTA, _AMPERE = (7, 0), (8, 0)
# Work is counted in the numbers that blocks output. Compiling takes about 20 s, and has saved that
# much time after this amount of work.
_WORK_TO_REPAY_COMPILING = {"cpu": 1.5e9, "cuda": 2e11}
_LEAST_WORK_A_SEGMENT = 1e6  # below this, the block calls are mostly overhead
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from glibc's malloc.h


def describe_device(device: torch.device) -> str:
    if device.type != "cuda":
        return "CPU"
    major, minor = torch.cuda.get_device_capability(device)
    return f"{torch.cuda.get_device_name(device)} (sm_{major}{minor})"


def _before_ampere(device: torch.device) -> bool:
    # Not torch.cuda.is_bf16_supported(): it says yes on V100 and T4, which only emulate bf16.
    return device.type == "cuda" and torch.cuda.get_device_capability(device) < _AMPERE


def choose_precision(
    asked: str, device: torch.device, setting: str = "engine.precision="
) -> Precision:
    """`setting` is how the user asks for a precision, for the error message."""
    if asked == "bf16" and _before_ampere(device):
        raise UserError(f"{describe_device(device)} has no bf16; use {setting}fp16 or auto")
    for precision in DTYPES:
        if asked == precision:
            return precision
    if device.type == "cuda":
        return "fp16" if _before_ampere(device) else "bf16"
    abilities = torch.cpu.get_capabilities()
    return "bf16" if abilities.get("avx512_bf16") or abilities.get("amx_bf16") else "fp32"


def why_not_compile(device: torch.device) -> str | None:
    """The reason that torch.compile cannot work here, if there is one."""
    if device.type == "cuda" and torch.cuda.get_device_capability(device) < _VOLTA:
        return f"torch compiles for sm_70 and newer, not for {describe_device(device)}"
    if device.type == "cuda" and find_spec("triton") is None:
        return "Triton is not installed"
    compilers = ("gcc", "clang") if device.type == "cuda" else ("g++", "clang++")
    chosen = os.environ.get("CC" if device.type == "cuda" else "CXX")
    if not any(map(shutil.which, [chosen] if chosen else compilers)):
        return f"no compiler ({chosen or compilers[0]}) is on the PATH"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "Python.h is missing (Debian and Ubuntu have it in python3-dev)"
    return None


def segments_to_repay_compiling(
    network: Network, device: torch.device, slots: int, training: bool
) -> float:
    """How many segments of `slots` puzzles it takes for compiling to have saved time."""
    model = network.config
    work = slots * network.ends.tokens * model.hidden_size * model.layers * calls_per_segment(model)
    if work < _LEAST_WORK_A_SEGMENT:
        return math.inf
    return _WORK_TO_REPAY_COMPILING[device.type] / (3 * work if training else work)


def cannot_compile(reason: str, setting: str = "engine.compile=") -> UserError:
    return UserError(f"cannot compile: {reason}. Use {setting}false or auto")


def choose_compile(
    asked: str | bool, device: torch.device, pays: bool, setting: str = "engine.compile="
) -> tuple[bool, str]:
    """Return whether to compile, and why. `pays` says that compiling would save time."""
    obstacle = why_not_compile(device)
    if asked is True and obstacle:
        raise cannot_compile(obstacle, setting)
    if isinstance(asked, bool):
        return asked, "as asked"
    if obstacle:
        return False, obstacle
    return pays, "auto" if pays else "too little work to repay it"


def require_kernels(device: torch.device) -> None:
    """Refuse a torch build that has no code for this GPU, as PyPI's has none for a V100."""
    major, minor = torch.cuda.get_device_capability(device)
    for architecture in torch.cuda.get_arch_list():
        kind, number = architecture.rstrip("af").split("_")
        built = divmod(int(number), 10)
        # Machine code runs on later minor versions; PTX is compiled for anything later.
        if built <= (major, minor) and (kind == "compute" or built[0] == major):
            return
    raise UserError(
        f"torch {torch.__version__} has no kernels for {describe_device(device)}. Remove .venv "
        "and run `make setup` on this node, which installs a build that supports this GPU"
    )


def tune_cpu(threads: int | None = None, local_ranks: int = 1) -> None:
    """Share the cores among the ranks of this machine, and keep freed memory for reuse."""
    if threads is None and "OMP_NUM_THREADS" not in os.environ:
        threads = max(1, torch.get_num_threads() // local_ranks)
    if threads:
        torch.set_num_threads(threads)
    if platform.libc_ver()[0] == "glibc":
        # By default each large tensor is mapped afresh, and every page of it faults again.
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
