"""Refuses a batch that cannot fit in memory, before anything is allocated."""

import copy
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from cmm_dist.config.shapes import calls_per_segment
from cmm_dist.errors import UserError
from cmm_dist.evaluation.runtime import device_of, state_size, unroll
from cmm_dist.model.meter import Meter
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.model.trial import made_up_embeddings

_GB = 1e9
# Allocators hold more than the tensors do, because freed blocks do not always fit new ones. On a
# CPU we measured 1.2 times as much after the first cycles, and 1.7 times after a few hundred.
_FRAGMENTATION = {"cpu": 2.0, "cuda": 1.3}
_THREAD_BYTES = 72 * 2**20  # the address space that glibc reserves for a thread's stack and heap
# No built-in network holds this many float32 copies of its state or of its logits. A batch that
# fits under this bound skips the estimate, which takes a second or two.
_MOST_COPIES = 100
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def require_memory(recursion: Recursion, batch_size: int, gradient: bool = False) -> None:
    """Raise UserError unless a batch of that many puzzles fits in the free memory.

    With `gradient`, there must also be room for autograd to keep one segment's activations.
    """
    task, config, device = recursion.network.task, recursion.config, device_of(recursion)
    free, calls = free_memory(device), calls_per_segment(config) * config.layers if gradient else 1
    numbers = batch_size * (state_size(recursion) + task.seq_len * task.vocab_size)
    if 4 * _MOST_COPIES * numbers * calls <= free:
        return
    needed = _FRAGMENTATION[device.type] * peak_bytes(recursion, batch_size) * calls
    remedy = "use smaller puzzles, or a machine with more memory"
    if gradient:
        remedy = "leave out --dynamics"
    elif fitting := int(batch_size * free / max(needed, 1)):
        remedy = f"use --batch-size {fitting} or less"
    puzzles = "one puzzle" if batch_size == 1 else f"a batch of {batch_size:,} puzzles"
    require_room(needed, device, f"{puzzles} of {task}", remedy)


def require_room(needed: float, device: torch.device, what: str, remedy: str) -> None:
    """Raise UserError unless `needed` bytes are free on the device."""
    if needed > (free := free_memory(device)):
        raise UserError(
            f"{what} needs about {needed / _GB:,.1f} GB of {'GPU ' * (device.type == 'cuda')}"
            f"memory, and {free / _GB:,.1f} GB are free; {remedy}"
        )


def peak_bytes(recursion: Recursion, batch_size: int) -> int:
    """The most that a batch's tensors hold at once, found with tensors that have no data."""
    from torch._subclasses.fake_tensor import FakeTensorMode

    network, device = copy.copy(recursion.network), device_of(recursion)
    # Further calls only repeat the allocations of the first two.
    shortened = {name: min(2, getattr(network.config, name)) for name in ("h_cycles", "l_cycles")}
    network.config = network.config.model_copy(update=shortened)
    short = Recursion(network, Execution(recursion.execution.dtype), recursion.parameters)
    # A plugin's code may need real values, and then we know only what it had allocated so far.
    with FakeTensorMode(allow_non_fake_inputs=True), Meter() as meter, suppress(RuntimeError):
        cells = torch.ones(batch_size, network.task.seq_len, dtype=torch.int64, device=device)
        segments = unroll(short, cells, made_up_embeddings(network, batch_size, device))
        next(segments), next(segments)
    return meter.peak


def free_memory(device: torch.device) -> int:
    """The bytes that this process can still allocate, under every limit that applies to it."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(0, min([psutil.virtual_memory().available, *_under_ulimits(), *_under_cgroups()]))


def _under_ulimits() -> list[int]:
    """What `ulimit -v` and `ulimit -d` leave. Only Linux enforces them."""
    if not psutil.LINUX:
        return []
    process = psutil.Process()
    used = process.memory_info()
    threads = _THREAD_BYTES * (torch.get_num_threads() - 1)
    limits = {psutil.RLIMIT_AS: used.vms + threads, psutil.RLIMIT_DATA: used.data}
    caps = ((process.rlimit(kind)[0], taken) for kind, taken in limits.items())
    return [cap - taken for cap, taken in caps if cap != psutil.RLIM_INFINITY]


def _under_cgroups() -> list[int]:
    """What a container or a Slurm job leaves. The limit may be set on any parent of our cgroup."""
    left = []
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []:
        _, controllers, name = line.split(":", 2)
        if not controllers:
            root, limit_file, used_key = _CGROUP_ROOT, "memory.max", "anon"
        elif "memory" in controllers.split(","):  # cgroups version 1
            root, limit_file, used_key = (
                _CGROUP_ROOT / "memory",
                "memory.limit_in_bytes",
                "total_rss",
            )
        else:
            continue
        own = Path(name.lstrip("/"))
        for folder in (root / path for path in (own, *own.parents)):
            with suppress(OSError, ValueError, KeyError):  # no limit is written as `max`
                limit = int((folder / limit_file).read_text())
                # Cached files count towards the limit too, but the kernel frees them on demand.
                used = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                left.append(limit - int(used[used_key]))
    return left
