"""`cmm check`: tries on every rank, in about a minute, what a long job needs of its machines."""

import fcntl
import logging
import os
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import torch
import torch.distributed as dist

from cmm_dist.config.loader import load_config
from cmm_dist.config.schema import Config, EngineConfig
from cmm_dist.distributed.world import World, join_world, leave_world
from cmm_dist.errors import CmmError, UserError, explained
from cmm_dist.model.hardware import choose_precision, describe_device
from cmm_dist.utils.log import log

T = TypeVar("T")

_USUAL_PRESET = "sudoku_512"
_HANG_S = 300
_VISIBLE_WITHIN_S = 60  # NFS may cache a folder's entries for this long
_GRADIENT_NUMBERS, _REPEATS = 5_000_000, 5  # the gradient of sudoku_512


def _require_of_all(world: World, complaint: str | None, remedy: str) -> None:
    """Raise on every rank if any rank has a complaint."""
    own = complaint and f"rank {world.rank} on {os.uname().nodename} {complaint}"
    if complaints := [text for text in world.collect(own) if text]:
        more = f" (and {len(complaints) - 1} more)" if complaints[1:] else ""
        raise CmmError(f"{complaints[0]}{more}. {remedy}")


def _devices(world: World) -> str:
    name, identity = describe_device(world.device), str(world.rank)
    if world.device.type == "cuda":
        free, total = torch.cuda.mem_get_info(world.device)
        name += f", {free / 2**30:.0f} of {total / 2**30:.0f} GiB free"
        identity = str(torch.cuda.get_device_properties(world.device).uuid)
    name += f", {choose_precision('auto', world.device)}"
    own = (f"{name} on {os.uname().nodename}", identity, str(torch.__version__))
    names, identities, versions = zip(*world.collect(own), strict=True)
    if len(set(versions)) > 1:
        raise CmmError(f"the ranks run torch {' and '.join(sorted(set(versions)))}; use one build")
    if len(set(identities)) < world.size:
        raise CmmError("two ranks share one GPU; start one rank for each GPU")
    counted = "; ".join(f"{count} x {name}" for name, count in Counter(names).items())
    return f"{counted}; torch {versions[0]}"


