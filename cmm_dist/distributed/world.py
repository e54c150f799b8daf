"""Joining the other ranks, and the few collectives that the trainer makes itself."""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import cloudpickle
import torch
import torch.distributed as dist
from torch import Tensor

from cmm_dist.config.schema import EngineConfig
from cmm_dist.distributed.agreement import Claims, software
from cmm_dist.distributed.failure import machine_failed
from cmm_dist.distributed.launcher import NO_GPUS, free_port, gpus_installed, rank_environment
from cmm_dist.distributed.meeting import meet
from cmm_dist.distributed.network import choose_interface, has_infiniband, on_several_hosts
from cmm_dist.errors import CmmError, TransientError, UserError
from cmm_dist.model.hardware import require_kernels, tune_cpu
from cmm_dist.utils.log import log

T = TypeVar("T")
_LEAST_PATIENCE_S, _MOST_PATIENCE_S = 60, 1800


@dataclass(frozen=True)
class World:
    rank: int
    size: int
    device: torch.device

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def sum(self, tensor: Tensor) -> Tensor:
        """Sum the tensor over all ranks, in place."""
        if self.size > 1:
            dist.all_reduce(tensor)
        return tensor

    def gather(self, rows: Tensor, shares: Sequence[range]) -> Tensor:
        """All ranks' rows in order. Rank r holds len(shares[r]) of them."""
        if self.size == 1:
            return rows
        padded = rows.new_zeros(max(map(len, shares)), *rows.shape[1:])
        padded[: len(rows)] = rows
        parts = padded.new_empty(self.size, *padded.shape)
        # As bytes, which every backend carries, whatever it thinks of bool or bf16.
        dist.all_gather(list(parts.view(torch.uint8)), padded.view(torch.uint8))
        return torch.cat([part[: len(share)] for part, share in zip(parts, shares, strict=True)])

    def collect(self, own: T) -> list[T]:
        """One object from each rank."""
        everyone = [own] * self.size
        if self.size > 1:
            dist.all_gather_object(everyone, own)
        return everyone

    def on_main(self, action: Callable[[], T]) -> T:
        """Rank 0 acts; every rank gets the result, or raises the error."""
        outcome: list[Any] = [None, None]
        if self.is_main:
            try:
                outcome[0] = action()
            except CmmError as error:
                outcome[1] = error
        if self.size > 1:
            # A class that was defined in a notebook can only travel by value.
            packed = [cloudpickle.dumps(outcome)]
            dist.broadcast_object_list(packed, src=0, device=self.device)
            outcome = outcome if self.is_main else cloudpickle.loads(packed[0])
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]


def _wants_cpu() -> bool:
    # Left set, this variable would make Accelerate swap DeepSpeed for DDP.
    if os.environ.pop("ACCELERATE_USE_CPU", "").lower() in ("1", "true"):
        return True
    if torch.cuda.is_available():
        local_ranks, gpus = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), torch.cuda.device_count()
        if local_ranks > gpus:
            raise UserError(
                f"{local_ranks} ranks on a node with {gpus} GPUs; use one rank for each GPU"
            )
        return False
    _refuse_to_leave_gpus_idle()
    return True


def _refuse_to_leave_gpus_idle() -> None:
    """torch says only that CUDA is not available when the driver is too old for it, or is sick."""
    assigned = os.environ.get("CUDA_VISIBLE_DEVICES")
    if assigned in NO_GPUS or not (assigned or gpus_installed()):
        return
    cause = "it is a build for CPUs"
    if torch.version.cuda:
        try:
            torch.cuda.init()
            cause = "it finds no device"
        except RuntimeError as error:
            cause = str(error).strip()
    elif not assigned:  # whoever installed that build may have meant it
        log.warning(f"this machine's GPUs stay idle: torch {torch.__version__} is a build for CPUs")
        return
    raise (TransientError if machine_failed(cause) else UserError)(
        f"torch {torch.__version__} cannot use this machine's GPUs ({cause}). Run `make setup` on "
        "a GPU node, or set CUDA_VISIBLE_DEVICES=-1 to train on the CPU"
    )


