"""Joining the other ranks, and the few collectives that the trainer makes itself."""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from cmm_dist.engine.launcher import free_port, rank_environment
from cmm_dist.errors import CmmError, UserError
from cmm_dist.log import log
from cmm_dist.model.hardware import require_kernels, tune_cpu
from cmm_dist.settings.schema import EngineConfig

T = TypeVar("T")


@dataclass(frozen=True)
class World:
    rank: int
    size: int
    device: torch.device

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def sum(self, tensor: Tensor) -> Tensor:
        """In place."""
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

    def on_main(self, action: Callable[[], T]) -> T:
        """Rank 0 acts; every rank gets the result, or raises the error."""
        outcome: list[Any] = [None, None]
        if self.is_main:
            try:
                outcome[0] = action()
            except CmmError as error:
                outcome[1] = error
        if self.size > 1:
            dist.broadcast_object_list(outcome, src=0, device=self.device)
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
            raise UserError(f"{local_ranks} ranks on a node with {gpus} GPUs; use one rank a GPU")
        return False
    if os.environ.get("CUDA_VISIBLE_DEVICES", "") not in ("", "-1", "NoDevFiles"):
        raise UserError(
            f"GPUs are assigned to this job, but torch {torch.__version__} cannot use them. "
            "Run `make setup` on a GPU node, or unset CUDA_VISIBLE_DEVICES to train on the CPU"
        )
    return True


def _warn_of_ignored_flags(config: EngineConfig) -> None:
    for variable, unset, key, value in (
        ("ACCELERATE_MIXED_PRECISION", "no", "engine.precision", config.precision),
        ("ACCELERATE_DEEPSPEED_ZERO_STAGE", "none", "engine.zero_stage", config.zero_stage),
    ):
        if (given := os.environ.get(variable, unset).lower()) not in (unset, str(value)):
            log.warning(
                f"{key}={value} holds, not Accelerate's {given}; pass {key}={given} for that"
            )


def join_world(config: EngineConfig) -> World:
    """Works under any launcher, and with none."""
    if "RANK" not in os.environ:
        os.environ.update(rank_environment(0, 1, free_port()))
    os.environ.setdefault("LOCAL_RANK", "0")
    local_ranks = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    if local_ranks == int(os.environ.get("WORLD_SIZE", 1)):
        # gloo otherwise resolves the host name, which fails on many laptops.
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    _warn_of_ignored_flags(config)
    cpu = _wants_cpu()
    os.environ["DS_ACCELERATOR"] = "cpu" if cpu else "cuda"
    os.environ["ACCELERATE_USE_DEEPSPEED"] = "true"
    if cpu:
        tune_cpu(config.threads, local_ranks)
        os.environ["OMP_NUM_THREADS"] = str(torch.get_num_threads())  # or Accelerate resets it
    else:
        # Before NCCL starts, or every rank makes a context on GPU 0.
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
        require_kernels(torch.device("cuda", torch.cuda.current_device()))

    from accelerate import PartialState

    # The watchdog ends a stalled rank first; this bounds the wait for ranks that never come.
    timeout = timedelta(seconds=max(600, 2 * config.timeout_seconds))
    # On the CPU this must exist before any Accelerator, which would otherwise find no backend.
    with redirect_stdout(sys.stderr):  # on a GPU it imports DeepSpeed, whose log binds the stream
        state = PartialState(cpu=cpu, backend="gloo" if cpu else "nccl", timeout=timeout)
    return World(state.process_index, state.num_processes, state.device)


def leave_world() -> None:
    if dist.get_world_size() > 1:  # alone, NCCL has no device bound to it, and warns
        dist.barrier()
    dist.destroy_process_group()