def _seconds_to_sum(world: World, numbers: int) -> float:
    tensor, times = torch.zeros(numbers, device=world.device), []
    for _ in range(_REPEATS):
        dist.barrier()
        started = time.perf_counter()
        world.sum(tensor)[0].item()  # reading it waits for the GPU
        times.append(time.perf_counter() - started)
    return sorted(times)[_REPEATS // 2]


def _all_reduce(world: World) -> str:
    if world.size == 1:
        return "one rank, so nothing is sent"
    expected, wrong = world.size * (world.size + 1) // 2, []
    for dtype in (torch.float32, torch.float64, torch.int64):
        own = torch.full((2**16,), world.rank + 1, dtype=dtype, device=world.device)
        if not (world.sum(own) == expected).all():
            wrong.append(f"sum of {dtype}")
    shares = [range(rank % 3 + 1) for rank in range(world.size)]
    rows = [torch.full((len(share), 8), rank).half() for rank, share in enumerate(shares)]
    if not world.gather(rows[world.rank].to(world.device), shares).cpu().equal(torch.cat(rows)):
        wrong.append("gather")
    complaint = f"got a wrong {', '.join(wrong)}" if wrong else None
    _require_of_all(world, complaint, "Try NCCL_P2P_DISABLE=1, and tell the administrator")
    latency, seconds = _seconds_to_sum(world, 1), _seconds_to_sum(world, _GRADIENT_NUMBERS)
    size = 4 * _GRADIENT_NUMBERS
    sent = 2 * (world.size - 1) / world.size * size  # by each rank, in a ring
    return (
        f"{dist.get_backend()}: {size / 1e6:.0f} MB in {seconds * 1e3:.1f} ms, "
        f"{8 * sent / seconds / 1e9:.2f} Gbit/s per rank; one number in "
        f"{latency * 1e3:.2f} ms"
    )


def _appears(path: Path) -> bool:
    deadline = time.monotonic() + _VISIBLE_WITHIN_S
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(0.1)
    return path.exists()


def _locks(world: World, scratch: Path) -> str:
    """Only rank 0 needs the folder. If other ranks see it too, its locks must hold among them."""
    folder, sees = scratch.parent, _appears(scratch)
    sharing = [rank for rank, seen in enumerate(world.collect(sees)) if seen]
    # Each rank that sees the folder takes a lock, and must then be refused its neighbour's.
    neighbour = next((rank for rank in sharing if rank > world.rank), 0)
    remedy = "Two jobs could then write one run folder; use another file system"
    held, complaint = None, None
    try:
        if sees:
            held = (scratch / f"lock-{world.rank}").open("a")
            fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        complaint = f"cannot write and lock a file in {folder}: {error.strerror}"
    try:
        _require_of_all(world, complaint, remedy)
        _require_of_all(world, _try_lock_of(scratch, neighbour) if sees else None, remedy)
    finally:
        if held:
            held.close()
    free = shutil.disk_usage(folder).free / 1e9 if sees else 0
    who = "every rank sees it, writes to it and honours its locks"
    if len(sharing) < world.size:
        who = f"not shared: {len(sharing)} of {world.size} ranks see it. Only rank 0 needs it"
    return f"{folder}: {who}; {free:,.0f} GB free"


def _try_lock_of(scratch: Path, owner: int) -> str | None:
    """Return a complaint, unless the lock that the rank `owner` holds is refused."""
    path = scratch / f"lock-{owner}"
    try:
        _appears(path)
        with path.open("r+") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return None
    except OSError as error:
        return f"cannot try the lock of rank {owner} in {scratch.parent}: {error.strerror}"
    return f"was given a lock that rank {owner} holds in {scratch.parent}"


def _folder(world: World, folder: Path) -> str:
    def make_scratch() -> Path:
        with explained(f"cannot write to {folder}", "; name another --dir", CmmError):
            return Path(tempfile.mkdtemp(prefix=".cmm-check-", dir=folder))

    scratch = world.on_main(make_scratch)
    try:
        return _locks(world, scratch)
    finally:
        if world.is_main:
            shutil.rmtree(scratch, ignore_errors=True)


def _hangs(name: str) -> None:
    print(
        f"error: {name} hangs on {os.uname().nodename} ({_HANG_S} s). Look for a firewall, or name "
        "the network in NCCL_SOCKET_IFNAME (GLOO_SOCKET_IFNAME on CPUs); NCCL_DEBUG=INFO says more",
        file=sys.stderr,
        flush=True,
    )
    os._exit(1)  # no exception reaches a thread that waits in a collective


def _in_time(name: str, action: Callable[[], T]) -> T:
    alarm = threading.Timer(_HANG_S, _hangs, [name])
    alarm.start()
    try:
        return action()
    finally:
        alarm.cancel()


def _is_on_gpus(world: World) -> bool:
    return world.device.type == "cuda"


def check_cluster(folder: Path, preset: Config | None = None, compile: str | bool = "auto") -> None:
    """Print a line for each check. All of them run, and then any failure is an error.

    With a `preset`, a few of its steps are measured too. On GPUs the default is the paper's model.
    `compile` takes the values of `engine.compile`.
    """
    log.setLevel(max(log.level, logging.WARNING))  # the tiny run's progress is of no interest
    world = _in_time("the start", partial(join_world, preset.engine if preset else EngineConfig()))

    # This imports DeepSpeed, which may load only once the device is chosen.
    from cmm_dist.tools.check import model as check_model

    def say(verdict: str, name: str, detail: str) -> None:
        if world.is_main:
            print(f"{verdict:<7}{name:<12}{detail}", flush=True)

    checks: dict[str, Callable[[World], str]] = {
        "devices": _devices,
        "all-reduce": _all_reduce,
        "folder": partial(_folder, folder=folder),
        "fp16 step": check_model.fp16_step,
        "precision": check_model.fp16_against_fp32,
    }
    if compile is not False:
        checks["compile"] = check_model.compilation
    failed = []
    for name, check in checks.items():
        try:
            say("ok", name, _in_time(name, partial(check, world)))
        except CmmError as error:
            if name == "compile" and compile == "auto":
                say("warn", name, f"{error}. Training would go on uncompiled, and slower")
            else:
                say("FAILED", name, str(error))
                failed.append(name)
    if preset and not failed:
        say("ok", "preset", check_model.measure(preset, world))
    elif _is_on_gpus(world) and not failed:
        usual = load_config(_USUAL_PRESET, [f"engine.compile={compile}"])
        try:
            say("ok", "preset", f"{_USUAL_PRESET}: {check_model.measure(usual, world)}")
        except UserError as error:  # nobody asked for this one, so it need not fit
            say("warn", "preset", f"{_USUAL_PRESET}: {error}")
    leave_world()
    if failed:
        raise CmmError(f"these checks failed: {', '.join(failed)}")