def _warn_of_ignored_flags(config: EngineConfig) -> None:
    for variable, unset, key, value in (
        ("ACCELERATE_MIXED_PRECISION", "no", "engine.precision", config.precision),
        ("ACCELERATE_DEEPSPEED_ZERO_STAGE", "none", "engine.zero_stage", config.zero_stage),
    ):
        if (given := os.environ.get(variable, unset).lower()) not in (unset, str(value)):
            log.warning(
                f"Accelerate's {given} is ignored, because the run has {key}={value}; to use it, "
                f"pass {key}={given}"
            )


def _true_of_all(store: dist.Store, rank: int, size: int, own: bool) -> bool:
    """Return whether `own` is true on every rank. It works before the process group exists."""
    store.set(f"vote/{rank}", "1" if own else "0")
    return all(store.get(f"vote/{other}") == b"1" for other in range(size))


def _start_collectives(device: torch.device, claims: Claims, timeout_seconds: float) -> None:
    rank, size = int(os.environ["RANK"]), int(os.environ.get("WORLD_SIZE", 1))
    claims = {**claims, "the device": device.type} | (software() if on_several_hosts() else {})
    # After a fault, the last rank to notice it comes a whole timeout later than the first.
    patience = min(max(_LEAST_PATIENCE_S, 2 * timeout_seconds), _MOST_PATIENCE_S)
    store, addresses = meet(rank, size, claims, patience)
    backend = "gloo" if device.type == "cpu" else "nccl"
    infiniband = backend == "nccl" and _true_of_all(store, rank, size, has_infiniband())
    interface = choose_interface(backend, addresses[rank], addresses, infiniband)
    # The watchdog ends a stalled rank first; this bounds a wait before the first step.
    timeout = timedelta(seconds=max(600, 2 * timeout_seconds))
    # DeepSpeed 0.20 sums gradients in a group of its own, which it makes with torch's defaults.
    vars(dist.distributed_c10d).update(default_pg_timeout=timeout, default_pg_nccl_timeout=timeout)
    try:
        dist.init_process_group(
            backend,
            store=store,
            rank=rank,
            world_size=size,
            timeout=timeout,
            device_id=device if backend == "nccl" and size > 1 else None,  # as DeepSpeed 0.20 does
        )
    except RuntimeError as error:
        if not on_several_hosts():
            raise
        raise TransientError(
            f"cannot connect to the ranks at {', '.join(dict.fromkeys(addresses))} with "
            f"{interface}. Every node must reach every other, on any port: open the firewall, or "
            f"name another interface in that variable. {backend} says: {error}"
        ) from None


def join_world(config: EngineConfig, claims: Claims | None = None) -> World:
    """Works under any launcher, and with none. Ranks whose `claims` differ are refused."""
    if "RANK" not in os.environ:
        os.environ.update(rank_environment(0, 1, free_port()))
    os.environ.setdefault("LOCAL_RANK", "0")
    local_ranks = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    _warn_of_ignored_flags(config)
    cpu = _wants_cpu()
    os.environ["DS_ACCELERATOR"] = "cpu" if cpu else "cuda"
    os.environ["ACCELERATE_USE_DEEPSPEED"] = "true"
    device = torch.device("cpu" if cpu else f"cuda:{os.environ['LOCAL_RANK']}")
    if cpu:
        tune_cpu(config.threads, local_ranks)
        os.environ["OMP_NUM_THREADS"] = str(torch.get_num_threads())  # or Accelerate resets it
    else:
        # Before NCCL starts, or every rank makes a context on GPU 0.
        torch.cuda.set_device(device)
        require_kernels(device)
    _start_collectives(device, claims or {}, config.timeout_seconds)

    from accelerate import PartialState

    # On the CPU this must exist before any Accelerator, which would otherwise find no backend.
    with redirect_stdout(sys.stderr):  # on a GPU it imports DeepSpeed, whose log binds the stream
        state = PartialState(cpu=cpu, backend="gloo" if cpu else "nccl")
    return World(state.process_index, state.num_processes, state.device)


def leave_world() -> None:
    if dist.get_world_size() > 1:  # alone, NCCL has no device bound to it, and warns
        dist.barrier()
    dist.destroy_process_group()
